//! What the path has shown: its rate, its delay, its queue and how it bunches acknowledgements.

use std::time::Duration;

use super::queue::{QueueSense, STANDING_ROUNDS};
use crate::Instant;
use crate::congestion::AckEvent;
use crate::time::{GRANULARITY, bytes_in, nanos};

/// The rate is the highest of this many round trips: a whole cycle of probing, and some.
const RATE_ROUNDS: usize = 10;
const VARIATION_ROUNDS: f64 = 8.0;
/// For each round trip in which the link was not kept busy, and so showed nothing.
const VARIATION_DECAY: f64 = 0.97;
/// A fixed link varies by less, and a cellular one by several times more.
const UNSTEADY: f64 = 0.05;
const JITTER_SAMPLES: f64 = 64.0;
/// The end of one long queue must not pass for many short ones.
const LARGEST_JITTER_STEP: f64 = 0.25;
/// Rivals on a fixed link leave under half of this, and a radio's schedule causes more.
const JITTERY: f64 = 0.05;

#[derive(Clone, Debug)]
struct RecentMax<const ROUNDS: usize> {
    rounds: [u64; ROUNDS],
    max: u64,
}

impl<const ROUNDS: usize> Default for RecentMax<ROUNDS> {
    fn default() -> Self {
        Self { rounds: [0; ROUNDS], max: 0 }
    }
}

impl<const ROUNDS: usize> RecentMax<ROUNDS> {
    fn record(&mut self, value: u64) {
        self.rounds[0] = self.rounds[0].max(value);
        self.max = self.max.max(value);
    }

    fn next_round(&mut self) {
        self.rounds.rotate_right(1);
        self.rounds[0] = 0;
        self.max = self.rounds.into_iter().max().unwrap_or(0);
    }

    fn max_of_last(&self, rounds: usize) -> u64 {
        self.rounds.into_iter().take(rounds).max().unwrap_or(0)
    }

    fn keep_only(&mut self, rounds: usize) {
        self.rounds[rounds..].fill(0);
        self.max = self.max_of_last(rounds);
    }
}

/// The fates of some bytes.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Tally {
    pub(super) delivered: u64,
    pub(super) lost: u64,
}

impl Tally {
    pub(super) fn total(&self) -> u64 {
        self.delivered + self.lost
    }

    pub(super) fn loss(&self) -> f64 {
        self.lost as f64 / self.total().max(1) as f64
    }

    pub(super) fn without(self, part: Self) -> Self {
        Self {
            delivered: self.delivered.saturating_sub(part.delivered),
            lost: self.lost.saturating_sub(part.lost),
        }
    }

    /// Whether chance alone would hardly lose this much, if it loses the fraction `expected`.
    pub(super) fn is_worse_than(&self, expected: f64, packet_size: u64) -> bool {
        let mean = self.total() as f64 / packet_size as f64 * expected;
        self.lost as f64 / packet_size as f64 > mean + 3.0 * mean.sqrt() + 0.5
    }
}

/// The fates of the packets that left in one stretch of time.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Stretch {
    pub(super) from: Instant,
    pub(super) until: Option<Instant>,
    pub(super) bytes: Tally,
}

impl Stretch {
    pub(super) fn starting(from: Instant) -> Self {
        Self { from, ..Self::default() }
    }

    pub(super) fn covers(&self, sent_at: Instant) -> bool {
        sent_at >= self.from && self.until.is_none_or(|until| sent_at < until)
    }

    pub(super) fn on_delivered(&mut self, sent_at: Instant, bytes: u64) {
        self.bytes.delivered += if self.covers(sent_at) { bytes } else { 0 };
    }

    pub(super) fn on_lost(&mut self, sent_at: Instant, bytes: u64) {
        self.bytes.lost += if self.covers(sent_at) { bytes } else { 0 };
    }

    pub(super) fn on_found(&mut self, bytes: u64) {
        self.bytes.lost = self.bytes.lost.saturating_sub(bytes);
    }
}

/// One round trip's totals.
#[derive(Clone, Debug, Default)]
pub(super) struct Round {
    pub(super) bytes: Tally,
    rtt_sum_nanos: u64,
    rtt_samples: u64,
    rate_sum: u64,
    rate_samples: u64,
}

