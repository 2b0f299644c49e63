//! Round-trip time, after Jacobson and Karels (RFC 6298; RFC 9002 §5).

use std::time::Duration;

use crate::Instant;
use crate::time::{GRANULARITY, HOST_DELAY, MAX_ACK_DELAY, nanos};

pub(crate) const INITIAL_RTT: Duration = Duration::from_millis(100);
/// The minimum covers between one and two of these, so that it follows a change of route.
const MIN_PERIOD: Duration = Duration::from_secs(10);
/// Below this a round trip is shorter than a timer or a scheduler can resolve.
const SHORT_PATH: Duration = Duration::from_micros(250);
/// A packet that is answered this late lost its first acknowledgement in an outage. Were that time
/// counted, the timers would then sleep for as long again.
const LONG_HOLD: Duration = Duration::from_millis(200);

/// Spans are in nanoseconds: this is read for every packet, and `Duration` is slow to work with.
#[derive(Clone, Debug)]
pub(crate) struct RttEstimator {
    latest: u64,
    smoothed: u64,
    deviation: u64,
    /// Of this period and the last.
    min: u64,
    min_this_period: u64,
    period_start: Instant,
    sampled_at: Option<Instant>,
}

impl RttEstimator {
    pub(crate) fn new(guess: Duration) -> Self {
        let guess = nanos(guess);
        Self {
            latest: guess,
            smoothed: guess,
            deviation: guess / 2,
            min: guess,
            min_this_period: guess,
            period_start: Instant::ZERO,
            sampled_at: None,
        }
    }

    /// This estimate as another connection's guess. It needs less of a margin than a blind one.
    pub(crate) fn remembered(&self) -> Self {
        Self {
            deviation: self
                .deviation
                .min(self.smoothed.saturating_sub(self.min))
                .max(self.smoothed / 8),
            ..Self::new(self.smoothed())
        }
    }

    /// Whether the route that this describes could have given `sample`, as RFC 9959 asks.
    pub(crate) fn could_give(&self, sample: Duration) -> bool {
        let is_shorter = sample + HOST_DELAY < self.min() / 2;
        let is_longer = sample > (self.smoothed() + HOST_DELAY) * 4;
        !(is_shorter || is_longer)
    }

    /// Takes a sample, and returns it less what it `waited` in this host, and less the peer's
    /// `ack_delay` where that is believable.
    #[inline]
    pub(crate) fn update(
        &mut self,
        now: Instant,
        sample: Duration,
        (ack_delay, waited): (Duration, Duration),
    ) -> Duration {
        let is_believed: bool =
            self.sampled_at.is_none() || (LONG_HOLD..sample).contains(&ack_delay);
        let most: Duration = if is_believed { ack_delay } else { MAX_ACK_DELAY + HOST_DELAY };
        let (sample, delay) = (nanos(sample), nanos(ack_delay.min(most) + waited));
        // The first sample has nothing to be checked against, so any delay shorter than it stands.
        let floor = match self.sampled_at {
            Some(_) => self.min,
            None if delay < sample => 1,
            None => sample,
        };
        let adjusted = sample.saturating_sub(delay).max(floor.min(sample));
        if self.sampled_at.is_none() {
            *self = Self { period_start: now, ..Self::new(Duration::from_nanos(adjusted)) };
        }
        if now.nanos_since(self.period_start) >= nanos(MIN_PERIOD) {
            self.min = std::mem::replace(&mut self.min_this_period, adjusted);
            self.period_start = now;
        }
        self.min_this_period = self.min_this_period.min(adjusted);
        self.min = self.min.min(adjusted);
        if self.sampled_at.replace(now).is_some() {
            self.deviation = (self.deviation * 3 + self.smoothed.abs_diff(adjusted)) / 4;
            self.smoothed = (self.smoothed * 7 + adjusted) / 8;
        }
        self.latest = adjusted;
        self.latest()
    }

    #[inline]
    pub(crate) fn latest(&self) -> Duration {
        Duration::from_nanos(self.latest)
    }

    #[inline]
    pub(crate) fn smoothed(&self) -> Duration {
        Duration::from_nanos(self.smoothed)
    }

    #[inline]
    pub(crate) fn min(&self) -> Duration {
        Duration::from_nanos(self.min)
    }

    pub(crate) fn sampled_at(&self) -> Option<Instant> {
        self.sampled_at
    }

    #[inline]
    pub(crate) fn is_short_path(&self) -> bool {
        self.min < nanos(SHORT_PATH)
    }

    /// Whether the round trip may be no more than the hosts' own delay.
    #[inline]
    pub(crate) fn is_near(&self) -> bool {
        self.min < nanos(HOST_DELAY)
    }

    /// How long an acknowledgement that is not delayed can take.
    pub(crate) fn timeout(&self) -> Duration {
        Duration::from_nanos(self.timeout_nanos())
    }

    /// The margin has a floor because many samples a round trip drive the deviation to nothing.
    #[inline]
    pub(crate) fn timeout_nanos(&self) -> u64 {
        self.smoothed + (self.deviation * 4).max(self.smoothed / 8).max(nanos(GRANULARITY) * 2)
    }
}
