//! What one round trip has shown.

use std::time::Duration;

use crate::Instant;
use crate::time::{GRANULARITY, rate_of};

/// A rate halves for each of these since it was measured.
const HALF_LIFE: Duration = Duration::from_secs(60);
/// A shorter flight may pass as one burst.
const FEWEST_PACKETS: u64 = 8;
/// No link that is worth using loses more than this by chance.
const FLOOD_LOSS: f64 = 0.3;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Sample {
    pub(crate) rtt: Duration,
    /// `rtt` as it would be with no queue on the way back.
    pub(crate) forward: Duration,
    /// The bytes that were in flight when the packet left.
    pub(crate) flight: u64,
    pub(crate) sent_at: Instant,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Rate {
    pub(crate) bytes_per_second: u64,
    /// The path spread the flight out, or kept the sender waiting, so it has no more to give.
    pub(crate) is_limit: bool,
    pub(crate) measured_at: Instant,
}

impl Rate {
    pub(crate) fn aged(&self, now: Instant) -> u64 {
        let half_lives: f64 = (now - self.measured_at).div_duration_f64(HALF_LIFE);
        (self.bytes_per_second as f64 * (-half_lives).exp2()) as u64
    }
}

/// When the first and the latest acknowledgement arrived, and when their packets had left.
#[derive(Clone, Copy, Debug)]
struct Train {
    first: (Instant, Instant),
    last: (Instant, Instant),
    rtts: (Duration, Duration),
    /// Those after the first acknowledgement.
    bytes: u64,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Round {
    /// Jitter and pauses delay some packets, but only a queue delays even the quickest.
    pub(crate) quickest: Option<Sample>,
    /// The sum of the falls from one sample to the next, in seconds, and of their squares.
    falls: (f64, f64),
    latest: Duration,
    /// The latest sample, less what the peer says that it held it for.
    latest_unheld: Duration,
    pub(crate) delivered_bytes: u64,
    delivered: u64,
    pub(super) lost: u64,
    /// The sender had more to send than it was allowed.
    pub(crate) was_limited: bool,
    pub(crate) was_congested: bool,
    train: Option<Train>,
}

impl Round {
    /// The round that follows this one.
    pub(super) fn next(&self) -> Self {
        Self { latest: self.latest, latest_unheld: self.latest_unheld, ..Self::default() }
    }

    #[inline]
    pub(super) fn on_sample(&mut self, sample: Sample, unheld: Duration) {
        if self.quickest.is_none_or(|quickest| sample.forward <= quickest.forward) {
            self.quickest = Some(sample);
        }
        let fall: f64 = self.latest.saturating_sub(sample.forward).as_secs_f64();
        self.falls = (self.falls.0 + fall, self.falls.1 + fall * fall);
        (self.latest, self.latest_unheld) = (sample.forward, unheld);
    }

    /// Jitter makes the samples fall, and a queue that fills does not. Each fall weighs as much as it
    /// is deep, so rare ones show; the deepest alone would favour the flow with the most samples.
    pub(super) fn typical_fall(&self) -> Duration {
        Duration::from_secs_f64(self.falls.1 / self.falls.0.max(f64::MIN_POSITIVE))
    }

    /// The least rate that explains a flight which took `span` more than the shortest round trip.
    pub(super) fn least_rate(&self, span: Duration) -> Option<u64> {
        (self.delivered >= FEWEST_PACKETS)
            .then(|| rate_of(self.delivered_bytes, span.max(GRANULARITY)))
    }

    #[inline]
    pub(super) fn on_delivered(
        &mut self,
        times: (Instant, Instant),
        (bytes, packets): (u64, u64),
        was_limited: bool,
    ) {
        self.delivered_bytes += bytes;
        self.delivered += packets;
        self.was_limited |= was_limited;
        self.train = Some(match self.train {
            None => Train {
                first: times,
                last: times,
                rtts: (self.latest_unheld, self.latest_unheld),
                bytes: 0,
            },
            Some(train) => Train {
                last: times,
                rtts: (train.rtts.0, self.latest_unheld),
                bytes: train.bytes + bytes,
                ..train
            },
        });
    }

    /// Unlike bytes over a round trip, this shows the rate of a flight that did not fill one.
    pub(crate) fn rate(&self) -> Option<Rate> {
        let Train { first, last, rtts, bytes } =
            self.train.filter(|_| self.delivered >= FEWEST_PACKETS)?;
        let (spread, sending) = (rtts.1.saturating_sub(rtts.0), last.1 - first.1);
        let span: Duration = sending + spread;
        (span >= GRANULARITY).then(|| Rate {
            bytes_per_second: rate_of(bytes, span),
            is_limit: spread > sending / 8 + GRANULARITY * 2,
            measured_at: last.0,
        })
    }

    /// Whether the sender was kept busy for most of it.
    pub(crate) fn is_full(&self) -> bool {
        self.was_limited
            && self.train.is_some_and(|train| train.last.1 - train.first.1 >= self.latest / 2)
    }

    /// Whether this round and the one `before` have lost more than chance could, by three deviations.
    pub(super) fn is_flood_after(&self, before: &Self) -> bool {
        let lost = (self.lost + before.lost) as f64;
        let most: f64 = (lost + (self.delivered + before.delivered) as f64) * FLOOD_LOSS;
        lost > most + 3.0 * most.sqrt()
    }
}
