//! The order of a port's work, and the parts of it for which the lock is let go.

mod sharing;

use std::io;
use std::ops::{Deref, DerefMut};
use std::sync::{Arc, Mutex, MutexGuard, Weak};
use std::task::Waker;
use std::time::Duration;

use penstock_proto::{Commons, Decoded, Endpoint, Instant, Lent, Pool, Settings, Totals};
use smallvec::SmallVec;

use super::addresses::SocketKind;
use super::inbound::Inbound;
use super::outbox::Outbox;
use super::permits::Permits;
use super::registry::{Registry, RegistryKey};
use super::socket::PortSocket;
use super::state::State;
use crate::lock::lock;
use crate::network::{Network, Outgoing, Socket};
use crate::scratch::Scratch;

/// The most that one operation sends, in outboxes. The port's task sends the rest.
const SENDS_AN_OPERATION: u32 = 32;
/// A busy sender collects its acknowledgements this often. Left for the reactor, they would come in
/// heaps, and the bytes that wait for them would leave the CPU's cache.
const BYTES_BETWEEN_RECEIVES: usize = 250_000;
/// Receives in one visit, so that a flooded port does not hold up the others' timers.
const RECEIVES_A_VISIT: usize = 8;
/// Sockets kept only in case a peer repeats its close. More would eat into the descriptor limit.
const MOST_LINGERING: usize = 16;
/// After an absence: how often the socket is drained, and the pause that lets another thread finish doing so.
const CATCHING_UP: (u32, Duration) = (100, Duration::from_micros(200));

/// What the ports of one host have in common.
pub(crate) struct Machine {
    network: Box<dyn Network>,
    registry: Registry<Port>,
    commons: Commons,
    lingering: Permits,
    totals: Mutex<Totals>,
}

impl Machine {
    pub(crate) fn new(network: Box<dyn Network>) -> Self {
        let (registry, lingering) = (Registry::new(), Permits::new(MOST_LINGERING));
        Self { network, registry, commons: Commons::default(), lingering, totals: Mutex::default() }
    }

    pub(crate) fn network(&self) -> &dyn Network {
        &*self.network
    }

    /// A port's lock may be held while taking this one, never the other way round.
    pub(crate) fn totals(&self) -> MutexGuard<'_, Totals> {
        lock(&self.totals)
    }

    pub(crate) fn registry(&self) -> &Registry<Port> {
        &self.registry
    }
}

pub(crate) struct Port {
    machine: Arc<Machine>,
    key: RegistryKey,
    socket: PortSocket,
    pool: Pool,
    state: Mutex<State>,
}

impl Port {
    /// The port starts out owned, and closes once its owner and its connections are gone.
    pub(crate) fn new(
        machine: Arc<Machine>,
        socket: Box<dyn Socket>,
        kind: SocketKind,
        settings: Settings,
    ) -> io::Result<Arc<Self>> {
        let local_addr = socket.local_addr()?;
        let mut endpoint = Endpoint::new(machine.network.now(), settings, machine.network.seed());
        Ok(Arc::new_cyclic(|port: &Weak<Self>| {
            let pool: Pool = endpoint.join(&machine.commons, port.clone());
            endpoint.set_local_ip(local_addr.ip());
            let mut state = State::new(endpoint, local_addr, kind);
            state.set_owned();
            let key = machine.registry.insert(local_addr.port(), port.clone());
            Self { machine, key, socket: PortSocket::new(socket), pool, state: Mutex::new(state) }
        }))
    }

    pub(crate) fn now(&self) -> Instant {
        self.machine.network.now()
    }

    pub(crate) fn socket(&self) -> &PortSocket {
        &self.socket
    }

    pub(crate) fn pool(&self) -> &Pool {
        &self.pool
    }