impl Round {
    pub(super) fn mean_rtt(&self) -> Option<Duration> {
        self.rtt_sum_nanos.checked_div(self.rtt_samples).map(Duration::from_nanos)
    }
}

#[derive(Clone, Debug, Default)]
pub(super) struct Model {
    pub(super) packet_size: u64,
    rate: RecentMax<RATE_ROUNDS>,
    present_rate: u64,
    /// By what part the rate changes from one round trip to the next, while the link is kept busy.
    variation: f64,
    /// By what part of the lowest round trip one sample falls below the last, on average.
    jitter: f64,
    latest_rtt: Duration,
    /// Whether a round has ended since the rate was last sampled at full effort.
    rate_round_is_due: bool,
    /// The lowest mean of a round trip since it was last measured. Unlike the lowest sample it
    /// includes the path's jitter, and any queue that others keep.
    base_rtt: Option<Duration>,
    /// What acknowledgements spend queued. No other delay here includes it.
    return_queue: Duration,
    pub(super) base_seen_at: Instant,
    pub(super) queue: QueueSense,
    sampled_at: Instant,
    pub(super) round: Round,
    pub(super) last_round: Round,
    flight: RecentMax<STANDING_ROUNDS>,
    excess: RecentMax<RATE_ROUNDS>,
    burst_started_at: Instant,
    burst_bytes: u64,
}

impl Model {
    pub(super) fn new(packet_size: u64) -> Self {
        Self { packet_size, ..Self::default() }
    }

    pub(super) fn rate(&self) -> u64 {
        self.rate.max
    }

    /// Replaces all that was known of the rate.
    pub(super) fn set_rate(&mut self, rate: u64) {
        (self.rate, self.excess, self.present_rate) =
            (RecentMax::default(), RecentMax::default(), rate);
        (self.round.rate_sum, self.round.rate_samples) = (0, 0);
        self.rate.record(rate);
    }

    /// The rate is to be at least this, whatever has been delivered.
    pub(super) fn claim_rate(&mut self, rate: u64) {
        self.rate.record(rate);
    }

    /// The path has slowed, or others have taken part of it.
    pub(super) fn forget_old_rates(&mut self) {
        self.rate.keep_only(2);
    }

    pub(super) fn base_rtt(&self) -> Option<Duration> {
        self.base_rtt
    }

    /// Whether `rtt` has half a round trip of queue in it.
    pub(super) fn is_long(&self, rtt: Option<Duration>) -> bool {
        rtt.zip(self.base_rtt).is_some_and(|(rtt, base)| rtt > base + base / 2)
    }

    /// Whether the base takes in a queue that a rival keeps.
    pub(super) fn is_base_raised(&self, ack: &AckEvent) -> bool {
        self.base_rtt.is_some_and(|base| base > ack.min_rtt + ack.min_rtt / 4 + GRANULARITY)
    }

    /// The mean rate of the last round trip that was sent at full effort.
    pub(super) fn present_rate(&self) -> u64 {
        self.present_rate
    }

    pub(super) fn is_unsteady(&self) -> bool {
        self.variation > UNSTEADY
    }

    /// Whether the link's own rate comes and goes, as a cellular one's does. Rivals make a flow's rate
    /// unsteady too, but they move the round trip smoothly.
    pub(super) fn is_fading(&self) -> bool {
        self.is_unsteady() && self.jitter > JITTERY
    }

    /// The pipe at the mean rate of the last round trip.
    pub(super) fn present_pipe(&self) -> u64 {
        bytes_in(self.present_rate, self.pipe_rtt())
    }

    /// The bandwidth-delay product.
    pub(super) fn pipe(&self) -> u64 {
        bytes_in(self.rate(), self.pipe_rtt())
    }

    /// Data stays in flight for this long with no queue ahead of it.
    fn pipe_rtt(&self) -> Duration {
        self.base_rtt.map_or(Duration::ZERO, |base| base + self.return_queue)
    }

