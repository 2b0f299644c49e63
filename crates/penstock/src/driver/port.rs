//! One socket and its endpoint, and the turn of work that every party ends in the same way.

use std::io;
use std::net::SocketAddr;
use std::ops::{Deref, DerefMut};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::task::Waker;

use penstock_proto::{Endpoint, Instant, Settings, StreamId, StreamStats};

use super::binding::Presets;
use super::checks::Checks;
use super::datagrams::DatagramQueue;
use super::latch::{Held, Latch};
use super::receiving::Intake;
use super::registry::RegistryKey;
use super::sending::Outlet;
use super::siblings::{SocketKind, Stray};
use super::stream::StreamEntry;
use super::task::TaskLink;
use super::tending::Supervision;
use super::waiting::{Waiters, Woken};
use crate::error::{duplicate, to_io};
use crate::observe::Observer;
use crate::seam::{Host, Socket};

pub(crate) struct Port {
    pub(super) host: Host,
    key: RegistryKey,
    state: Latch<PortState>,
}

pub(super) struct PortState {
    pub(super) endpoint: Endpoint,
    /// `None` once the port has closed.
    pub(super) socket: Option<Box<dyn Socket>>,
    pub(super) local_addr: SocketAddr,
    /// Why the port closed while it was still in use.
    pub(super) failure: Option<io::Error>,
    /// Indexed by [`StreamId::index`].
    pub(super) streams: Vec<StreamEntry>,
    /// The one stream of a connected socket, which all its errors are about.
    pub(super) sole_stream: Option<StreamId>,
    /// Whether a listener, an endpoint or a bound socket holds the port.
    pub(super) is_owned: bool,
    pub(super) times_reoccupied: u32,
    pub(super) kind: SocketKind,
    /// Whether the OS may give this socket packets that are for another on the same port.
    pub(super) has_siblings: bool,
    pub(super) presets: Presets,
    pub(super) datagrams: Option<DatagramQueue>,
    pub(super) datagrams_dropped: u64,
    pub(super) observer: Option<Observer>,
    pub(super) waiters: Waiters,
    pub(super) woken: Woken,
    pub(super) strays: Vec<Stray>,
    pub(super) intake: Intake,
    pub(super) outlet: Outlet,
    pub(super) task: TaskLink,
    pub(super) supervision: Supervision,
    pub(super) checks: Checks,
}

impl Port {
    /// The port starts out owned, and closes once its owner and its connections are gone.
    /// `prepare` runs before it can receive anything.
    pub(super) fn new(
        host: Host,
        socket: Box<dyn Socket>,
        settings: Settings,
        prepare: impl FnOnce(&mut PortState),
    ) -> io::Result<Arc<Self>> {
        let network = host.network();
        let local_addr = socket.local_addr()?;
        let now = network.now();
        let mut endpoint = Endpoint::new(now, settings, network.seed());
        endpoint.share_buffers(host.buffers());
        let mut state = PortState {
            endpoint,
            socket: Some(socket),
            local_addr,
            failure: None,
            streams: Vec::new(),
            sole_stream: None,
            is_owned: true,
            times_reoccupied: 0,
            kind: SocketKind::default(),
            has_siblings: false,
            presets: Presets::default(),
            datagrams: None,
            datagrams_dropped: 0,
            observer: None,
            waiters: Waiters::default(),
            woken: Woken::default(),
            strays: Vec::new(),
            intake: Intake::default(),
            outlet: Outlet::default(),
            task: TaskLink::default(),
            supervision: Supervision::new(network.timer()),
            checks: Checks::default(),
        };
        prepare(&mut state);
        let port = Arc::new_cyclic(|port| {
            let key = host.registry().insert(local_addr.port(), port.clone());
            Self { host, key, state: Latch::new(state) }
        });
        port.supervise(now)?;
        Ok(port)
    }

    /// For looking, and for changes that need nothing sent and nobody woken.
    pub(super) fn state(&self) -> Held<'_, PortState> {
        self.state.lock()
    }

    pub(super) fn turn(&self) -> Turn<'_> {
        self.turn_with(self.state())
    }

    /// A turn, unless somebody else is having one.
    pub(super) fn try_turn(&self) -> Option<Turn<'_>> {
        self.state.try_lock().map(|state| self.turn_with(state))
    }

    /// The task's turn. If somebody else is having one, the task is woken after it.
    pub(super) fn turn_or_wake(&self, waker: &Waker) -> Option<Turn<'_>> {
        self.state.lock_or_wake(waker).map(|state| self.turn_with(state))
    }

    #[inline]
    fn turn_with<'a>(&'a self, state: Held<'a, PortState>) -> Turn<'a> {
        Turn {
            port: self,
            state: Some(state),
            now: None,
            is_uneventful: false,
            defers_sending: false,
            leaves_task_asleep: false,
            leaves_waking: false,
            began_in_a_panic: std::thread::panicking(),
        }
    }

    pub(crate) fn fail(&self, error: io::Error) {
        self.turn().fail(error);
    }

    pub(crate) fn connections(&self) -> Vec<(SocketAddr, SocketAddr, StreamStats)> {
        let state = self.state();
        let describe = |id| {
            (
                state.local_addr_of(id),
                state.endpoint.route(id).remote,
                state.endpoint.stream_stats(id),
            )
        };
        state.endpoint.streams().map(describe).collect()
    }
}

impl Drop for Port {
    fn drop(&mut self) {
        self.host.registry().remove(self.key);
    }
}

impl PortState {
    pub(super) fn check(&self) -> io::Result<()> {
        match (&self.failure, &self.socket) {
            (Some(error), _) => Err(duplicate(error)),
            (None, None) => {
                Err(io::Error::new(io::ErrorKind::NotConnected, "the endpoint is closed"))
            }
            (None, Some(_)) => Ok(()),
        }
    }