    /// For looking, and for changes that need nothing sent and nobody woken.
    pub(crate) fn state(&self) -> MutexGuard<'_, State> {
        lock(&self.state)
    }

    /// For an operation.
    pub(crate) fn lock(&self) -> Locked<'_> {
        let (state, sends_left) = (Some(self.state()), SENDS_AN_OPERATION);
        Locked { port: self, state, now: None, sends_left, notified: SmallVec::new() }
    }

    /// Call when the port's alarm is due.
    pub(crate) fn ring(&self) {
        let mut state = self.lock();
        state.schedule().reset_alarm(None);
        state.run_timers();
    }

    pub(crate) fn fail(&self, error: io::Error) {
        self.lock().fail(error, &self.socket);
    }

    /// Adds what the port has counted to the host's totals.
    pub(crate) fn report(&self, state: &mut State) {
        state.count_drops(&self.socket);
        let counted: Totals = std::mem::take(state.endpoint_mut().totals_mut());
        self.machine.totals().add_counters(&counted);
    }
}

impl Drop for Port {
    fn drop(&mut self) {
        self.report(&mut self.state());
        self.machine.registry.remove(self.key);
    }
}

/// Holds a port's lock for one operation. When it is dropped, what is due is sent, timers are set,
/// and tasks are woken.
pub(crate) struct Locked<'a> {
    port: &'a Port,
    /// `None` only while the lock is let go.
    state: Option<MutexGuard<'a, State>>,
    /// The clock is read at most once while the lock is held.
    now: Option<Instant>,
    sends_left: u32,
    /// Other ports, whose turn on a shared path has come.
    notified: SmallVec<[Arc<Port>; 2]>,
}

