//! The machine that `penstock::net` is on: the real one, unless a thread has entered another.

use std::cell::RefCell;
use std::fmt;
use std::future::{Future, poll_fn};
use std::io;
use std::marker::PhantomData;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, Weak};
use std::task::{Context, Poll};
use std::time::Duration;

use penstock_proto::{
    Config, ConfigError, EndpointStats, Instant, Settings, StreamId, StreamStats, Totals,
};

use super::port::{Machine, Permits, Port, SocketKind};
use super::runners::{RealTimer, register, spawn_task};
use crate::history::History;
use crate::lock::lock;
use crate::network::{Network, Open, Timer, wildcard_like};
use crate::os::{OsNetwork, PerProcess};

/// Sockets kept for dropped streams that still have bytes to send. Further such streams share one.
const MOST_ORPHAN_SOCKETS: usize = 16;
/// Connections listed for each taking of a port's lock.
const LISTED_AT_ONCE: usize = 256;

thread_local! {
    static ENTERED: RefCell<Option<Host>> = const { RefCell::new(None) };
}

static REAL: PerProcess<Host> = PerProcess::new();

/// A network, with the ports that are bound on it and the configuration for new ones.
#[derive(Clone)]
pub struct Host(Arc<Inner>);

struct Inner {
    machine: Arc<Machine>,
    id: OnceLock<[u8; 32]>,
    settings: Mutex<Settings>,
    history: Mutex<History>,
    orphan_sockets: Permits,
    /// The ports that dropped streams share, for IPv4 and for IPv6.
    orphan_ports: Mutex<[Weak<Port>; 2]>,
}

impl Host {
    /// A host with nothing bound and the default configuration.
    pub fn new(network: impl Network + 'static) -> Self {
        Self::with_settings(network, Config::new().validate().expect("the defaults are in range"))
    }

    fn with_settings(network: impl Network + 'static, settings: Settings) -> Self {
        Self(Arc::new(Inner {
            machine: Arc::new(Machine::new(Box::new(network))),
            id: OnceLock::new(),
            settings: Mutex::new(settings),
            history: Mutex::default(),
            orphan_sockets: Permits::new(MOST_ORPHAN_SOCKETS),
            orphan_ports: Mutex::default(),
        }))
    }

    /// A forked child keeps its parent's configuration, and nothing else.
    fn real() -> Self {
        let inherited =
            || REAL.of_parent()?.0.settings.try_lock().ok().map(|settings| settings.clone());
        let create = || {
            inherited().map_or_else(
                || Self::new(OsNetwork),
                |settings| Self::with_settings(OsNetwork, settings),
            )
        };
        REAL.get(create).clone()
    }

    /// The host that this thread has entered, or the real one.
    pub fn current() -> Self {
        ENTERED
            .try_with(|entered| entered.borrow().clone())
            .ok()
            .flatten()
            .unwrap_or_else(Self::real)
    }

    /// Makes this the thread's host until the guard is dropped.
    pub fn enter(&self) -> HostGuard {
        HostGuard { previous: ENTERED.replace(Some(self.clone())), on_this_thread: PhantomData }
    }

    /// Runs `future` on this host. A socket stays with the host that it was made on.
    pub async fn scope<F: Future>(&self, future: F) -> F::Output {
        let mut future = std::pin::pin!(future);
        poll_fn(|cx| {
            let _entered = self.enter();
            future.as_mut().poll(cx)
        })
        .await
    }

    /// Sets the configuration of later sockets.
    pub fn set_default_config(&self, config: &Config) -> Result<(), ConfigError> {
        *lock(&self.0.settings) = config.validate()?;
        Ok(())
    }

    /// The local address, peer and state of every connection on the host.
    pub fn connections(&self) -> Vec<(SocketAddr, SocketAddr, StreamStats)> {
        let mut all = Vec::new();
        self.visit_connections(|local, peer, _, stats| all.push((local, peer, stats)));
        all
    }

    /// `visit` also gets each connection's age. It runs with no lock held.
    pub(crate) fn visit_connections(
        &self,
        mut visit: impl FnMut(SocketAddr, SocketAddr, Duration, StreamStats),
    ) {
        let mut batch = Vec::with_capacity(LISTED_AT_ONCE);
        for port in self.0.machine.registry().all() {
            let mut next: usize = 0;
            loop {
                let state = port.state();
                let (now, endpoint) = (self.now(), state.endpoint());
                for (id, began) in endpoint.streams_from(next).take(LISTED_AT_ONCE) {
                    let (local, peer) = (state.local_addr_of(id), endpoint.route(id).remote);
                    batch.push((local, peer, now - began, endpoint.stream_stats(id)));
                    next = id.index() + 1;
                }
                drop(state);
                let is_last: bool = batch.len() < LISTED_AT_ONCE;
                batch
                    .drain(..)
                    .for_each(|(local, peer, age, stats)| visit(local, peer, age, stats));
                if is_last {
                    break;
                }
                // The lock is not fair, so whoever waits for it is given time to wake.
                std::thread::sleep(Duration::from_micros(20));
            }
        }
    }

