//! Keeps tokio's paused clock from jumping in the middle of an exchange.

use std::time::Duration;

use penstock_proto::{Instant, Owed};

use super::port::Turn;

/// A paused clock is held back for this long after the application's last call...
const HOLD_AFTER_CALL: Duration = Duration::from_millis(200);
/// ...and for this long at a stretch, so that endless traffic cannot stop time.
const LONGEST_HOLD: Duration = Duration::from_secs(5);

#[derive(Default)]
pub(super) struct ClockHold {
    last_call_at: Instant,
    holding_since: Option<Instant>,
}

pub(super) fn tokio_clock_is_paused() -> bool {
    // A running clock lies between two readings of the real one; a paused one has fallen behind or
    // jumped ahead, and stands still.
    let (before, theirs, after) =
        (std::time::Instant::now(), tokio::time::Instant::now(), std::time::Instant::now());
    !(before..=after).contains(&theirs.into_std()) && theirs == tokio::time::Instant::now()
}

impl Turn<'_> {
    /// The application has made a call that a peer will answer.
    pub(super) fn expect_answer(&mut self) {
        if self.task.clock_is_paused {
            self.task.hold.last_call_at = self.now();
            let state = &mut **self;
            state.task.wake(&mut state.woken);
        }
    }

    /// An idle runtime jumps a paused clock to its next timer. Kernel TCP's exchanges on loopback
    /// are over before that; ours take several turns, so the runtime is kept busy meanwhile.
    pub(super) fn holds_paused_clock(&mut self) -> bool {
        if self.intake.arrivals % 64 <= 2 || self.task.clock_is_paused {
            self.task.clock_is_paused =
                self.supervision.is_on_real_clock() && tokio_clock_is_paused();
        }
        if !self.task.clock_is_paused {
            return false;
        }
        let now = self.now();
        let is_waiting = now - self.task.hold.last_call_at < HOLD_AFTER_CALL
            && (self.endpoint.owed() != Owed::Nothing || self.endpoint.is_opening());
        if !is_waiting {
            self.task.hold.holding_since = None;
        }
        is_waiting && now - *self.task.hold.holding_since.get_or_insert(now) < LONGEST_HOLD
    }
}
