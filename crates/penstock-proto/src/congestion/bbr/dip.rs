//! Empties the queue for a moment, to see the round trip without it.
//!
//! A dip comes a fixed time after the lowest round trip since the last one. Every flow through the
//! bottleneck saw that same trough, so flows of this kind dip together, and none takes the others'
//! queue for distance. What dips leave is a rival's queue or a new route.

use std::time::Duration;

use super::MIN_PACKETS;
use super::model::Model;
use crate::Instant;
use crate::congestion::AckEvent;
use crate::time::HOST_DELAY;

/// Periods are this times a power of two, so that flows with unlike round trips still meet.
const SHORTEST_PERIOD: Duration = Duration::from_millis(1250);
/// A period has at least this many round trips, which bounds what dips cost. Beside a
/// rival it has twice as many.
const PERIOD_ROUNDS: u32 = 8;
/// The part of the pipe that stays in flight, and the part if the base may be too high.
const GAIN: f64 = 0.7;
const DEEP_GAIN: f64 = 0.25;
/// A queue was long if the round trip falls to this part of it.
const LONG_FALL: f64 = 0.55;
const JOINING_FALL: f64 = 0.875;
/// Flows of this kind never raise the round trip to so many times its base.
const DEEP_QUEUE: u32 = 4;
/// After so many long queues have gone by themselves, the next is given so many periods to do so.
const FADING_SELF_DRAINS: u8 = 2;
const MOST_SELF_DRAINS: u8 = 3;
const FADING_PERIODS: u32 = 4;
const BASE_LIFETIME: Duration = Duration::from_secs(10);
/// One dip can fail because a newcomer of this kind was still starting.
const FAILURES_THAT_SHOW_A_RIVAL: u8 = 2;

/// What a dip found.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Finding {
    /// A long queue went, or was none, so nobody is filling the buffer.
    NoRival,
    /// A queue stays, dip after dip. It `is_deep` the first time that it is many round trips long.
    Rival {
        is_deep: bool,
    },
    Nothing,
}

#[derive(Clone, Copy, Debug)]
struct Trough {
    rtt: Duration,
    at: Instant,
}

/// Decides when to dip, and what a dip has shown.
#[derive(Clone, Debug, Default)]
pub(super) struct Watch {
    trough: Option<Trough>,
    /// The rate when the round trip was last at its base.
    rate_at_base: u64,
    failures: u8,
    /// Until then the base may take in a queue that was there from the start.
    has_dipped: bool,
    has_claimed: bool,
    /// The queue has been long since it was last empty, and no dip has come since.
    is_long: bool,
    /// Long queues that have lately gone with no dip, as a fading link's do and a shared link's do not.
    self_drains: u8,
    /// The base a round trip ago.
    base_before: Option<Duration>,
    /// The mean of the last few round trips.
    typical: Duration,
    /// The round trip of late, and since when it has been the same.
    level: Duration,
    level_since: Instant,
}

impl Watch {
    pub(super) fn observe(&mut self, ack: &AckEvent, model: &Model, is_dipping: bool) {
        let rtt = model.queue.smoothed();
        let is_empty = !model.queue.is_present();
        if is_empty || self.trough.is_none_or(|trough| rtt < trough.rtt - trough.rtt / 32) {
            self.trough = Some(Trough { rtt, at: ack.now });
        }
        if is_empty && std::mem::take(&mut self.is_long) && model.is_fading() {
            self.self_drains = (self.self_drains + 1).min(MOST_SELF_DRAINS);
        }
        self.is_long = !is_dipping
            && (self.is_long || (model.queue.is_standing() && model.is_long(Some(rtt))));
        if is_empty && !is_dipping && (self.failures == 0 || !model.is_base_raised(ack)) {
            (self.failures, self.has_claimed) = (0, false);
            self.rate_at_base = model.rate();
        }
        if let Some(mean) = model.last_round.mean_rtt().filter(|_| ack.round_ended) {
            self.typical = (self.typical * 3 + mean) / 4;
            if mean.abs_diff(self.level) > self.level / 16 {
                (self.level, self.level_since) = (mean, ack.now);
            }
        }
    }

    pub(super) fn due_dip(
        &mut self,
        ack: &AckEvent,
        model: &Model,
        is_starting: bool,
    ) -> Option<Dip> {
        let base = model.base_rtt()?;
        // The base falls when others dip, and it takes all to empty the queue.
        let has_fallen = ack.round_ended
            && (self.base_before.replace(base))
                .is_some_and(|before| base + HOST_DELAY < before.mul_f64(JOINING_FALL));
        if is_starting || !(has_fallen || self.has_period_passed(ack, base)) {
            return None;
        }
        self.trough = None;
        self.self_drains = self.self_drains.saturating_sub(1);
        let pipe = model.present_pipe();
        let is_in_doubt = has_fallen
            || (!self.has_dipped && model.queue.is_standing())
            || self.failures > 0
            || model.is_base_raised(ack);
        let window = (pipe as f64 * if is_in_doubt { DEEP_GAIN } else { GAIN }) as u64;
        Some(Dip {
            window,
            rtt_before: ack.smoothed_forward_rtt(),
            drained_at: None,
            lowest: None,
            lowest_sample: Duration::MAX,
        })
    }

