//! All that is known of one path, and how fast and how much may be sent on it.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use penstock_wire::DATA_OVERHEAD;

use super::flight::Flight;
use super::losses::Losses;
use super::members::Members;
use super::mtu::{BASE_MTU, PathMtu};
use super::pacer::{Pace, Pacer};
use super::rtt::RttEstimator;
use super::scheduler::Scheduler;
use super::skips::Skips;
use super::way_back::WayBack;
use crate::congestion::Start;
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
const LARGEST_GRANT: u64 = 1_000_000;
/// With fewer, one late writer idles the path. With more, their bytes queue and leave the CPU's cache.
const MOST_AWAITED_WRITERS: u64 = 4;
/// It fills a short path at 128 Gbit/s. More would only wait in sockets, where the controller does not
/// see it as delay, and overflow them. One stream's receive window is smaller anyway.
const LARGEST_SHORT_WINDOW: u64 = 4_000_000;

#[derive(Debug)]
#[cfg_attr(test, derive(Clone))]
pub(crate) struct Path {
    pub(crate) rtt: RttEstimator,
    pub(crate) way_back: WayBack,
    pub(crate) flight: Flight,
    pub(crate) pacer: Pacer,
    pub(crate) mtu: PathMtu,
    pub(crate) losses: Losses,
    pub(crate) skips: Skips,
    pub(crate) scheduler: Scheduler,
    /// Empty unless the path is shared.
    pub(crate) members: Members,
    /// Since when the peer's host has said that this port is closed, with no word from the port.
    pub(crate) closed_port: Option<(SocketAddr, Instant)>,
    /// The size of a full packet, as the controller knows it.
    packet_size: u64,
    was_idle: bool,
}

impl Path {
    pub(crate) fn new(
        now: Instant,
        remote: IpAddr,
        rtt: RttEstimator,
        settings: &Settings,
        seed: u64,
    ) -> Self {
        let packet_size = full_packet(BASE_MTU, settings);
        let far_rtt = (rtt.sampled_at().is_some() && !rtt.is_near()).then(|| rtt.smoothed());
        Self {
            rtt,
            way_back: WayBack::new((seed >> 16) as u16),
            flight: Flight::new(settings.congestion.build(&Start {
                now,
                packet_size,
                seed,
                far_rtt,
            })),
            pacer: Pacer::new(now, 10 * BASE_MTU as u64),
            mtu: PathMtu::new(remote, full_packet(settings.max_packet_size, settings) as usize),
            losses: Losses::default(),
            // The controller uses the low bits.
            skips: Skips::new(seed >> 32),
            scheduler: Scheduler::default(),
            members: Members::default(),
            closed_port: None,
            packet_size,
            was_idle: false,
        }
    }

    #[inline]
    pub(crate) fn packet_size(&self) -> u64 {
        self.packet_size
    }

    /// Tells the controller of any change in the size of a full packet.
    #[inline]
    pub(crate) fn sync_packet_size(&mut self, settings: &Settings) {
        let size = full_packet(self.mtu.current(), settings);
        if std::mem::replace(&mut self.packet_size, size) != size {
            tracing::debug!(size, "packet size set");
            self.flight.controller.set_packet_size(size);
        }
    }

    /// The room in the window. One packet of `packet_size` always fits an empty path.
    #[inline]
    pub(crate) fn room(&self, packet_size: u64) -> u64 {
        self.window().max(packet_size).saturating_sub(self.flight.bytes())
    }

    #[inline]
    fn window(&self) -> u64 {
        let is_crowded = self.rtt.is_short_path() && self.members.len() > 1;
        self.flight.window().min(if is_crowded { LARGEST_SHORT_WINDOW } else { u64::MAX })
    }

    /// What is sent between two requests for an acknowledgement. Where the window alone holds the
    /// sender, a few to a window keep it open; a paced path's controller needs finer samples.
    #[inline]
    pub(crate) fn ack_interval(&self) -> u64 {
        let parts = match (self.needs_ack_clock(), self.rtt.is_near()) {
            (true, _) => self.thinned(64),
            (false, true) if self.rtt.is_short_path() => 2,
            (false, true) => 4,
            (false, false) => self.thinned(32),
        };
        (self.window() / parts).max(2 * self.packet_size)
    }

