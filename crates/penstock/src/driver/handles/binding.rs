//! Holding a local address: binding it, listening on it and dialling from it.

use std::future::poll_fn;
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::sync::Arc;
use std::task::{Context, Poll};

use penstock_proto::{Dial, EndpointStats, Settings};
use smallvec::SmallVec;

use super::datagrams::DatagramHandle;
use super::leftovers::{leftovers_at, open_beside};
use super::stream::{StreamHandle, effective_ttl};
use super::waiting::{self, Waiter};
use crate::driver::host::Host;
use crate::driver::port::{
    Caller, Contest, Locked, Port, Presets, SocketKind, Want, covers, reachable_form,
};
use crate::network::Open;
use crate::observe::Observer;

/// The right to accept at an address. Streams outlive it, and keep its socket open until they end.
pub(crate) struct Binding {
    host: Host,
    port: Arc<Port>,
    /// Older sockets on single addresses under this wildcard. The OS prefers them, so they listen too.
    covered: Vec<Arc<Port>>,
    local_addr: SocketAddr,
}

impl Binding {
    /// Binds, though sockets may still be open there for the streams of dropped listeners.
    /// With `request.beside_others`, it also binds beside clients that asked to reuse their address.
    pub(crate) fn new(host: Host, request: &Open, settings: Settings) -> io::Result<Self> {
        let settings = if request.reuse_port { settings.without_early_accept() } else { settings };
        let leftovers = leftovers_at(&host, request);
        let (mut same, mut covered) = (None, Vec::new());
        for port in leftovers.iter().filter(|_| SocketKind::of(request).is_plain()) {
            let mut state = port.lock();
            let (old, new) = (state.local_addr().ip(), request.local.ip());
            if state.is_leftover()
                && state.kind().is_plain()
                && covers(new, old)
                && (old != new || same.is_none())
                && port.reclaim(&state)
            {
                state.take_over(port.now(), settings.clone(), port.socket());
                if old == new { same = Some(port.clone()) } else { covered.push(port.clone()) }
            }
        }
        let port = match same {
            Some(port) => port,
            None => open_beside(&leftovers, &host, request, settings)
                .inspect_err(|_| covered.iter().for_each(disown))?,
        };
        let local_addr = port.state().local_addr();
        Ok(Self { host, port, covered, local_addr })
    }

    /// Binds only where no socket is left, since a port without framing cannot serve streams.
    pub(crate) fn for_datagrams(host: Host, local: SocketAddr) -> io::Result<DatagramHandle> {
        let port = host.open(&Open::at(local), host.settings())?;
        let local_addr = port.state().local_addr();
        Self { host, port, covered: Vec::new(), local_addr }.datagrams(false)
    }

    fn ports(&self) -> impl Iterator<Item = &Arc<Port>> {
        std::iter::once(&self.port).chain(&self.covered)
    }

    pub(crate) fn local_addr(&self) -> SocketAddr {
        self.local_addr
    }

    pub(crate) fn host(&self) -> &Host {
        &self.host
    }

    pub(crate) fn settings(&self) -> Settings {
        self.port.state().endpoint().settings().clone()
    }

    pub(crate) fn connections(&self) -> usize {
        self.port.state().endpoint().connections()
    }

    pub(crate) fn presets(&self) -> Presets {
        self.port.state().presets()
    }

    pub(crate) fn set_presets(&self, presets: Presets) {
        self.ports().for_each(|port| port.state().set_presets(presets));
    }

    /// The TTL of streams that have not set their own.
    pub(crate) fn ttl(&self) -> io::Result<u32> {
        effective_ttl(&self.port, self.presets().stream.ttl)
    }

    /// Without a `backlog`, the configured one applies.
    pub(crate) fn listen(&self, backlog: Option<usize>) -> io::Result<()> {
        for port in self.ports() {
            self.host.attach(port)?;
            port.on_listening();
            let mut state = port.lock();
            state.prepare_for_bulk(port.socket());
            state.warn_of_small_buffer();
            let backlog = backlog.unwrap_or(state.endpoint().settings().backlog);
            state.endpoint_mut().listen(backlog);
            // Sockets on different devices can listen at one address together.
            if !state.kind().is_on_device {
                let stack = port.socket().with(|socket| socket.stack_id()).flatten();
                let mut place = stack.unwrap_or_else(|| self.host.id().to_vec());
                place.extend(state.local_addr().to_string().bytes());
                state.endpoint_mut().set_place(&place);
            }
        }
        Ok(())
    }

    /// From now on, a stream may be accepted before its address has been proved.
    #[cfg(feature = "rustls-0_23")]
    pub(crate) fn take_hellos(&self) {
        self.ports().for_each(|port| port.lock().endpoint_mut().take_hellos(port.now()));
    }

