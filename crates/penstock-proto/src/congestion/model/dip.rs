//! Empties the queue for a moment, to see the round trip without it.
//!
//! A dip comes a fixed time after the lowest round trip since the last one began. Every flow through
//! the bottleneck saw that same trough, so flows of this kind dip together, and none takes the others'
//! queue for distance. What dips leave is a rival's queue or a new route.

use std::time::Duration;

use crate::Instant;
use crate::congestion::AckEvent;
use crate::signals::{Queue, Signals};
use crate::time::HOST_DELAY;

/// The time from a trough to a dip is this times a power of two, so unlike flows still meet.
const PERIOD: Duration = Duration::from_millis(1250);
const ROUNDS_BETWEEN_DIPS: u32 = 6;
/// Beside a rival a dip costs share, so it comes more seldom.
const ROUNDS_BETWEEN_CONTESTED_DIPS: u32 = 16;
/// Long enough for the dips of flows with other round trips to overlap it.
const SHORTEST_DIP: Duration = Duration::from_millis(200);
/// A trough that lasts longer than this is no dip, but an empty queue.
const LONGEST_TROUGH: Duration = Duration::from_millis(500);
/// The parts of the pipe that stay in flight. A base that is falling had a queue in it, and may have more.
const KEPT: f64 = 0.95;
const KEPT_AS_BASE_FALLS: f64 = 0.7;
const KEPT_BESIDE_RIVAL: f64 = 0.6;
/// Newcomers spoil a dip or two, but seldom leave this much of a queue, which counts double.
const LARGE_QUEUE: Duration = Duration::from_millis(25);
const RIVAL_SUSPICION: u8 = 3;
/// A rival does not leave the queue empty for this long and eight round trips.
const CALM: Duration = Duration::from_secs(1);

/// What the dips have just shown.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Finding {
    /// Another flow keeps a queue. The window was `share` before it did.
    Rival {
        share: f64,
    },
    RivalGone,
    NewRoute,
}

#[derive(Clone, Copy, Debug)]
struct Dip {
    /// The rate before it, in bytes a second, and the round trip.
    rate: f64,
    rtt_before: Duration,
    base_before: Duration,
    window: f64,
    began_at: Instant,
    /// Packets that left after this show the dip's effect.
    drained_at: Option<Instant>,
    lowest: Duration,
}

#[derive(Clone, Debug, Default)]
pub(super) struct Dips {
    /// The lowest round trip since the last dip began, and when it was first seen.
    trough: Option<(Duration, Instant)>,
    dip: Option<Dip>,
    /// Rises with each dip that leaves a queue, and falls with each that does not.
    suspicion: u8,
    /// The window when the queue was last seen to empty.
    share: f64,
    ended_at: Instant,
    /// The last dip's lowest round trip, and the last round's base.
    lowest_before: Duration,
    base_before: Duration,
    calm_since: Instant,
}

impl Dips {
    pub(super) fn window(&self) -> Option<f64> {
        self.dip.map(|dip| dip.window)
    }

    pub(super) fn has_rival(&self) -> bool {
        self.suspicion >= RIVAL_SUSPICION
    }

    pub(super) fn on_paused(&mut self) {
        (self.dip, self.trough) = (None, None);
    }

    /// Whether a dip held back what left at `sent_at`.
    pub(super) fn held_back(&self, sent_at: Instant) -> bool {
        self.dip.is_some() || sent_at < self.ended_at
    }

    /// `window` is what would be allowed without a dip.
    pub(super) fn on_ack(
        &mut self,
        ack: &AckEvent,
        signals: &mut Signals,
        (window, packet_size): (f64, f64),
    ) -> Option<Finding> {
        let (queue, had_rival) = (signals.queue(), self.has_rival());
        let rtt: Duration = queue.base() + queue.latest();
        if self.trough.is_none_or(|(lowest, at)| {
            rtt < lowest - lowest / 32 || (queue.is_clear() && ack.now - at > LONGEST_TROUGH)
        }) {
            self.trough = Some((rtt, ack.now));
        }
        if self.dip.is_none() {
            self.note_calm(ack, queue, window);
            self.begin_if_due(ack, signals, window);
        }
        if let Some(dip) = self.go_on(ack, signals, packet_size)
            && self.judge(&dip, ack, signals.queue(), (window, packet_size))
        {
            signals.set_base(dip.lowest);
            return Some(Finding::NewRoute);
        }
        let share: f64 = self.share.max(window);
        (self.has_rival() != had_rival).then_some(if had_rival {
            Finding::RivalGone
        } else {
            Finding::Rival { share }
        })
    }

    fn note_calm(&mut self, ack: &AckEvent, queue: &Queue, window: f64) {
        if queue.is_clear() && ack.sent_at > self.ended_at + ack.smoothed_rtt {
            self.share = window;
            if ack.now - self.calm_since > ack.smoothed_rtt * 8 + CALM {
                self.suspicion = 0;
            }
        } else if !queue.is_empty() {
            self.calm_since = ack.now;
        }
    }