impl Locked<'_> {
    pub(crate) fn now(&mut self) -> Instant {
        *self.now.get_or_insert_with(|| self.port.now())
    }

    fn relock(&mut self) {
        (self.state, self.now) = (Some(self.port.state()), None);
    }

    /// Leaves the sending to the port's task, so that what the caller does next can share its packets.
    pub(crate) fn send_later(&mut self) {
        if self.schedule().has_task() {
            self.sends_left = 0;
        }
    }

    /// Sends what is due now.
    pub(crate) fn flush(&mut self) {
        if self.sends_left > 0 && self.wants_to_send() {
            self.send_due();
        }
    }

    fn send_due(&mut self) {
        let (port, mut outbox) = (self.port, Outbox::borrow());
        while self.sends_left > 0 && self.wants_to_send() && !self.is_closed() {
            let now = self.now();
            if !self.begin_send(now, &mut outbox, &port.socket) {
                break;
            }
            // Tasks are woken first: under a paused clock, the packets may let time move on.
            self.release();
            outbox.send(&port.socket, &port.pool);
            self.sends_left -= 1;
            self.relock();
            self.end_send(now, &mut outbox, &port.socket);
            if self.sent_since_receiving() >= BYTES_BETWEEN_RECEIVES {
                self.receive(None);
            }
        }
        outbox.give_back();
    }

    /// Sends, sets the alarm, and lets go of the lock.
    fn conclude(&mut self) {
        let port = self.port;
        self.flush();
        self.close_if_unwanted(|| port.now(), &port.socket, &port.machine.lingering);
        self.schedule_next_run(|| port.now());
        self.release();
    }

    /// Their data is in their buffers, so this thread can send it, and no runtime is waited for.
    #[cold]
    fn run_notified(&mut self) {
        while let Some(port) = self.notified.pop() {
            let mut other = port.lock();
            other.sends_left = self.sends_left;
            other.conclude();
            self.sends_left = other.sends_left;
            self.notified.append(&mut other.notified);
        }
    }

    /// Lets go of the lock, and wakes those who can go on.
    fn release(&mut self) {
        let mut state = self.state.take().expect("the lock is held");
        while let Some(owner) = state.endpoint_mut().poll_notified() {
            self.notified.extend(owner.downcast().ok());
        }
        let (woken, is_closed) = (state.take_woken(), state.is_closed());
        if is_closed {
            self.port.report(&mut state);
        }
        drop(state);
        if is_closed {
            self.port.machine.registry.remove(self.port.key);
        }
        if let Some(woken) = woken {
            woken.into_iter().for_each(Waker::wake);
        }
    }

    /// Lets go of the lock for `work`.
    pub(crate) fn unlocked<T>(&mut self, work: impl FnOnce() -> T) -> T {
        self.state = None;
        let result = work();
        self.relock();
        result
    }

    /// One batched receive, unless another thread is making one. A `reader` with so much room gets
    /// its bytes straight from the batch, if no other stream could be waiting for the lock meanwhile.
    pub(crate) fn receive(&mut self, reader: Option<(usize, &mut Lent<'_>)>) {
        let port = self.port;
        let (room, reader) = reader.filter(|_| self.endpoint().connections() == 1).unzip();
        let Some(slots) = self.begin_receive(room) else { return };
        let pool = reader.is_none().then_some(&port.pool);
        let (mut inbound, mut buffer) = (Inbound::borrow(), Scratch::for_receiving());
        self.unlocked(|| inbound.receive(&port.socket, (&mut buffer, slots), pool));
        let mut strays = Vec::new();
        let now = self.now();
        self.note_absence(now, &port.machine.registry);
        let is_drained: bool = inbound.arrivals().len() < slots;
        self.end_receive(now, (&mut inbound, &buffer, slots), (reader, &mut strays), &port.socket);
        if is_drained && self.has_lapsed_streams() {
            self.end_lapsed_streams();
        }
        inbound.give_back();
        self.rebuild();
        if !strays.is_empty() {
            self.unlocked(|| port.pass_on(strays));
        }
    }

    /// Decodes the blocks that arrivals have made whole, before their acknowledgement leaves.
    #[inline]
    fn rebuild(&mut self) {
        while let Some(decoding) = self.endpoint_mut().poll_decoding() {
            let decoded: Decoded = self.unlocked(|| decoding.run());
            let now = self.now();
            self.endpoint_mut().handle_rebuilt(now, decoded);
        }
    }

    /// Receives until the socket is empty, within limits, and says whether anything came.
    pub(crate) fn drain(&mut self) -> bool {
        let before = self.arrivals();
        for _ in 0..RECEIVES_A_VISIT {
            self.receive(None);
            if !self.wants_to_receive() {
                break;
            }
            self.flush();
        }
        self.arrivals() != before
    }

    /// A queued ICMP error keeps a socket readable without failing a receive.
    pub(crate) fn collect_reports(&mut self) {
        let (port, mut reports) = (self.port, Vec::new());
        self.unlocked(|| port.socket.collect_reports(&mut reports));
        self.handle_reports(&mut reports);
    }

    /// If the process has been away, ends the streams that their servers have given up. Whichever
    /// thread runs first does this, so that a pool never takes such a stream for a live one.
    #[inline]
    pub(crate) fn catch_up(&mut self) {
        let (port, now) = (self.port, self.now());
        self.note_absence(now, &port.machine.registry);
        if self.has_lapsed_streams() {
            self.drain_after_absence();
        }
    }

    /// What the servers sent before they gave up is still delivered.
    #[cold]
    fn drain_after_absence(&mut self) {
        for _ in 0..CATCHING_UP.0 {
            self.drain();
            if !self.has_lapsed_streams() {
                return;
            }
            self.unlocked(|| std::thread::sleep(CATCHING_UP.1));
        }
        self.end_lapsed_streams();
    }

    pub(crate) fn run_timers(&mut self) {
        self.catch_up();
        let now = self.now();
        if self.must_receive_by(now) || self.wants_to_receive() {
            self.drain();
        }
        let (port, now) = (self.port, self.now());
        self.handle_timeout(now, &port.socket);
    }

    /// Sends users' datagrams.
    pub(crate) fn send_datagrams(&mut self, outgoing: &Outgoing<'_>) -> io::Result<()> {
        let (port, mut reports) = (self.port, Vec::new());
        let result = self.unlocked(|| port.socket.send(outgoing, &mut reports));
        self.handle_reports(&mut reports);
        result
    }
}

impl Drop for Locked<'_> {
    fn drop(&mut self) {
        if self.state.is_some() {
            self.conclude();
        }
        if !self.notified.is_empty() {
            self.run_notified();
        }
    }
}

impl Deref for Locked<'_> {
    type Target = State;

    fn deref(&self) -> &State {
        self.state.as_deref().expect("the lock is held")
    }
}

impl DerefMut for Locked<'_> {
    fn deref_mut(&mut self) -> &mut State {
        self.state.as_deref_mut().expect("the lock is held")
    }
}
