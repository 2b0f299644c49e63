//! The application's hold on one stream.

mod readiness;
mod reading;
mod writing;

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use penstock_proto::{Block, Dial, StreamId, StreamOptions, StreamStats};
use tokio::io::{Interest, Ready};
use tokio::task::coop;

use super::waiting;
use crate::driver::host::Host;
use crate::driver::port::{
    Caller, Contest, Locked, Port, State, StreamSettings, Want, Watch, in_family, reachable_form,
};
use crate::error::to_io;

/// A task that moves this much without having to wait gives way to others.
const BYTES_BEFORE_YIELDING: u32 = 1 << 20;

/// Dropping it closes the stream as closing a TCP socket would.
pub(crate) struct StreamHandle {
    port: Arc<Port>,
    id: StreamId,
    /// The family that the user named, which may not be the socket's.
    shows_ipv4: bool,
    is_dialled: bool,
    /// Where the stream may move to another socket once it is dropped.
    host: Option<Host>,
}

impl StreamHandle {
    pub(super) fn accepted(
        port: &Arc<Port>,
        state: &mut State,
        id: StreamId,
        shows_ipv4: bool,
    ) -> Self {
        state.add_stream(id, false);
        // As tokio does for a stream that it has accepted.
        state.stream(id).assume(Ready::READABLE | Ready::WRITABLE, true);
        Self { port: port.clone(), id, shows_ipv4, is_dialled: false, host: None }
    }

    pub(super) fn dial(
        port: &Arc<Port>,
        state: &mut Locked<'_>,
        remote: SocketAddr,
        dial: Dial,
        contest: Option<&Arc<Contest>>,
    ) -> io::Result<Self> {
        state.check()?;
        let target = reachable_form(remote, state.local_addr())?;
        if remote.port() == 0 {
            return Err(io::Error::new(
                ErrorKind::ConnectionRefused,
                "connection refused: nothing listens on port 0",
            ));
        }
        let id = state.endpoint_mut().connect(port.now(), target, dial).map_err(to_io)?;
        state.add_stream(id, dial == Dial::Rendezvous);
        contest.into_iter().for_each(|contest| state.enter(id, contest.clone()));
        // An early request waits for the end of the task's turn, so that it leaves with the data.
        if state.endpoint().is_open(id) {
            state.send_later();
        }
        Ok(Self {
            port: port.clone(),
            id,
            shows_ipv4: remote.is_ipv4(),
            is_dialled: true,
            host: None,
        })
    }

    pub(super) fn allow_moving_within(&mut self, host: Host) {
        self.host = Some(host);
    }

    pub(super) async fn opened(self) -> io::Result<Self> {
        /// An attempt that is given up as its reply arrives must not open, and then end cleanly.
        struct AbortOnDrop<'a>(&'a StreamHandle);

