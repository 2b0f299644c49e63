//! Serves a port from the reactor's own wake-up, without a detour through the port's task.
//!
//! The detour costs a small exchange a task switch. If the reader is the future given to
//! `block_on`, it costs a further turn of the reactor too.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Weak};
use std::task::{Wake, Waker};

use super::port::Port;

/// tokio calls wakers with none of its locks held, so this one may poll the socket's readiness.
pub(super) struct Doorbell {
    port: Weak<Port>,
    task: Waker,
}

impl Doorbell {
    pub(super) fn waker(port: &Arc<Port>, task: &Waker) -> Waker {
        Arc::new(Self { port: Arc::downgrade(port), task: task.clone() }).into()
    }

    /// Returns whether that left nothing for the task.
    #[inline(always)]
    fn answer(&self) -> bool {
        let Some(port) = self.port.upgrade() else { return true };
        port.try_turn().is_some_and(|mut turn| turn.serve(&self.task).is_pending())
    }
}

impl Wake for Doorbell {
    fn wake(self: Arc<Self>) {
        // A user's callback that panics has failed the port. It must not unwind into the reactor.
        if !catch_unwind(AssertUnwindSafe(|| self.answer())).unwrap_or(false) {
            self.task.wake_by_ref();
        }
    }
}