    pub(crate) fn poll_accept(&self, cx: &mut Context<'_>) -> Poll<io::Result<StreamHandle>> {
        let waits = (Caller::Poll, Want::Incoming);
        first_ready(
            self.ports().map(|port| waiting::poll(port, cx, waits, |state| self.take(port, state))),
        )
    }

    pub(crate) async fn accept(&self) -> io::Result<StreamHandle> {
        let mut waiters: SmallVec<[_; 1]> =
            self.ports().map(|port| (port, Waiter::new(port, Want::Incoming))).collect();
        poll_fn(|cx| {
            first_ready(
                waiters
                    .iter_mut()
                    .map(|(port, waiter)| waiter.poll(cx, |state| self.take(port, state))),
            )
        })
        .await
    }

    fn take(&self, port: &Arc<Port>, state: &mut Locked<'_>) -> Option<io::Result<StreamHandle>> {
        if !state.schedule().has_task()
            && let Err(error) = state.unlocked(|| self.host.attach(port))
        {
            return Some(Err(error));
        }
        if let Err(error) = state.check() {
            return Some(Err(error));
        }
        if !state.endpoint().is_listening() && !state.endpoint().is_exiting() {
            return Some(Err(io::Error::new(
                ErrorKind::InvalidInput,
                "the endpoint has stopped listening",
            )));
        }
        let id = state.endpoint_mut().accept()?;
        state.set_has_accepted();
        if state.kind().reuses_port {
            state.pin(port.now(), id, port.socket());
        }
        Some(Ok(StreamHandle::accepted(port, state, id, self.local_addr.is_ipv4())))
    }

    /// Opens one more stream on the shared socket.
    pub(crate) async fn connect(
        &self,
        remote: SocketAddr,
        dial: Dial,
        contest: Option<&Arc<Contest>>,
    ) -> io::Result<StreamHandle> {
        self.start(remote, dial, contest)?.opened().await
    }

    fn start(
        &self,
        remote: SocketAddr,
        dial: Dial,
        contest: Option<&Arc<Contest>>,
    ) -> io::Result<StreamHandle> {
        self.host.attach(&self.port)?;
        StreamHandle::dial(&self.port, &mut self.port.lock(), remote, dial, contest)
    }

    /// Gives the socket over to one stream. With `shareable`, the address can be bound again meanwhile.
    pub(crate) async fn connect_alone(
        self,
        remote: SocketAddr,
        shareable: bool,
        contest: Option<&Arc<Contest>>,
    ) -> io::Result<StreamHandle> {
        let is_unused = {
            let (mut state, socket) = (self.port.state(), self.port.socket());
            let target = reachable_form(remote, state.local_addr())?;
            let is_unused = state.endpoint().connections() == 0;
            if is_unused {
                state.connect_socket(socket, target)?;
                socket.change(|socket| socket.allow_neighbours(shareable)).transpose()?;
            }
            is_unused
        };
        let stream = self.start(remote, Dial::OneOff, contest)?;
        if is_unused {
            self.port.state().set_sole_stream(stream.id());
        }
        drop(self);
        stream.opened().await
    }

    pub(crate) fn datagrams(&self, is_beside_streams: bool) -> io::Result<DatagramHandle> {
        self.host.attach(&self.port)?;
        DatagramHandle::new(self.port.clone(), is_beside_streams)
    }

    pub(crate) fn stats(&self) -> EndpointStats {
        let state = self.port.state();
        let mut stats = state.endpoint().stats();
        stats.datagrams_dropped = state.datagrams_dropped();
        stats
    }

    pub(crate) fn observe(&self, observer: Observer) {
        self.port.socket().observe(Some((observer, self.local_addr)));
    }

    pub(crate) fn stop_listening(&self) {
        for port in self.ports() {
            let mut state = port.lock();
            state.group().into_iter().for_each(|group| group.set_listening(false));
            state.endpoint_mut().stop_listening();
        }
    }

    /// Gives up the address, and waits until the socket has closed or has a new owner.
    pub(crate) async fn close(self) {
        let port = self.port.clone();
        let want = Want::Closed(port.state().owners());
        drop(self);
        waiting::until(&port, want, |state| state.is_satisfied(want).then_some(())).await;
    }
}

impl Drop for Binding {
    fn drop(&mut self) {
        self.ports().for_each(disown);
    }
}

fn disown(port: &Arc<Port>) {
    port.vacate();
    port.lock().disown();
}

fn first_ready<T>(mut polls: impl Iterator<Item = Poll<T>>) -> Poll<T> {
    polls.find(Poll::is_ready).unwrap_or(Poll::Pending)
}