    pub(crate) fn totals(&self) -> Totals {
        let (mut connections, mut buffered_bytes): (usize, u64) = (0, 0);
        for port in self.0.machine.registry().all() {
            let mut state = port.state();
            port.report(&mut state);
            let stats: EndpointStats = state.endpoint().stats();
            connections += stats.connections;
            buffered_bytes += stats.buffered_bytes;
        }
        let mut totals: Totals = self.counted().clone();
        (totals.connections, totals.buffered_bytes) = (connections, buffered_bytes);
        totals
    }

    /// What ports have reported so far, and what is counted outside them.
    pub(crate) fn counted(&self) -> MutexGuard<'_, Totals> {
        self.0.machine.totals()
    }

    /// Closes every socket without a word to any peer, as a power cut would.
    pub fn crash(&self) {
        for port in self.0.machine.registry().all() {
            port.fail(io::Error::other("the host crashed"));
        }
    }

    pub(crate) fn network(&self) -> &dyn Network {
        self.0.machine.network()
    }

    pub(crate) fn now(&self) -> Instant {
        self.network().now()
    }

    pub(crate) fn alarm(&self) -> Alarm {
        Alarm(Mutex::new(self.network().timer().unwrap_or_else(|| Box::<RealTimer>::default())))
    }

    /// A port's lock may be held while taking this one, never the other way round.
    pub(crate) fn history(&self) -> MutexGuard<'_, History> {
        lock(&self.0.history)
    }

    /// Stands in for a socket's [`stack_id`](crate::network::Socket::stack_id), within this process.
    pub(super) fn id(&self) -> [u8; 32] {
        *self.0.id.get_or_init(|| self.network().seed())
    }

    pub(super) fn ports_numbered(&self, number: u16) -> Vec<Arc<Port>> {
        self.0.machine.registry().with_number(number)
    }

    /// Opens a socket, and a port on it that the caller owns.
    pub(super) fn open(&self, request: &Open, settings: Settings) -> io::Result<Arc<Port>> {
        let socket = self.network().open(request)?;
        let port = Port::new(self.0.machine.clone(), socket, SocketKind::of(request), settings)?;
        // Before anything is received, since it may be for another process.
        if request.reuse_port || request.is_successor {
            port.join_group();
        }
        match self.network().timer() {
            None => register(&port)?,
            // With no background thread, nobody else would answer for a port that is only bound.
            Some(_) => spawn_task(&port, self.network()),
        }
        Ok(port)
    }

    /// Sees that `port` has a task, and gives tokio's error if the current runtime has shut down.
    pub(super) fn attach(&self, port: &Arc<Port>) -> io::Result<()> {
        spawn_task(port, self.network());
        let mut state = port.state();
        state.check()?;
        match state.schedule().has_task() || tokio::runtime::Handle::try_current().is_err() {
            true => Ok(()),
            false => {
                Err(io::Error::other("A Tokio 1.x context was found, but it is being shutdown."))
            }
        }
    }

    /// `port`'s one stream has been dropped with bytes to send. If too many sockets are open for such
    /// streams, it moves to one that they share.
    pub(super) fn limit_orphans(&self, port: &Port, id: StreamId) {
        let mut state = port.state();
        let has_unsent = state.endpoint().contains(id) && state.endpoint().unsent(id) > 0;
        if !has_unsent || state.take_permit(&self.0.orphan_sockets) {
            return;
        }
        let local_addr = state.local_addr();
        let family = usize::from(local_addr.is_ipv6());
        drop(state);
        let mut ports = lock(&self.0.orphan_ports);
        let known = ports[family].upgrade().filter(|shared| {
            let mut state = shared.state();
            let has_room = !state.is_closed() && state.endpoint().can_adopt();
            has_room.then(|| state.set_owned()).is_some()
        });
        let open = || self.open(&Open::at(wildcard_like(local_addr)), self.settings());
        let Ok(shared) = known.map_or_else(open, Ok) else { return };
        ports[family] = Arc::downgrade(&shared);
        spawn_task(&shared, self.network());
        let orphan = port.lock().endpoint_mut().give_up(id);
        let mut state = shared.lock();
        orphan.into_iter().for_each(|orphan| state.endpoint_mut().adopt(orphan));
        state.disown();
        drop(ports);
    }

    pub(crate) fn settings(&self) -> Settings {
        lock(&self.0.settings).clone()
    }
}

impl fmt::Debug for Host {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Host").finish_non_exhaustive()
    }
}

/// A timer on a host's clock. The lock only makes futures that hold it `Sync`, as tokio's are.
pub(crate) struct Alarm(Mutex<Box<dyn Timer>>);

impl Alarm {
    pub(crate) fn poll_until(&self, cx: &mut Context<'_>, deadline: Option<Instant>) -> Poll<()> {
        lock(&self.0).poll_until(cx, deadline)
    }
}

/// Leaves a host when dropped.
#[derive(Debug)]
#[must_use]
pub struct HostGuard {
    previous: Option<Host>,
    on_this_thread: PhantomData<*const ()>,
}

impl Drop for HostGuard {
    fn drop(&mut self) {
        ENTERED.set(self.previous.take());
    }
}