    pub(super) fn time_for_packets(&self, packets: u64) -> Duration {
        Duration::from_secs_f64((packets * self.packet_size) as f64 / self.rate().max(1) as f64)
    }

    /// The most that has lately been in flight.
    pub(super) fn peak_flight(&self) -> u64 {
        self.flight.max
    }

    /// The most bytes lately acknowledged in a burst, beyond what the rate explains.
    pub(super) fn bunching(&self) -> u64 {
        self.excess.max
    }

    pub(super) fn on_ack(&mut self, ack: &AckEvent, app_limited: bool, window: u64) {
        self.round.bytes.delivered += ack.bytes;
        self.return_queue = ack.smoothed_return_queue;
        self.flight.record(ack.in_flight + ack.bytes);
        if let Some(sample) = ack.forward_rtt() {
            self.round.rtt_sum_nanos = self.round.rtt_sum_nanos.saturating_add(nanos(sample));
            self.round.rtt_samples += 1;
            self.queue.on_sample(sample, ack.now - self.sampled_at);
            self.sampled_at = ack.now;
        }
        if let Some(rtt) = ack.rtt.filter(|_| !ack.short_path) {
            let fall = std::mem::replace(&mut self.latest_rtt, rtt).saturating_sub(rtt);
            let step = fall.div_duration_f64(ack.min_rtt).min(LARGEST_JITTER_STEP);
            self.jitter += (step - self.jitter) / JITTER_SAMPLES;
        }
        // A sender that was short of data says nothing against the old rate, so that does not age.
        if let Some(sample) = ack.delivery_rate.filter(|&rate| !app_limited || rate > self.rate()) {
            if std::mem::take(&mut self.rate_round_is_due) {
                self.rate.next_round();
            }
            self.rate.record(sample);
            self.round.rate_sum = self.round.rate_sum.saturating_add(sample);
            self.round.rate_samples += 1;
        }
        if ack.round_ended {
            self.end_round(ack.now);
        }
        self.measure_bunching(ack, window);
    }

    fn end_round(&mut self, now: Instant) {
        self.last_round = std::mem::take(&mut self.round);
        let Round { rate_sum, rate_samples, .. } = self.last_round;
        if let Some(rate) = rate_sum.checked_div(rate_samples) {
            let before = std::mem::replace(&mut self.present_rate, rate);
            if self.queue.has_stood_a_round() {
                // Only falls count, doubled, since this flow's own probes cause rises.
                let fall = before.saturating_sub(rate) as f64 / before.max(1) as f64;
                self.variation += (2.0 * fall - self.variation) / VARIATION_ROUNDS;
            } else {
                self.variation *= VARIATION_DECAY;
            }
        }
        if let Some(mean) = self.last_round.mean_rtt() {
            let seen_at = if self.queue.shows_queue(mean) { self.base_seen_at } else { now };
            match self.base_rtt {
                Some(base) => self.set_base_rtt(seen_at, base.min(mean)),
                None => self.set_base_rtt(now, mean),
            }
        }
        self.queue.on_round_ended();
        self.flight.next_round();
        self.excess.next_round();
        self.rate_round_is_due = true;
    }

    pub(super) fn raise_base_rtt(&mut self, now: Instant, rtt: Duration) {
        self.set_base_rtt(now, rtt);
        self.queue.rebase(rtt);
    }

    fn set_base_rtt(&mut self, seen_at: Instant, rtt: Duration) {
        (self.base_rtt, self.base_seen_at) = (Some(rtt), seen_at);
    }

    fn measure_bunching(&mut self, ack: &AckEvent, window: u64) {
        let mut expected = bytes_in(self.rate(), ack.now - self.burst_started_at);
        if self.burst_bytes <= expected {
            (self.burst_started_at, self.burst_bytes, expected) = (ack.now, 0, 0);
        }
        self.burst_bytes += ack.bytes;
        // On a near path, a burst that takes the whole window is a host's pause, and shows only
        // that bursts are at least that large.
        let is_cut_short = ack.in_flight == 0 && ack.window_limited && ack.min_rtt < GRANULARITY;
        self.excess.record((self.burst_bytes - expected).min(window) << u32::from(is_cut_short));
    }
}