    fn begin_if_due(&mut self, ack: &AckEvent, signals: &Signals, window: f64) {
        let (queue, base) = (signals.queue(), signals.queue().base());
        // Others are dipping, and this flow has just learned that it began in their queue.
        let has_fallen: bool = ack.round_ended
            && base + HOST_DELAY < std::mem::replace(&mut self.base_before, base) * 9 / 10;
        let Some((lowest, at)) = self.trough else { return };
        let periods = |least: Duration| (least.div_duration_f64(PERIOD).ceil() as u32).clamp(1, 32);
        let periods: u32 = match self.has_rival() {
            true => periods(lowest * ROUNDS_BETWEEN_CONTESTED_DIPS).clamp(2, 4),
            false => periods(base * ROUNDS_BETWEEN_DIPS),
        };
        // However long the queue, the target must get a whole round trip to act on between dips.
        let is_due: bool = ack.now - at >= PERIOD * periods.next_power_of_two()
            && ack.sent_at > self.ended_at + ack.smoothed_rtt * 2;
        if is_due || (has_fallen && !self.has_rival()) {
            self.trough = Some((base + queue.latest(), ack.now));
            self.dip = Some(Dip {
                rate: window / (queue.level() + signals.return_queue()).as_secs_f64(),
                rtt_before: queue.level(),
                base_before: if has_fallen { Duration::MAX } else { base },
                window,
                began_at: ack.now,
                drained_at: None,
                lowest: Duration::MAX,
            });
        }
    }

    /// Returns the dip if it has just ended.
    fn go_on(&mut self, ack: &AckEvent, signals: &Signals, packet_size: f64) -> Option<Dip> {
        let (queue, has_rival) = (signals.queue(), self.has_rival());
        let (dip, base) = (self.dip.as_mut()?, queue.base());
        if base + queue.resolution() < dip.base_before || dip.began_at == ack.now {
            let kept: f64 = match base + base / 16 < dip.base_before {
                _ if has_rival => KEPT_BESIDE_RIVAL,
                true => KEPT_AS_BASE_FALLS,
                false => KEPT,
            };
            let rtt: Duration = queue.empty_rtt().min(dip.rtt_before) + signals.return_queue();
            dip.window =
                (dip.rate * rtt.as_secs_f64() * kept).max(2.0 * packet_size).min(dip.window);
            (dip.base_before, dip.drained_at) = (base, None);
        }
        if ack.in_flight as f64 <= dip.window {
            dip.drained_at.get_or_insert(ack.now);
        }
        dip.lowest = dip.lowest.min(queue.latest_rtt());
        let ended: Dip = self.dip.take_if(|dip| {
            dip.drained_at.is_some_and(|at| ack.sent_at > at + base)
                && ack.now - dip.began_at >= SHORTEST_DIP
        })?;
        (self.ended_at, self.base_before) = (ack.now, Duration::ZERO);
        Some(ended)
    }

    /// Weighs what the dip left. Returns whether that is the route's own delay: a queue does not stay
    /// the same from one dip to the next.
    fn judge(
        &mut self,
        dip: &Dip,
        ack: &AckEvent,
        queue: &Queue,
        (window, packet_size): (f64, f64),
    ) -> bool {
        let (before, left) = (queue.within(dip.rtt_before), queue.within(dip.lowest));
        let change: Duration =
            std::mem::replace(&mut self.lowest_before, dip.lowest).abs_diff(dip.lowest);
        let packet_time: Duration =
            dip.rtt_before.mul_f64(packet_size / self.share.max(window).max(packet_size));
        let tolerated: Duration = before / 4 + queue.resolution() + packet_time * 3 / 2;
        if left <= tolerated {
            if !self.has_rival() {
                self.share = window;
            }
            // Even a rival's queue is empty now and then, so little is proved by emptying a short one.
            let proof: u8 = match before > queue.base() / 2
                && queue.base() <= ack.min_rtt * 5 / 4 + HOST_DELAY
            {
                true => u8::MAX,
                false => (before > tolerated * 2 || !self.has_rival()).into(),
            };
            self.suspicion = self.suspicion.saturating_sub(proof);
            return false;
        }
        let is_new_route: bool =
            left > before * 9 / 10 && change <= (HOST_DELAY + queue.jitter()) / 2;
        self.suspicion = match self.suspicion + 1 + u8::from(left > LARGE_QUEUE) {
            _ if is_new_route => 0,
            RIVAL_SUSPICION.. => RIVAL_SUSPICION + 1,
            suspicion => suspicion,
        };
        is_new_route
    }
}

#[cfg(test)]
mod tests;
