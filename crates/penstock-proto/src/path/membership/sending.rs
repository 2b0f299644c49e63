//! Asking the path for room. New data, resends, probes and redundancy all come this way.

use std::time::Duration;

use super::Membership;
use crate::path::inbox::Notifier;
use crate::path::scheduler::Backlog;
use crate::path::state::Path;
use crate::repair::Allowance;
use crate::signals::Stamp;
use crate::time::bytes_in;
use crate::{Instant, MAX_BATCH_BYTES, Settings};

/// No packet may be so large that it holds the path for longer than this.
const LONGEST_PACKET: Duration = Duration::from_millis(10);
/// With fewer packets in flight, waiting for room for two would idle the path.
const FEWEST_FOR_PAIRS: u64 = 4;

/// The packets that a stream would send now.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Request {
    pub(crate) packets: u64,
    /// Their size in all, and that of a full one.
    pub(crate) bytes: u64,
    pub(crate) packet_size: u64,
    /// It would rather wait than send only some.
    pub(crate) is_all_or_none: bool,
    /// If this is a probe, the silence that called for it.
    pub(crate) probe_after: Option<Duration>,
    pub(crate) backlog: Backlog,
}

/// A batch that has left.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Sent {
    /// Zero for a probe of the MTU.
    pub(crate) bytes: u64,
    /// Those of its first and last packets.
    pub(crate) sizes: (u32, u32),
}

impl Membership {
    /// How many of the packets may leave now. If that is not all, the stream will be called again.
    #[inline]
    pub(crate) fn request(
        &mut self,
        now: Instant,
        request: &Request,
        path: &mut Path,
        (settings, notifier): (&Settings, &mut Notifier),
    ) -> u64 {
        let Request { packets: wanted, bytes, packet_size, .. } = *request;
        match request.probe_after {
            Some(wait) if self.may_probe_at_once(now, wait, path) => return 1,
            Some(_) if !self.may_probe_in_turn(path, notifier) => return 0,
            None if wanted == 0 || self.is_set_aside || self.forfeits_turn(path) => {
                // It must not keep a turn that others could use.
                path.scheduler.leave_queue(&mut self.claim, notifier);
                return 0;
            }
            _ => {}
        }
        path.flight.on_request(now, &mut path.signals);
        if self.in_flight == 0 && !self.claim.is_queued() && path.is_taken_by_others(bytes) {
            path.flight.on_newcomer(bytes, &path.signals);
        }
        let asker @ (_, terms) = (&request.backlog, path.terms());
        let has_turn: bool = path.scheduler.has_turn(&mut self.claim, asker, notifier);
        self.window =
            (path.congestion_window() / path.scheduler.waiting().max(1) as u64).max(terms.turn);
        if !has_turn {
            return 0;
        }

        let fitting = |room: u64| if room >= bytes { wanted } else { room / packet_size };
        let mut packets: u64 = fitting(path.room(packet_size));
        // Only an acknowledgement makes more room, so an empty path has all that it will get.
        let room: u64 =
            if path.bytes_in_flight() == 0 { u64::MAX } else { path.room(path.packet_size()) };
        // A loss can be told for chance only in a packet that had another right behind it.
        let awaits_pair: bool = packets < wanted
            && path.room(packet_size) < 2 * packet_size
            && path.bytes_in_flight() >= FEWEST_FOR_PAIRS * packet_size
            && self.last_sent_at < now
            && path.flight.control().is_default();
        if awaits_pair
            || (packets < wanted && request.is_all_or_none)
            || path.scheduler.awaits_room(&self.claim, terms, room)
        {
            packets = 0;
        }
        if packets > 0 {
            let allowance: u64;
            (allowance, self.pace_at) =
                path.pace(now, (bytes.min(packets * packet_size), packet_size), settings);
            packets = packets.min(fitting(allowance));
        } else {
            path.pacer.on_other_limit();
        }
        if packets > 0 {
            path.scheduler.begin_turn(now, &mut self.claim, asker);
        }
        if packets < wanted {
            path.flight.on_window_limited(&mut path.signals);
            if self.is_shared() {
                path.scheduler.join(&mut self.claim, asker, notifier);
            }
        }
        packets
    }

    /// Late streams keep out of half of the window, which others can use many times meanwhile. Each may
    /// still have one batch out, whose acknowledgement calls it back.
    #[inline]
    fn forfeits_turn(&self, path: &Path) -> bool {
        self.is_late_for > 0
            && self.in_flight > 0
            && self.others_in_flight(path) > 0
            && path.bytes_in_flight() > path.window() / 2
    }

    /// Whether a probe that holds no data may leave, after a silence of `wait`.
    pub(crate) fn may_ping(
        &mut self,
        now: Instant,
        wait: Duration,
        path: &mut Path,
        notifier: &mut Notifier,
    ) -> bool {
        self.may_probe_at_once(now, wait, path) || self.may_probe_in_turn(path, notifier)
    }

    fn may_probe_at_once(&self, now: Instant, wait: Duration, path: &mut Path) -> bool {
        !self.is_shared() || path.probes.take_exception(now, wait)
    }

