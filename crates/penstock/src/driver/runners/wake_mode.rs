//! What prompts the reading of a port's socket.

use std::time::Duration;

use penstock_proto::Instant;

use crate::driver::port::State;

/// A caller that takes longer between two yields does other work, and leaves the socket unread meanwhile.
const LONGEST_SLICE: Duration = Duration::from_millis(2);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum WakeMode {
    /// Each packet wakes the port's task.
    Reactor,
    /// An alarm does the reading, as a network card holds back its interrupts. On a link that is slower
    /// than the CPU, wake-ups are most of the cost.
    Alarm,
    /// A caller that never has to wait receives for itself, and each packet would wake an idle worker
    /// for nothing. The port always counts as having work. So the caller's next call wakes the port's
    /// task, which runs once the caller's own task stops, and chooses again.
    Caller,
}

impl WakeMode {
    /// `resumed_at` is when the task last let callers go on that had yielded.
    pub(super) fn choose(now: Instant, state: &mut State, resumed_at: Instant) -> Self {
        let has_caller: bool = state.schedule().has_yielded() && now - resumed_at < LONGEST_SLICE;
        if has_caller && state.endpoint().connections() == 1 && state.may_leave_reactor() {
            Self::Caller
        } else if state.is_read_on_alarm() {
            Self::Alarm
        } else {
            Self::Reactor
        }
    }
}
