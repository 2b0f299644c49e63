//! Takes a socket off the reactor while a caller that never has to wait is receiving for itself.
//!
//! Left there, each packet would wake an idle worker for nothing, which costs a download on two cores
//! a fifth of its speed. Meanwhile the port always counts as having work. So the caller's next call wakes
//! the port's task, which runs once the caller's own task stops, and puts the socket back.

use std::time::Duration;

use penstock_proto::Instant;

use crate::driver::port::Port;

/// A caller that takes longer between two yields does other work, and leaves the socket unread meanwhile.
const LONGEST_SLICE: Duration = Duration::from_millis(2);

#[derive(Default)]
pub(super) struct Polling {
    is_on: bool,
    resumed_at: Option<Instant>,
}

impl Polling {
    pub(super) fn is_on(&self) -> bool {
        self.is_on
    }

    /// Call at each step of the port's task, which `is_resuming` the callers that have yielded.
    pub(super) fn update(&mut self, port: &Port, is_resuming: bool) {
        if !is_resuming && !self.is_on {
            return;
        }
        let (now, mut state) = (port.now(), port.state());
        let has_caller = state.schedule().has_yielded();
        self.is_on = has_caller
            && self.resumed_at.is_some_and(|at| now - at < LONGEST_SLICE)
            && state.endpoint().connections() == 1
            && state.datagrams().is_none()
            && state.schedule().is_on_real_clock()
            && !state.schedule().clock_is_paused;
        if is_resuming && has_caller {
            self.resumed_at = Some(now);
        }
    }
}
