//! The timer that fires when acknowledgements stop (RFC 9002 §6.2).

use std::time::Duration;

use crate::Instant;
use crate::signals::RttEstimator;
use crate::time::{HOST_DELAY, MAX_ACK_DELAY, nanos};

/// Backoff stops here, so that data flows soon after an outage ends.
const MAX_BACKOFF: Duration = Duration::from_secs(1);
/// A shorter silence is more often a late wake-up than a collapse of the path.
pub(super) const MIN_TIMEOUT: Duration = Duration::from_millis(200);

/// `first`, doubled `times` times but not past `longest`.
pub(crate) fn backed_off(first: Duration, times: u32, longest: Duration) -> Duration {
    first.saturating_mul(1 << times.min(24)).min(longest.max(first))
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Expiry {
    /// The last packets, or their acknowledgement, may be lost. It is no sign of congestion.
    TailProbe,
    /// A probe went unanswered too.
    Repeat,
    /// A repeat after a silence long enough to count as a retransmission timeout.
    Timeout,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct ProbeTimer {
    last_sent_at: Instant,
    ack_may_be_delayed: bool,
    expiries: u32,
    /// The silence that led to the last expiry.
    waited: Duration,
    /// No repeat is due before this.
    pub(crate) rests_until: Instant,
    /// Since when packets have been in flight with none acknowledged.
    unanswered_since: Option<Instant>,
}

impl ProbeTimer {
    pub(crate) fn on_sent(&mut self, now: Instant, ack_now: bool) {
        self.last_sent_at = now;
        self.ack_may_be_delayed = !ack_now;
        self.unanswered_since.get_or_insert(now);
    }

    pub(crate) fn on_answer(&mut self, now: Instant, more_in_flight: bool) {
        (self.expiries, self.rests_until) = (0, Instant::ZERO);
        self.unanswered_since = more_in_flight.then_some(now);
    }

    pub(crate) fn unanswered_since(&self) -> Option<Instant> {
        self.unanswered_since
    }

    pub(crate) fn allows_for_delay(&self) -> bool {
        self.ack_may_be_delayed
    }

    pub(crate) fn last_sent_at(&self) -> Instant {
        self.last_sent_at
    }

    pub(crate) fn waited(&self) -> Duration {
        self.waited.min(MAX_BACKOFF)
    }

    pub(crate) fn expiries(&self) -> u32 {
        self.expiries
    }

    #[inline]
    pub(crate) fn deadline(&self, rtt: &RttEstimator) -> Option<Instant> {
        let start = self.last_sent_at.max(self.unanswered_since?);
        // A delayed acknowledgement waits for the peer's timer, which may be late on the steadiest path.
        let first: u64 = match self.ack_may_be_delayed {
            true => {
                rtt.timeout_nanos().max(nanos(rtt.smoothed() + HOST_DELAY)) + nanos(MAX_ACK_DELAY)
            }
            false => rtt.timeout_nanos(),
        };
        Some(match self.expiries {
            0 => start.plus_nanos(first),
            times => (start + backed_off(Duration::from_nanos(first), times, MAX_BACKOFF))
                .max(self.rests_until),
        })
    }

    pub(crate) fn expire(&mut self, now: Instant) -> Expiry {
        self.expiries = self.expiries.saturating_add(1);
        self.waited = now - std::mem::replace(&mut self.last_sent_at, now);
        let silence = now - self.unanswered_since.unwrap_or(now);
        if self.expiries == 1 {
            Expiry::TailProbe
        } else if silence >= MIN_TIMEOUT {
            Expiry::Timeout
        } else {
            Expiry::Repeat
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_probe_allows_for_a_late_timer_only_where_the_peer_may_use_one() {
        let (start, ms) = (Instant::ZERO, Duration::from_millis(1));
        for (rtt_ms, ack_now, wait_ms) in [(1, true, 3), (1, false, 15), (80, false, 100)] {
            let (mut rtt, mut timer) = (RttEstimator::new(ms), ProbeTimer::default());
            (0..50).for_each(|_| _ = rtt.update(start, rtt_ms * ms, Default::default()));
            timer.on_sent(start, ack_now);
            assert_eq!(timer.deadline(&rtt), Some(start + wait_ms * ms));
        }
    }
}
