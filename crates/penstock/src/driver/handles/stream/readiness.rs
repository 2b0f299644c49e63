//! A stream's readiness, in tokio's terms.

use std::io;
use std::task::{Context, Poll};

use tokio::io::{Interest, Ready};

use super::StreamHandle;
use crate::driver::handles::waiting;
use crate::driver::port::{Caller, Locked, State, Want};

impl StreamHandle {
    fn ready_now(&self, state: &mut Locked<'_>, interest: Interest) -> Option<Ready> {
        self.catch_up(state);
        let ready = state.readiness(self.id, interest);
        state.stream(self.id).assume(ready, true);
        if ready.is_empty() {
            state.endpoint_mut().push(self.id);
        }
        (!ready.is_empty()).then_some(ready)
    }

    pub(crate) async fn ready(&self, interest: Interest) -> Ready {
        waiting::until(&self.port, Want::Ready(self.id, interest), |state| {
            self.ready_now(state, interest)
        })
        .await
    }

    pub(crate) fn poll_ready(&self, cx: &mut Context<'_>, interest: Interest) -> Poll<Ready> {
        let waits = (Caller::Poll, Want::Ready(self.id, interest));
        waiting::poll(&self.port, cx, waits, |state| self.ready_now(state, interest))
    }

    /// Runs `attempt` if the stream is ready. If that would block, so does the stream, until
    /// something happens to it.
    pub(crate) fn try_io<T>(
        &self,
        interest: Interest,
        attempt: impl FnOnce() -> io::Result<T>,
    ) -> io::Result<T> {
        let look = |state: &State| (state.readiness(self.id, interest), state.arrivals());
        let (ready, arrivals) = look(&self.port.state());
        if ready.is_empty() {
            return Err(io::ErrorKind::WouldBlock.into());
        }
        let result = attempt();
        let mut state = self.port.state();
        if result.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock) {
            match state.arrivals() == arrivals {
                true => state.stream(self.id).clear(ready),
                false => state.stream(self.id).assume(ready, false),
            }
        }
        result
    }
}