    /// Fewer of `acks`, the longer they queue on the way back.
    #[inline]
    fn thinned(&self, acks: u64) -> u64 {
        let min = nanos(self.rtt.min()).max(1);
        let excess = nanos(self.way_back.smoothed());
        (acks * min / (min + THINNING * excess)).max(FEWEST_ACKS)
    }

    /// Each acknowledgement lets out a burst, and a queue that has lately overflowed may be shallow.
    #[inline]
    pub(crate) fn needs_ack_clock(&self) -> bool {
        self.flight.was_congested_lately() && !self.rtt.is_short_path()
    }

    /// What a stream sends before the next one does.
    #[inline]
    pub(crate) fn turn(&self) -> u64 {
        self.ack_interval().max(4 * self.packet_size).min(LONGEST_TURN)
    }

    /// Whether the path is fast enough for the CPU's cache to matter.
    pub(crate) fn has_long_turns(&self) -> bool {
        self.rtt.is_near() && self.turn() >= MAX_BATCH_BYTES as u64
    }

    /// Whether the next busy stream should wait until its whole turn fits. Begun in less room, a turn
    /// leaves in pieces that each fill the window, and so each ask for an acknowledgement.
    #[inline]
    pub(crate) fn awaits_room_for_turn(&self) -> bool {
        self.scheduler.is_between_turns()
            && self.has_long_turns()
            // A grant can exceed the whole window, and only an acknowledgement makes more room.
            && ((self.flight.bytes() > 0 && self.room(self.packet_size) < self.grant())
                || self.scheduler.awaited_writers >= MOST_AWAITED_WRITERS)
    }

    /// What a stream writes and sends at a stretch, on a path with long turns and many streams.
    pub(crate) fn grant(&self) -> u64 {
        // The room that it waits for stays empty meanwhile, which a longer path has less to spare for.
        let parts = if self.rtt.is_short_path() { 4 } else { 16 };
        (self.window() / parts).clamp(self.turn(), LARGEST_GRANT)
    }

    /// A stream has nothing that it is allowed to send.
    pub(crate) fn on_nothing_due(&mut self) {
        if self.scheduler.waiting() > 0 {
            return;
        }
        if self.room(self.packet_size) >= self.packet_size {
            self.flight.on_app_limited();
        } else {
            self.flight.on_window_limited();
        }
        self.was_idle = true;
        self.pacer.on_other_limit();
    }

    pub(crate) fn pacing_rate(&self, settings: &Settings) -> Option<u64> {
        let is_paced = settings.pacing && !self.rtt.is_short_path();
        let wanted = self.flight.controller.pacing_rate().filter(|_| is_paced);
        wanted.into_iter().chain(settings.rate_cap.map(|bits| bits / 8)).min()
    }

    /// The bytes that pacing lets leave now, and if those are too few, when to ask again.
    pub(crate) fn pace(
        &mut self,
        now: Instant,
        (wanted, packet_size): (u64, u64),
        settings: &Settings,
    ) -> (u64, Option<Instant>) {
        let Some(rate) = self.pacing_rate(settings) else { return (u64::MAX, None) };
        let is_capped = settings.rate_cap.is_some_and(|bits| bits / 8 == rate);
        // Where packets are being lost, the queue may be too shallow for a millisecond's worth.
        let is_wary = self.losses.are_recent(now) && !is_capped;
        let min_rtt: Duration = self.rtt.min();
        let slice = if is_wary { GRANULARITY.min(min_rtt / 32) } else { GRANULARITY };
        let quantum = bytes_in(rate, slice).min(MAX_BATCH_BYTES as u64).max(packet_size);
        let burst = if std::mem::take(&mut self.was_idle) { 10 * BASE_MTU as u64 } else { 0 };
        let few_packets = FEW_PACKETS * packet_size;
        let unclocked = match is_wary {
            true => bytes_in(rate, min_rtt / 16).max(few_packets).max(burst),
            false => u64::MAX,
        };
        let allowance = self.pacer.allowance(now, Pace { rate, quantum, burst, unclocked }, wanted);
        // A timer is too slow to restart the acknowledgements of so short a round trip.
        let is_clocked = min_rtt < GRANULARITY * 2 && settings.rate_cap.is_none();
        let least = if is_clocked { few_packets.saturating_sub(self.flight.bytes()) } else { 0 };
        (allowance.unwrap_or(0).max(least), allowance.err())
    }
}

fn full_packet(mtu: usize, settings: &Settings) -> u64 {
    mtu.min(settings.max_payload + DATA_OVERHEAD) as u64
}
