//! Tries an operation, and waits until it is worth trying again.

use std::future::poll_fn;
use std::sync::atomic::{AtomicU64, Ordering};
use std::task::{Context, Poll, ready};

use tokio::task::coop;

use crate::driver::port::{Caller, Locked, Port, Want};

/// Tries `attempt`, within the task's budget, and waits for `want` if it gives nothing.
pub(super) fn poll<T>(
    port: &Port,
    cx: &mut Context<'_>,
    (caller, want): (Caller, Want),
    attempt: impl FnOnce(&mut Locked<'_>) -> Option<T>,
) -> Poll<T> {
    let budget = ready!(coop::poll_proceed(cx));
    let mut state = port.lock();
    let Some(result) = attempt(&mut state) else {
        state.wait(caller, want, cx.waker());
        return Poll::Pending;
    };
    budget.made_progress();
    Poll::Ready(result)
}

/// Repeats `attempt` until it gives something. It is safe to cancel.
pub(super) async fn until<T>(
    port: &Port,
    want: Want,
    mut attempt: impl FnMut(&mut Locked<'_>) -> Option<T>,
) -> T {
    let mut waiter = Waiter::new(port, want);
    poll_fn(|cx| waiter.poll(cx, &mut attempt)).await
}

/// One future's entry among those that wait, given up when the future is dropped.
pub(super) struct Waiter<'a> {
    port: &'a Port,
    want: Want,
    caller: Option<Caller>,
}

impl<'a> Waiter<'a> {
    pub(super) fn new(port: &'a Port, want: Want) -> Self {
        Self { port, want, caller: None }
    }

    pub(super) fn poll<T>(
        &mut self,
        cx: &mut Context<'_>,
        attempt: impl FnOnce(&mut Locked<'_>) -> Option<T>,
    ) -> Poll<T> {
        static FUTURES: AtomicU64 = AtomicU64::new(0);
        let caller =
            self.caller.unwrap_or_else(|| Caller::Future(FUTURES.fetch_add(1, Ordering::Relaxed)));
        let result = poll(self.port, cx, (caller, self.want), attempt);
        if result.is_pending() {
            self.caller = Some(caller);
        }
        result
    }
}

impl Drop for Waiter<'_> {
    fn drop(&mut self) {
        if let Some(caller) = self.caller {
            self.port.state().cancel_wait(caller, self.want);
        }
    }
}