    /// If the path has not shown that it works, the probe waits until it does.
    fn may_probe_in_turn(&mut self, path: &mut Path, notifier: &mut Notifier) -> bool {
        let is_overtaken: bool = path.probes.was_answered_after(self.last_sent_at);
        match is_overtaken {
            true => self.set_aside(path, notifier),
            false => {
                path.scheduler.leave_queue(&mut self.claim, notifier);
                path.probes.wait(self.claim.member(), notifier);
            }
        }
        is_overtaken
    }

    /// Counts a batch against the window.
    #[inline]
    pub(crate) fn on_sent(
        &mut self,
        now: Instant,
        Sent { bytes, sizes }: Sent,
        path: &mut Path,
    ) -> Stamp {
        let stamp: Stamp = path.signals.on_sent(now, (bytes, sizes), path.flight.bytes());
        if bytes > 0 {
            (self.in_flight, self.last_sent_at) = (self.in_flight + bytes, now);
            path.flight.on_sent(now, bytes, &path.signals);
            path.flight.remove(if self.is_set_aside { bytes } else { 0 });
        }
        stamp
    }

    /// A ping has left. Those of a crowd would fill a shared window, and hold nothing worth waiting for.
    pub(crate) fn on_ping(&mut self, now: Instant, sent: Sent, path: &mut Path) -> Option<Stamp> {
        self.last_sent_at = now;
        (!self.is_shared()).then(|| self.on_sent(now, sent, path))
    }

    /// Counts `bytes` that were requested against the pace and the stream's turn.
    #[inline]
    pub(crate) fn spend(
        &mut self,
        bytes: u64,
        backlog: &Backlog,
        path: &mut Path,
        notifier: &mut Notifier,
    ) {
        self.is_active = true;
        path.pacer.on_sent(bytes);
        if self.is_shared() {
            let terms = path.terms();
            path.scheduler.on_sent(&mut self.claim, (backlog, terms), bytes, notifier);
        }
    }

    /// Whether [`on_nothing_due`](Self::on_nothing_due) has anything to do.
    #[inline]
    pub(crate) fn is_active(&self) -> bool {
        self.is_active || self.claim.is_queued()
    }

    #[inline]
    pub(crate) fn on_nothing_due(&mut self, path: &mut Path, notifier: &mut Notifier) {
        path.scheduler.on_nothing_due(&mut self.claim, self.in_flight == 0, notifier);
        if std::mem::take(&mut self.is_active) {
            path.on_nothing_due();
        }
    }

    #[inline]
    pub(crate) fn is_queued(&self) -> bool {
        self.claim.is_queued()
    }

    /// Whether the stream holds only a few bytes, which keep its position until it gets a quota.
    #[inline]
    pub(crate) fn wants_quota(&self) -> bool {
        self.claim.wants_quota()
    }

    /// Its part of the congestion window.
    #[inline]
    pub(crate) fn window(&self) -> u64 {
        self.window
    }

    /// The most that the application may write for now.
    #[inline]
    pub(crate) fn write_room(&self, backlog: &Backlog) -> u64 {
        self.claim.write_room(backlog)
    }

    /// Whether other streams will be waiting for the acknowledgement of its next `bytes`.
    #[inline]
    pub(crate) fn would_end_turn(&self, bytes: u64, backlog: &Backlog, path: &Path) -> bool {
        self.is_shared()
            && (self.is_late_for > 0
                || path.scheduler.would_end_turn(&self.claim, (backlog, path.terms()), bytes))
    }

    /// What the other streams have in flight.
    #[inline]
    pub(crate) fn others_in_flight(&self, path: &Path) -> u64 {
        path.bytes_in_flight().saturating_sub(self.in_flight)
    }

    /// What repair and repeats may still spend.
    pub(crate) fn redundancy<'a>(&self, path: &'a mut Path) -> &'a mut Allowance {
        &mut path.redundancy
    }

    /// Counts `full` packets, with `in_flight` out, and says whether to skip the next number.
    #[inline]
    pub(crate) fn should_skip(
        &self,
        (full, in_flight): (u64, u64),
        path: &mut Path,
        random: impl FnOnce() -> u64,
    ) -> bool {
        path.skips.on_sent(full, in_flight, random)
    }

    /// The size of a probe of the MTU that is to leave now. `peer_window` is the stream's.
    pub(crate) fn begin_mtu_probe(
        &self,
        now: Instant,
        (is_bulk, peer_window): (bool, u64),
        path: &mut Path,
        settings: &Settings,
    ) -> Option<usize> {
        if !(is_bulk || path.mtu.is_in_doubt()) {
            return None;
        }
        let (rate, window) = (path.signals.delivery_rate(), path.congestion_window());
        let size: usize = path.mtu.wanted_probe(now, || {
            let cap: u64 = settings.rate_cap.map_or(u64::MAX, |bits| bits / 8);
            // Whoever names a payload size has weighed how long such packets take.
            let is_named: bool = settings.max_payload < MAX_BATCH_BYTES;
            let by_rate: u64 =
                if is_named { u64::MAX } else { bytes_in(rate.min(cap), LONGEST_PACKET) };
            by_rate.min(window / 4).min(peer_window / 4)
        })?;
        path.mtu.on_probe_sent(now, size);
        Some(size)
    }
}
