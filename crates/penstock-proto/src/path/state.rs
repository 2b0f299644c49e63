//! All that is known of one path, and how fast and how much may be sent on it.

use std::net::IpAddr;
use std::time::Duration;

use penstock_wire::DATA_OVERHEAD;

use super::closed_port::ClosedPort;
use super::divergence::Counts;
use super::flight::Flight;
use super::members::Members;
use super::mtu::{BASE_MTU, PathMtu};
use super::pacer::{Pace, Pacer};
use super::probes::Probes;
use super::scheduler::{Scheduler, Terms};
use super::skips::Skips;
use crate::congestion::{Control, GuessBudget, Start};
use crate::repair::Allowance;
use crate::signals::{RttEstimator, Signals};
use crate::time::{GRANULARITY, bytes_in, nanos};
use crate::{Instant, MAX_BATCH_BYTES, Settings};

/// A burst that any queue takes, and enough to draw an acknowledgement without delay.
const FEW_PACKETS: u64 = 3;
/// The fewest acknowledgements to a window on a paced path.
const FEWEST_ACKS: u64 = 8;
/// Acknowledgements are halved once they queue for the round trip over this.
const THINNING: u64 = 16;
/// Three full batches: a change of stream, or an acknowledgement, then costs only a few percent.
const LONGEST_TURN: u64 = 190_000;
/// Waking another task, with its own socket and state, costs only a few percent of this.
const LARGEST_QUOTA: u64 = 1_000_000;
/// It fills a short path at 128 Gbit/s. More would only wait in sockets, where the controller does not
/// see it as delay, and overflow them. One stream's receive window is smaller anyway.
const LARGEST_SHORT_WINDOW: u64 = 4_000_000;

#[derive(Debug)]
#[cfg_attr(test, derive(Clone))]
pub(crate) struct Path {
    pub(super) signals: Signals,
    pub(super) flight: Flight,
    pub(super) scheduler: Scheduler,
    pub(super) pacer: Pacer,
    pub(super) probes: Probes,
    pub(super) mtu: PathMtu,
    pub(super) skips: Skips,
    pub(super) redundancy: Allowance,
    /// Empty unless the path is shared.
    pub(super) members: Members,
    pub(super) counts: Counts,
    pub(super) closed_port: ClosedPort,
    /// Added to the clock in acknowledgements, so that it does not identify this host to two peers.
    pub(super) clock_origin: u16,
    /// The size of a full packet, as the controller knows it.
    packet_size: u64,
    was_idle: bool,
}

impl Path {
    pub(super) fn new(
        now: Instant,
        (remote, rtt): (IpAddr, RttEstimator),
        (settings, guesses): (&Settings, &GuessBudget),
        seed: u64,
    ) -> Self {
        let (signals, packet_size) = (Signals::new(rtt), full_packet(BASE_MTU, settings));
        let start = Start { now, packet_size, seed };
        Self {
            flight: Flight::new(Control::new(&settings.congestion, &start, &signals, guesses)),
            signals,
            scheduler: Scheduler::default(),
            pacer: Pacer::new(now, 10 * BASE_MTU as u64),
            probes: Probes::default(),
            mtu: PathMtu::new(remote, full_packet(settings.max_packet_size, settings) as usize),
            // The controller uses the low bits.
            skips: Skips::new(seed >> 32),
            redundancy: Allowance::default(),
            members: Members::default(),
            counts: Counts::default(),
            closed_port: ClosedPort::default(),
            clock_origin: (seed >> 16) as u16,
            packet_size,
            was_idle: false,
        }
    }

    #[inline]
    pub(crate) fn signals(&self) -> &Signals {
        &self.signals
    }

    #[inline]
    pub(crate) fn bytes_in_flight(&self) -> u64 {
        self.flight.bytes()
    }

    #[inline]
    pub(crate) fn congestion_window(&self) -> u64 {
        self.flight.control().window()
    }

    pub(crate) fn streams(&self) -> usize {
        self.members.len().max(1)
    }

    pub(crate) fn confirmed_mtu(&self) -> usize {
        self.mtu.confirmed()
    }

    /// The size to send data at, for a stream that has met so many `silences` in a row.
    #[inline]
    pub(crate) fn mtu(&self, silences: u32) -> usize {
        self.mtu.after_silences(silences)
    }

    #[inline]
    pub(crate) fn packet_size(&self) -> u64 {
        self.packet_size
    }

    /// Tells the controller of any change in the size of a full packet.
    #[inline]
    pub(super) fn sync_packet_size(&mut self, settings: &Settings) {
        let size = full_packet(self.mtu.current(), settings);
        if std::mem::replace(&mut self.packet_size, size) != size {
            tracing::debug!(size, "packet size set");
            self.flight.set_packet_size(size);
        }
    }

    /// The room in the window. One packet of `packet_size` always fits an empty path.
    #[inline]
    pub(crate) fn room(&self, packet_size: u64) -> u64 {
        self.window().max(packet_size).saturating_sub(self.flight.bytes())
    }

    /// Whether a stream with nothing in flight would have to queue with these `bytes`.
    #[inline]
    pub(super) fn is_taken_by_others(&self, bytes: u64) -> bool {
        self.scheduler.waiting() > 0 || (self.flight.bytes() > 0 && self.room(0) < bytes)
    }