    #[inline]
    pub(super) fn entry(&mut self, id: StreamId) -> &mut StreamEntry {
        if self.streams.len() <= id.index() {
            self.add_entries_up_to(id);
        }
        &mut self.streams[id.index()]
    }

    #[cold]
    fn add_entries_up_to(&mut self, id: StreamId) {
        // Growing by an eighth, not doubling, keeps the cost of an idle connection steady.
        if self.streams.capacity() <= id.index() {
            self.streams.reserve_exact(id.index() + 1 - self.streams.len() + id.index() / 8);
        }
        self.streams.resize_with(id.index() + 1, StreamEntry::default);
    }

    pub(super) fn local_addr_of(&self, id: StreamId) -> SocketAddr {
        let mut address = self.local_addr;
        address.set_ip(self.endpoint.local_ip(id).unwrap_or(address.ip()));
        address
    }

    /// Where the driver aborted a stream, its own reason says more than the protocol's.
    pub(super) fn explain(&self, id: StreamId, error: penstock_proto::Error) -> io::Error {
        let cause = self
            .streams
            .get(id.index())
            .and_then(|entry| entry.cause.as_ref())
            .or(self.failure.as_ref());
        cause
            .filter(|_| error == penstock_proto::Error::Aborted)
            .map_or_else(|| to_io(error), duplicate)
    }

    /// The socket is of no more use. Every stream ends with `error`.
    pub(super) fn fail(&mut self, error: io::Error) {
        if self.socket.is_none() {
            return;
        }
        tracing::warn!(local = %self.local_addr, %error, "the socket failed");
        self.failure = Some(error);
        for id in self.endpoint.streams().collect::<Vec<StreamId>>() {
            self.endpoint.abort(id);
        }
        self.close();
    }

    pub(super) fn close(&mut self) {
        self.supervision.end(self.socket.as_deref());
        self.socket = None;
        self.observer = None;
        self.task.wake(&mut self.woken);
    }
}

/// Holds a port's lock. When it is dropped, what is due is sent, timers are set, and then, with
/// the lock released, tasks are woken.
pub(super) struct Turn<'a> {
    pub(super) port: &'a Port,
    state: Option<Held<'a, PortState>>,
    now: Option<Instant>,
    /// Nothing has happened that could wake a task or move a timer, unless the endpoint now wants
    /// to send. Most reads end so.
    pub(super) is_uneventful: bool,
    /// Leaves sending to the task.
    pub(super) defers_sending: bool,
    /// The application is about to come back for what is left. If it does not, the keeper will.
    pub(super) leaves_task_asleep: bool,
    /// Wakes only the task, and leaves the other wakers to the next turn.
    pub(super) leaves_waking: bool,
    /// A stream dropped by an unwinding task closes as usual.
    began_in_a_panic: bool,
}

impl Turn<'_> {
    /// The clock is read once a turn at most, unless the turn is long.
    pub(super) fn now(&mut self) -> Instant {
        *self.now.get_or_insert_with(|| self.port.host.network().now())
    }

    /// For a caller in bulk transfer. If the task is queued behind it, the reactor need not watch
    /// the socket until the task runs; it would only wake an idle worker for every packet.
    pub(super) fn mute_if_task_waits(&mut self) {
        if self.state.as_ref().is_some_and(Held::has_waiter)
            && let Some(socket) = &mut self.socket
        {
            socket.detach();
        }
    }

    pub(super) fn refresh_clock(&mut self) {
        self.now = None;
    }

    #[cold]
    fn conclude_after_panic(&mut self) {
        self.fail(io::Error::other("a callback panicked while the socket was being served"));
        (self.is_uneventful, self.defers_sending) = (false, true);
        let _ = catch_unwind(AssertUnwindSafe(|| self.conclude()));
    }

    #[inline(always)]
    fn conclude(&mut self) {
        if !self.defers_sending {
            self.flush();
        }
        self.wake_the_satisfied();
        self.schedule();
        if self.socket.is_none() {
            self.port.host.registry().remove(self.port.key);
            self.wake_the_satisfied();
        }
    }
}

impl Drop for Turn<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        let is_idle = self.is_uneventful && !self.endpoint.wants_to_transmit();
        if !(is_idle && self.woken.is_empty()) || std::thread::panicking() {
            self.end();
        }
    }
}

impl Turn<'_> {
    fn end(&mut self) {
        // A user's observer or controller may panic. It is not called again, and the port's
        // streams fail; unwinding from here could abort the process and would strand their tasks.
        let has_panicked = std::thread::panicking() && !self.began_in_a_panic;
        if has_panicked || catch_unwind(AssertUnwindSafe(|| self.conclude())).is_err() {
            self.conclude_after_panic();
        }
        if self.woken.is_empty() && self.strays.is_empty() {
            return;
        }
        let woken = match self.leaves_waking && self.socket.is_some() {
            true => self.task.handoff.task().into_iter().collect(),
            false => std::mem::take(&mut self.woken),
        };
        let strays = std::mem::take(&mut self.strays);
        self.state = None;
        woken.into_iter().for_each(Waker::wake);
        if !strays.is_empty() {
            self.port.rehome(strays);
        }
    }
}

impl Deref for Turn<'_> {
    type Target = PortState;
    #[inline(always)]
    fn deref(&self) -> &PortState {
        self.state.as_deref().expect("the lock is held until the turn is dropped")
    }
}

impl DerefMut for Turn<'_> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut PortState {
        self.state.as_deref_mut().expect("the lock is held until the turn is dropped")
    }
}
