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
