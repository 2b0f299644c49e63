//! All that a port's lock guards.

mod absence;
mod dialled;
mod icmp;
mod lifetime;
mod membership;
mod receiving;
mod sending;
mod timers;
mod waking;

use std::io;
use std::net::{IpAddr, SocketAddr, SocketAddrV6};

use penstock_proto::{Endpoint, Error, StreamId};

use self::absence::Absence;
use self::icmp::Postponed;
use self::lifetime::Lifetime;
use self::membership::Membership;
use self::receiving::Reception;
use super::addresses::{SocketKind, needs_scope};
use super::datagrams::DatagramQueue;
use super::pins::Pins;
use super::presets::Presets;
use super::retries::Retries;
use super::schedule::Schedule;
use super::socket::PortSocket;
use super::socket_buffer::SocketBuffer;
use super::streams::{StreamEntry, Streams};
use super::waiters::{Waiters, Woken};
use crate::error::{duplicate, to_io};

/// The first packet this large, either way, shows that a socket's set-up for bulk will pay.
const BULK_PACKET: usize = 1000;

pub(crate) struct State {
    endpoint: Endpoint,
    streams: Streams,
    /// Those that wait for something other than a stream.
    waiters: Waiters,
    woken: Woken,
    datagrams: Option<Box<DatagramQueue>>,
    datagrams_dropped: u64,
    local_addr: SocketAddr,
    kind: SocketKind,
    presets: Presets,
    /// The one stream of a connected socket, which all its errors are about.
    sole_stream: Option<StreamId>,
    lifetime: Lifetime,
    reception: Reception,
    postponed: Vec<(StreamId, Postponed)>,
    absence: Absence,
    /// Some stream has been one of several attempts.
    has_raced: bool,
    membership: Option<Box<Membership>>,
    pins: Pins,
    socket_buffer: SocketBuffer,
    retries: Retries,
    /// Outboxes that threads have filled here and not yet reported on.
    sends_in_progress: u32,
    schedule: Schedule,
}

impl State {
    pub(super) fn new(endpoint: Endpoint, local_addr: SocketAddr, kind: SocketKind) -> Self {
        Self {
            endpoint,
            streams: Streams::default(),
            waiters: Waiters::default(),
            woken: Woken::new(),
            datagrams: None,
            datagrams_dropped: 0,
            local_addr,
            kind,
            presets: Presets::default(),
            sole_stream: None,
            lifetime: Lifetime::default(),
            reception: Reception::default(),
            postponed: Vec::new(),
            absence: Absence::default(),
            has_raced: false,
            membership: None,
            pins: Pins::default(),
            socket_buffer: SocketBuffer::default(),
            retries: Retries::default(),
            sends_in_progress: 0,
            schedule: Schedule::default(),
        }
    }

    pub(crate) fn endpoint(&self) -> &Endpoint {
        &self.endpoint
    }

    pub(crate) fn endpoint_mut(&mut self) -> &mut Endpoint {
        &mut self.endpoint
    }

    pub(crate) fn stream(&mut self, id: StreamId) -> &mut StreamEntry {
        self.streams.entry(id)
    }

    /// Gives a new stream the port's presets.
    pub(crate) fn add_stream(&mut self, id: StreamId, is_rendezvous: bool) {
        let entry = self.streams.entry(id);
        *entry = StreamEntry::default();
        (entry.settings, entry.is_rendezvous) = (self.presets.stream, is_rendezvous);
    }

    pub(crate) fn schedule(&mut self) -> &mut Schedule {
        &mut self.schedule
    }

    pub(crate) fn datagrams(&mut self) -> Option<&mut DatagramQueue> {
        self.datagrams.as_deref_mut()
    }

    pub(crate) fn set_datagrams(&mut self, queue: Option<DatagramQueue>) {
        self.datagrams = queue.map(Box::new);
    }

    pub(crate) fn datagrams_dropped(&self) -> u64 {
        self.datagrams_dropped
    }

    pub(crate) fn kind(&self) -> SocketKind {
        self.kind
    }

    pub(crate) fn presets(&self) -> Presets {
        self.presets
    }

    pub(crate) fn set_presets(&mut self, presets: Presets) {
        self.presets = presets;
        let mut options = presets.options;
        options.keeps_own_path = presets.marks_packets() || self.kind.is_on_device;
        self.endpoint.set_default_options(options);
    }

    pub(crate) fn sole_stream(&self) -> Option<StreamId> {
        self.sole_stream
    }

    pub(crate) fn set_sole_stream(&mut self, id: StreamId) {
        self.sole_stream = Some(id);
    }

    pub(crate) fn local_addr(&self) -> SocketAddr {
        self.local_addr
    }

    pub(crate) fn local_addr_of(&self, id: StreamId) -> SocketAddr {
        let (route, port) = (self.endpoint.route(id), self.local_addr.port());
        match (self.endpoint.local_ip(id), route.remote) {
            (None, _) => self.local_addr,
            (Some(IpAddr::V6(ip)), SocketAddr::V6(remote)) if needs_scope(&ip) => {
                SocketAddrV6::new(ip, port, 0, route.local_scope.max(remote.scope_id())).into()
            }
            (Some(ip), _) => SocketAddr::new(ip, port),
        }
    }

    /// Has `socket` take packets from `remote` only.
    pub(crate) fn connect_socket(
        &mut self,
        socket: &PortSocket,
        remote: SocketAddr,
    ) -> io::Result<()> {
        let connected =
            socket.change(|socket| socket.connect(remote).and_then(|()| socket.local_addr()));
        self.local_addr = connected.unwrap_or(Ok(self.local_addr))?;
        Ok(())
    }

    pub(crate) fn count_drops(&mut self, socket: &PortSocket) {
        // A socket that has seen no large packet is spared the system call.
        if socket.is_prepared() {
            self.socket_buffer.count_drops(socket, &mut self.endpoint);
        }
    }

    pub(crate) fn warn_of_small_buffer(&self) {
        self.socket_buffer.warn_if_small(self.endpoint.settings().socket_buffer);
    }

    /// Call before `len` bytes cross the socket at once.
    pub(crate) fn prepare_for(&mut self, len: usize, socket: &PortSocket) {
        if len >= BULK_PACKET && !socket.is_prepared() {
            self.prepare_for_bulk(socket);
        }
    }

    pub(crate) fn prepare_for_bulk(&mut self, socket: &PortSocket) {
        if let Some(capacity) = socket.prepare_for_bulk(self.endpoint.settings()) {
            self.socket_buffer.set_capacity(capacity, &mut self.endpoint);
        }
    }

    /// Where the driver aborted a stream, its own reason says more than the protocol's.
    pub(crate) fn explain(&self, id: StreamId, error: Error) -> io::Error {
        let cause =
            self.streams.get(id).and_then(|entry| entry.cause.as_ref()).or(self.lifetime.failure());
        cause.filter(|_| error == Error::Aborted).map_or_else(|| to_io(error), duplicate)
    }
}