    fn has_period_passed(&self, ack: &AckEvent, base: Duration) -> bool {
        let Some(trough) = self.trough.filter(|trough| ack.now - trough.at >= SHORTEST_PERIOD)
        else {
            return false;
        };
        let rtt = if self.failures < FAILURES_THAT_SHOW_A_RIVAL { base } else { trough.rtt * 2 };
        // A short queue is not worth emptying, nor is one that near hosts keep by their pauses.
        let is_harmless = self.typical < base + base / 4 || ack.min_rtt < HOST_DELAY;
        let least = match is_harmless {
            true => BASE_LIFETIME.max(base * 32),
            false if self.self_drains >= FADING_SELF_DRAINS => {
                (rtt * PERIOD_ROUNDS).max(SHORTEST_PERIOD * FADING_PERIODS)
            }
            false => rtt * PERIOD_ROUNDS,
        };
        let periods = least.div_duration_f64(SHORTEST_PERIOD).ceil() as u32;
        ack.now - trough.at >= SHORTEST_PERIOD * periods.clamp(1, 32).next_power_of_two()
    }

    /// Takes the round trip that `dip` came down to.
    pub(super) fn conclude(
        &mut self,
        ack: &AckEvent,
        dip: &Dip,
        rtt: Duration,
        model: &mut Model,
    ) -> Finding {
        let base = model.base_rtt().unwrap_or(rtt);
        let had_dipped = std::mem::replace(&mut self.has_dipped, true);
        self.base_before = None;
        // A link that serves in bursts lifts the mean, but unlike a queue lets some packets by.
        let is_near = |rtt: Duration| rtt <= base + base / 4 + HOST_DELAY;
        let has_stayed = !is_near(rtt.min(dip.lowest_sample));
        // A queue would have moved as this flow sent less and less.
        let is_new_route =
            has_stayed && ack.now - self.level_since > (SHORTEST_PERIOD / 2).max(rtt * 6);
        if rtt > base
            && (is_near(rtt) || is_new_route || ack.now - model.base_seen_at > BASE_LIFETIME)
        {
            model.raise_base_rtt(ack.now, rtt);
        }
        if !has_stayed {
            // The queue went with the dip, so it came from sending too fast, or else from a fade.
            if !model.is_unsteady() {
                model.forget_old_rates();
            }
            (self.failures, self.has_claimed) = (0, false);
            let was_long = rtt < dip.rtt_before.mul_f64(LONG_FALL);
            return if was_long && !model.is_base_raised(ack) {
                Finding::NoRival
            } else {
                Finding::Nothing
            };
        }
        if is_new_route && self.failures < FAILURES_THAT_SHOW_A_RIVAL {
            model.claim_rate(self.rate_at_base);
            self.failures = 0;
            return Finding::NoRival;
        }
        // Many flows that start together leave a deep queue too, but only until their first dips.
        let is_deep = had_dipped
            && dip.lowest_sample > (base * DEEP_QUEUE).max(dip.rtt_before.mul_f64(LONG_FALL))
            && !self.has_claimed;
        self.has_claimed |= is_deep;
        self.failures = self.failures.saturating_add(1 + u8::from(is_deep));
        let is_sure = self.failures >= FAILURES_THAT_SHOW_A_RIVAL;
        if is_sure { Finding::Rival { is_deep } } else { Finding::Nothing }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Dip {
    pub(super) window: u64,
    rtt_before: Duration,
    drained_at: Option<Instant>,
    lowest: Option<Duration>,
    lowest_sample: Duration,
}

impl Dip {
    /// Returns the round trip that it came down to, once it is over. `floor` may stay in flight on
    /// top of its window.
    pub(super) fn on_ack(&mut self, ack: &AckEvent, model: &Model, floor: u64) -> Option<Duration> {
        if ack.in_flight <= (self.window + floor).max(MIN_PACKETS * model.packet_size) {
            self.drained_at.get_or_insert(ack.now);
        }
        let drained_at = self.drained_at?;
        self.lowest_sample = self.lowest_sample.min(ack.forward_rtt().unwrap_or(Duration::MAX));
        if !model.queue.is_present() && !model.is_base_raised(ack) && ack.sent_at > drained_at {
            return model.base_rtt();
        }
        let mean = model.last_round.mean_rtt().filter(|_| ack.round_ended)?;
        let before = self.lowest.unwrap_or(self.rtt_before);
        let lowest = *self.lowest.insert(self.lowest.map_or(mean, |lowest| lowest.min(mean)));
        let is_falling = mean < before - before / 8;
        (!is_falling && ack.sent_at > drained_at + mean / 2).then_some(lowest)
    }
}
