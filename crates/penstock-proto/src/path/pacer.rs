//! Spreads packets over time with a token bucket.

use std::time::Duration;

use crate::Instant;
use crate::time::{GRANULARITY, bytes_in};

/// Windows' timers tick every 15.6 ms. A longer delay is a pause of the whole sender.
const COARSEST_TIMER: Duration = Duration::from_millis(20);
/// Two late timers within this time show a coarse clock, where one may be chance.
const LATENESS_MEMORY: Duration = Duration::from_millis(250);

/// The terms of one request to send.
#[derive(Clone, Copy, Debug)]
pub(super) struct Pace {
    pub(super) rate: u64,
    /// Sending waits until this much is allowed, so that batches are worth their system call.
    pub(super) quantum: u64,
    /// The least that the bucket can hold.
    pub(super) burst: u64,
    /// The most that may leave at once, beside what acknowledgements have just made room for.
    pub(super) unclocked: u64,
}

#[derive(Clone, Debug)]
pub(super) struct Pacer {
    tokens: u64,
    /// The part of `tokens` that may be spent at this instant.
    spendable: u64,
    acknowledged: u64,
    filled_at: Instant,
    /// When the last refusal said to ask again, and when such a time was last missed by far.
    due_at: Option<Instant>,
    missed_at: Option<Instant>,
}

impl Pacer {
    pub(super) fn new(now: Instant, first_burst: u64) -> Self {
        let (tokens, spendable) = (first_burst, first_burst);
        Self { tokens, spendable, acknowledged: 0, filled_at: now, due_at: None, missed_at: None }
    }

    /// The bytes that may leave now or, if that is too few, when to ask again.
    pub(super) fn allowance(
        &mut self,
        now: Instant,
        pace: Pace,
        wanted: u64,
    ) -> Result<u64, Instant> {
        let earned = bytes_in(pace.rate, now - self.filled_at);
        let owed = bytes_in(pace.rate, self.lost_to_coarse_timer(now));
        if earned > 0 {
            // A timer fires up to two ticks late, and the bucket must not spill meanwhile.
            let late = bytes_in(pace.rate, GRANULARITY * 2).max(owed);
            let capacity = pace.quantum.saturating_add(late).max(pace.burst);
            self.tokens = self.tokens.saturating_add(earned).min(capacity.max(self.tokens));
            self.spendable = self.spendable.saturating_add(earned).min(pace.unclocked.max(owed));
            self.filled_at = now;
        }
        // Half as much again, so that a train of packets grows until it fills the round trip.
        let clocked = std::mem::take(&mut self.acknowledged).saturating_mul(3) / 2;
        self.spendable = self.spendable.max(clocked).min(self.tokens);
        let missing = pace.quantum.min(wanted).saturating_sub(self.spendable);
        if missing == 0 {
            return Ok(self.spendable);
        }
        let wait = Duration::from_secs_f64((missing + 1) as f64 / pace.rate.max(1) as f64);
        Err(*self.due_at.insert(now + wait + Duration::from_nanos(1)))
    }

    /// Something else holds the sender back, so its next request says nothing about the timer.
    #[inline]
    pub(super) fn on_other_limit(&mut self) {
        self.due_at = None;
    }

    /// If this were not made up, the controller would measure a lower rate, pace at that, and so on down.
    fn lost_to_coarse_timer(&mut self, now: Instant) -> Duration {
        let overdue: Duration = self.due_at.take().map_or(Duration::ZERO, |due_at| now - due_at);
        let is_habit = (GRANULARITY * 3..COARSEST_TIMER).contains(&overdue)
            && self.missed_at.replace(now).is_some_and(|last| now - last < LATENESS_MEMORY);
        if is_habit { overdue } else { Duration::ZERO }
    }

    #[inline]
    pub(super) fn on_acknowledged(&mut self, bytes: u64) {
        self.acknowledged = self.acknowledged.saturating_add(bytes);
    }

    pub(super) fn on_sent(&mut self, bytes: u64) {
        self.tokens = self.tokens.saturating_sub(bytes);
        self.spendable = self.spendable.saturating_sub(bytes);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(millis: u64) -> Instant {
        Instant::ZERO + Duration::from_millis(millis)
    }

    /// It earns 1,000 bytes a millisecond.
    const PACE: Pace = Pace { rate: 1_000_000, quantum: 1000, burst: 0, unclocked: u64::MAX };

    fn drain(pacer: &mut Pacer, millis: u64, pace: Pace) -> u64 {
        let bytes: u64 = pacer.allowance(at(millis), pace, u64::MAX).unwrap();
        pacer.on_sent(bytes);
        bytes
    }

    #[test]
    fn it_says_when_a_quantum_or_what_is_wanted_will_be_there() {
        let mut pacer = Pacer::new(at(0), 5000);
        assert_eq!(drain(&mut pacer, 0, PACE), 5000);
        for (wanted, micros) in [(5000, 1001), (300, 301)] {
            let wait: Duration = pacer.allowance(at(0), PACE, wanted).unwrap_err() - at(0);
            assert_eq!(wait, Duration::from_micros(micros) + Duration::from_nanos(1));
        }
        assert_eq!(drain(&mut pacer, 1, PACE), 1000);
    }

    #[test]
    fn it_saves_for_a_late_timer_or_a_burst_and_no_more() {
        let mut pacer = Pacer::new(at(0), 0);
        assert_eq!(drain(&mut pacer, 100, PACE), 3000);
        assert_eq!(drain(&mut pacer, 200, Pace { burst: 12_000, ..PACE }), 12_000);
    }

    #[test]
    fn acknowledgements_let_out_what_a_shallow_queue_holds_back() {
        let (mut pacer, pace) =
            (Pacer::new(at(0), 0), Pace { burst: 12_000, unclocked: 2000, ..PACE });
        assert_eq!(drain(&mut pacer, 100, pace), 2000);
        pacer.on_acknowledged(4000);
        assert_eq!(drain(&mut pacer, 100, pace), 6000);
    }

    #[test]
    fn a_timer_that_is_late_by_habit_is_made_up_for() {
        let after_two = |late: u64, apart: u64, is_timer_to_blame: bool| {
            let mut pacer = Pacer::new(at(0), 0);
            [0, apart].map(|start| {
                pacer.allowance(at(start), PACE, 0).unwrap();
                pacer.on_sent(u64::MAX);
                pacer.allowance(at(start), PACE, 1000).unwrap_err();
                if !is_timer_to_blame {
                    pacer.on_other_limit();
                }
                drain(&mut pacer, start + late, PACE) / 100
            })
        };
        assert_eq!(after_two(15, 100, true), [30, 149]);
        for (late, apart, is_timer_to_blame) in [(15, 250, true), (30, 100, true), (15, 100, false)]
        {
            assert_eq!(after_two(late, apart, is_timer_to_blame), [30, 30]);
        }
    }
}