        impl Drop for AbortOnDrop<'_> {
            fn drop(&mut self) {
                self.0.port.lock().endpoint_mut().abort(self.0.id);
            }
        }

        let (id, guard) = (self.id, AbortOnDrop(&self));
        let outcome = waiting::until(&self.port, Want::Open(id), |state| {
            if state.endpoint().is_open(id) && state.has_won(id) {
                state.send_later();
                return Some(Ok(()));
            }
            state.endpoint().error(id).map(|error| Err(state.explain(id, error)))
        });
        let outcome: io::Result<()> = outcome.await;
        std::mem::forget(guard);
        outcome.map(|()| self)
    }

    /// Polls a read or a write, which gives how many bytes it moved.
    ///
    /// Only small ones spend the task's budget. Ours move less at a time than the kernel's, and a task
    /// that runs out inside another executor's `block_on` never gets more. Large ones yield by bytes.
    fn poll_transfer(
        &self,
        cx: &mut Context<'_>,
        interest: Interest,
        attempt: impl FnOnce(&mut Locked<'_>) -> Option<io::Result<usize>>,
    ) -> Poll<io::Result<usize>> {
        let budget = ready!(coop::poll_proceed(cx));
        let mut state = self.port.lock();
        let moved = std::mem::take(&mut state.stream(self.id).history.moved);
        if moved >= BYTES_BEFORE_YIELDING && !state.is_closed() {
            state.schedule().add_yielded(cx.waker());
            return Poll::Pending;
        }
        let Some(result) = attempt(&mut state) else {
            state.wait(Caller::Poll, Want::Ready(self.id, interest), cx.waker());
            return Poll::Pending;
        };
        match result {
            Ok(len) if len >= Block::WORTHWHILE => {
                state.stream(self.id).history.moved =
                    moved.saturating_add(len.try_into().unwrap_or(u32::MAX));
            }
            _ => budget.made_progress(),
        }
        Poll::Ready(result)
    }

    /// Only a client's streams lapse, so a server's calls are spared the look at the clock.
    #[inline]
    fn catch_up(&self, state: &mut Locked<'_>) {
        if self.is_dialled {
            state.catch_up();
        }
    }

    pub(crate) fn watch(&self, watch: Watch) {
        self.port.state().watch(self.id, watch);
    }

    pub(super) fn id(&self) -> StreamId {
        self.id
    }

    pub(crate) fn local_addr(&self) -> SocketAddr {
        in_family(self.port.state().local_addr_of(self.id), self.shows_ipv4)
    }

    pub(crate) fn peer_addr(&self) -> SocketAddr {
        in_family(self.port.state().endpoint().route(self.id).remote, self.shows_ipv4)
    }

    pub(crate) fn stats(&self) -> StreamStats {
        self.port.state().endpoint().stream_stats(self.id)
    }

    pub(crate) fn options(&self) -> StreamOptions {
        self.port.state().endpoint().options(self.id)
    }

    pub(crate) fn change_options(&self, change: impl FnOnce(&mut StreamOptions)) {
        let mut state = self.port.lock();
        let mut options = state.endpoint().options(self.id);
        change(&mut options);
        // Setting an option usually comes just before the first write.
        if state.endpoint().unsent(self.id) == 0 {
            state.send_later();
        }
        state.endpoint_mut().set_options(self.id, options);
    }

    pub(crate) fn settings(&self) -> StreamSettings {
        self.port.state().stream(self.id).settings
    }

    pub(crate) fn change_settings(&self, change: impl FnOnce(&mut StreamSettings)) {
        change(&mut self.port.state().stream(self.id).settings);
    }

    pub(crate) fn ttl(&self) -> io::Result<u32> {
        effective_ttl(&self.port, self.settings().ttl)
    }

    pub(crate) fn has_failed(&self) -> bool {
        self.port.state().endpoint().error(self.id).is_some()
    }

    #[cfg(feature = "rustls-0_23")]
    pub(crate) fn is_in_doubt(&self) -> bool {
        self.port.state().endpoint().is_in_doubt(self.id)
    }

    pub(crate) fn take_error(&self) -> Option<io::Error> {
        let mut state = self.port.lock();
        self.catch_up(&mut state);
        let error =
            state.endpoint().error(self.id).filter(|_| !state.stream(self.id).error_was_taken())?;
        state.stream(self.id).take_error();
        Some(state.explain(self.id, error))
    }

    pub(crate) fn flush_ack(&self) {
        self.port.lock().endpoint_mut().flush_ack(self.id);
    }

    /// Blocks the thread until the peer has everything, or for `limit`. The background thread does the work.
    fn linger(&self, limit: Duration) {
        self.shutdown();
        self.port.lock().endpoint_mut().request_ack(self.id);
        let began = std::time::Instant::now();
        while began.elapsed() < limit
            && !self.port.state().is_satisfied(Want::Acknowledged(self.id))
        {
            std::thread::sleep(Duration::from_millis(1));
        }
    }
}

pub(super) fn effective_ttl(port: &Port, own: Option<u8>) -> io::Result<u32> {
    const USUAL: u32 = 64;
    let of_socket = || port.socket().with(|socket| socket.usual_ttl()).flatten();
    own.map(|ttl| Ok(ttl.into())).or_else(of_socket).unwrap_or(Ok(USUAL))
}

impl Drop for StreamHandle {
    fn drop(&mut self) {
        let (id, mut state) = (self.id, self.port.lock());
        let settings = state.stream(id).settings;
        if settings.linger == Some(Duration::ZERO) || state.endpoint().unread(id) > 0 {
            // The kernel would have sent this already.
            state.endpoint_mut().push(id);
            state.flush();
            state.endpoint_mut().abort(id);
        } else if let Some(limit) = settings.linger.filter(|_| state.schedule().is_on_real_clock())
        {
            state.unlocked(|| self.linger(limit));
        }
        // A client's bare close waits for the end of its task's turn, which often opens the next stream.
        if self.is_dialled && state.is_owned() && state.endpoint().is_acknowledged(id) {
            state.send_later();
        }
        let has_unsent = state.endpoint().unsent(id) > 0 && state.endpoint().error(id).is_none();
        state.endpoint_mut().release(id);
        let old = state.stream(id).release();
        // A waker's own drop may run anything, so it comes after the lock's release.
        drop(state);
        drop(old);
        if let Some(host) = self.host.as_ref().filter(|_| has_unsent && settings.ttl.is_none()) {
            host.limit_orphans(&self.port, id);
        }
    }
}