    #[inline]
    pub(super) fn window(&self) -> u64 {
        let is_crowded = self.signals.rtt().is_short_path() && self.members.len() > 1;
        self.congestion_window().min(if is_crowded { LARGEST_SHORT_WINDOW } else { u64::MAX })
    }

    /// What is sent between two requests for an acknowledgement. Where the window alone holds the
    /// sender, a few to a window keep it open; a paced path's controller needs finer samples.
    #[inline]
    pub(crate) fn ack_interval(&self) -> u64 {
        let parts = match (self.needs_ack_clock(), self.signals.rtt().is_near()) {
            (true, _) => self.thinned(64),
            (false, true) if self.signals.rtt().is_short_path() => 2,
            (false, true) => 4,
            (false, false) => self.thinned(32),
        };
        (self.window() / parts).max(2 * self.packet_size)
    }

    /// Fewer of `acks`, the longer they queue on the way back.
    #[inline]
    fn thinned(&self, acks: u64) -> u64 {
        let min = nanos(self.signals.rtt().min()).max(1);
        let excess = nanos(self.signals.return_queue());
        (acks * min / (min + THINNING * excess)).max(FEWEST_ACKS)
    }

    /// Each acknowledgement lets out a burst, and a queue that has lately overflowed may be shallow.
    #[inline]
    fn needs_ack_clock(&self) -> bool {
        self.flight.was_congested_lately() && !self.signals.rtt().is_short_path()
    }

    /// Whether a burst must ask for acknowledgements all along. On a near path one burst can be the
    /// whole window, and the link would idle from its end until the one answer.
    #[inline]
    pub(crate) fn spreads_ack_requests(&self) -> bool {
        let rtt: &RttEstimator = self.signals.rtt();
        !rtt.is_short_path() && (rtt.is_near() || self.flight.was_congested_lately())
    }

    #[inline]
    pub(super) fn terms(&self) -> Terms {
        let turn: u64 = self.ack_interval().max(4 * self.packet_size).min(LONGEST_TURN);
        let has_quotas: bool = self.signals.rtt().is_near() && turn >= MAX_BATCH_BYTES as u64;
        // The room that a quota waits for stays empty meanwhile, which a longer path has less to spare for.
        let parts: u64 = if self.signals.rtt().is_short_path() { 4 } else { 16 };
        Terms {
            turn,
            quota: has_quotas.then(|| (self.window() / parts).clamp(turn, LARGEST_QUOTA)),
        }
    }

    /// A stream has nothing that it is allowed to send.
    pub(super) fn on_nothing_due(&mut self) {
        if self.scheduler.waiting() > 0 {
            return;
        }
        if self.room(self.packet_size) >= self.packet_size {
            self.flight.on_app_limited(&mut self.signals);
        } else {
            self.flight.on_window_limited(&mut self.signals);
        }
        self.was_idle = true;
        self.pacer.on_other_limit();
    }

    pub(crate) fn pacing_rate(&self, settings: &Settings) -> Option<u64> {
        let is_paced = settings.pacing && !self.signals.rtt().is_short_path();
        let wanted = is_paced.then(|| self.flight.control().pacing_rate(&self.signals)).flatten();
        wanted.into_iter().chain(settings.rate_cap.map(|bits| bits / 8)).min()
    }

    /// The bytes that pacing lets leave now, and if those are too few, when to ask again.
    pub(super) fn pace(
        &mut self,
        now: Instant,
        (wanted, packet_size): (u64, u64),
        settings: &Settings,
    ) -> (u64, Option<Instant>) {
        let Some(rate) = self.pacing_rate(settings) else { return (u64::MAX, None) };
        let is_capped = settings.rate_cap.is_some_and(|bits| bits / 8 == rate);
        // Where packets are being lost, the queue may be too shallow for a millisecond's worth.
        let is_wary = self.signals.has_lost_lately(now) && !is_capped;
        let min_rtt: Duration = self.signals.rtt().min();
        let slice = if is_wary { GRANULARITY.min(min_rtt / 32) } else { GRANULARITY };
        let quantum = bytes_in(rate, slice).min(MAX_BATCH_BYTES as u64);
        // The default controller tells chance from congestion by which packet of a burst is lost.
        let sends_pairs: bool = self.flight.control().is_default() && !is_capped;
        let quantum = quantum.max(packet_size << u32::from(sends_pairs));
        // A window of less than a packet is kept by pacing alone.
        let is_tiny: bool = self.flight.control().is_default() && self.window() < packet_size;
        let quantum = if is_tiny { packet_size } else { quantum };
        let is_restart: bool = std::mem::take(&mut self.was_idle) && !is_tiny;
        let burst = if is_restart { 10 * BASE_MTU as u64 } else { 0 };
        let few_packets = FEW_PACKETS * packet_size;
        let unclocked = match is_wary {
            true => bytes_in(rate, min_rtt / 16).max(few_packets).max(burst),
            false => u64::MAX,
        };
        let allowance = self.pacer.allowance(now, Pace { rate, quantum, burst, unclocked }, wanted);
        // A timer is too slow to restart the acknowledgements of so short a round trip.
        let is_clocked = min_rtt < GRANULARITY * 2 && settings.rate_cap.is_none() && !is_tiny;
        let least = if is_clocked { few_packets.saturating_sub(self.flight.bytes()) } else { 0 };
        (allowance.unwrap_or(0).max(least), allowance.err())
    }
}

fn full_packet(mtu: usize, settings: &Settings) -> u64 {
    mtu.min(settings.max_payload + DATA_OVERHEAD) as u64
}
