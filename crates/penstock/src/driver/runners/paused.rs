//! Keeps tokio's paused clock from jumping in the middle of an exchange.
//!
//! An idle runtime jumps a paused clock to its next timer. Kernel TCP's exchanges on loopback are over
//! before that; ours take several steps, so the port's task keeps the runtime busy meanwhile.

use std::time::Duration;

use penstock_proto::Instant;

use crate::driver::port::State;

/// Telling whether the clock is paused takes three readings of it, so that is not done each time.
const CHECK_INTERVAL: Duration = Duration::from_micros(500);
/// The clock is held for this long with no packet from the peer...
const PATIENCE: Duration = Duration::from_millis(200);
/// ...and for this long at a stretch, so that endless traffic cannot stop time.
const LONGEST_HOLD: Duration = Duration::from_secs(5);

pub(super) fn tokio_clock_is_paused() -> bool {
    // A running clock lies between two readings of the real one; a paused one has fallen behind or
    // jumped ahead, and stands still.
    let (before, theirs, after) =
        (std::time::Instant::now(), tokio::time::Instant::now(), std::time::Instant::now());
    !(before..=after).contains(&theirs.into_std()) && theirs == tokio::time::Instant::now()
}

#[derive(Default)]
pub(super) struct ClockHold {
    checked_at: Instant,
    /// When the hold began, when a packet last arrived in it, and the port's count of arrivals then.
    hold: Option<(Instant, Instant, u64)>,
}

impl ClockHold {
    /// Whether the task must stay awake.
    pub(super) fn is_needed(&mut self, now: Instant, state: &mut State) -> bool {
        if state.schedule().clock_is_paused || now - self.checked_at >= CHECK_INTERVAL {
            self.checked_at = now;
            state.schedule().clock_is_paused = tokio_clock_is_paused();
        }
        if !state.schedule().clock_is_paused || !state.endpoint().awaits_answer() {
            self.hold = None;
            return false;
        }
        let (began_at, heard_at, arrivals) = self.hold.get_or_insert((now, now, state.arrivals()));
        if std::mem::replace(arrivals, state.arrivals()) != state.arrivals() {
            *heard_at = now;
        }
        now - *heard_at < PATIENCE && now - *began_at < LONGEST_HOLD
    }
}
