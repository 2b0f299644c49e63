//! Sending on the memory of a path, before any acknowledgement has borne it out.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use crate::Instant;
use crate::lock::lock;
use crate::signals::Rate;
use crate::time::rate_of;

#[derive(Clone, Copy, Debug)]
pub(super) struct Guess {
    pub(super) rate: u64,
    pub(super) began_at: Instant,
}

/// One for all of a process's paths, since they may all cross one bottleneck. It holds the time by
/// which that would have passed all that has been sent on a guess.
#[derive(Clone, Debug, Default)]
pub(crate) struct GuessBudget(Arc<Mutex<Budget>>);

#[derive(Debug, Default)]
struct Budget {
    spent_until: Instant,
    /// The most that the paths have lately delivered together, and the count towards the next sample.
    peak: Option<Rate>,
    counting_since: Instant,
    delivered: u64,
}

impl GuessBudget {
    pub(super) fn on_delivered(&self, now: Instant, bytes: u64) {
        let budget = &mut *lock(&self.0);
        let elapsed: Duration = now - budget.counting_since;
        if elapsed >= Duration::from_secs(1) {
            let bytes_per_second: u64 = rate_of(budget.delivered, elapsed);
            if budget.peak.is_none_or(|peak| bytes_per_second > peak.aged(now)) {
                budget.peak = Some(Rate { bytes_per_second, is_limit: false, measured_at: now });
            }
            (budget.counting_since, budget.delivered) = (now, 0);
        }
        budget.delivered += bytes;
    }

    /// Counts `bytes` of a guess at `rate`. Returns whether guesses are less than `rtt` ahead of the clock.
    pub(super) fn spend(&self, now: Instant, bytes: u64, rate: u64, rtt: Duration) -> bool {
        let budget = &mut *lock(&self.0);
        let rate: u64 = rate.max(budget.peak.map_or(0, |peak| peak.aged(now)));
        let is_affordable: bool = budget.spent_until - now < rtt;
        if is_affordable {
            budget.spent_until =
                budget.spent_until.max(now) + Duration::from_secs_f64(bytes as f64 / rate as f64);
        }
        is_affordable
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(millis: u64) -> Instant {
        Instant::ZERO + Duration::from_millis(millis)
    }

    /// The packets of 1,000 bytes that a guess of 1 MB/s may send at once, with a round trip of 40 ms.
    fn affordable(budget: &GuessBudget, now: Instant) -> usize {
        let spend = |_: &u32| budget.spend(now, 1000, 1_000_000, Duration::from_millis(40));
        (0..10_000).take_while(spend).count()
    }

    #[test]
    fn it_holds_one_pipe_and_refills_at_the_rate() {
        let budget = GuessBudget::default();
        assert_eq!([0, 0, 10, 1000].map(|time| affordable(&budget, at(time))), [40, 0, 10, 40]);
    }

    #[test]
    fn it_follows_the_most_that_the_paths_have_delivered_together() {
        let budget = GuessBudget::default();
        for (time, bytes) in [(0, 2_000_000), (500, 2_000_000), (1000, 1_000_000), (2000, 0)] {
            budget.on_delivered(at(time), bytes);
        }
        assert_eq!(affordable(&budget, at(2000)), 159);
        budget.on_delivered(at(2500), 8_000_000);
        budget.on_delivered(at(3000), 0);
        assert_eq!(affordable(&budget, at(3000)), 320);
    }
}
