//! What the driver needs of a machine: sockets, a clock, entropy and names.

use std::future::Future;
use std::io::{self, IoSlice};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::pin::Pin;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll};
use std::time::Duration;

use penstock_proto::{Ecn, Instant, Route};

use crate::groups::Groups;

/// The room for each datagram, or offloaded batch, in [`Socket::receive`].
pub const SLOT: usize = 1 << 16;

/// The result of [`Network::resolve`].
pub type Resolving = Pin<Box<dyn Future<Output = io::Result<Vec<SocketAddr>>> + Send>>;

/// The work of serving one socket.
pub type Task = Pin<Box<dyn Future<Output = ()> + Send>>;

/// A machine's sockets, clock, entropy and names.
pub trait Network: Send + Sync {
    /// Makes a non-blocking socket.
    fn open(&self, request: &Open) -> io::Result<Box<dyn Socket>>;

    /// The addresses of a host name.
    fn resolve(&self, name: &str, port: u16) -> Resolving;

    /// Those of one family, if they can be asked for alone.
    fn resolve_family(&self, name: &str, port: u16, is_ipv6: bool) -> Option<Resolving> {
        let _ = (name, port, is_ipv6);
        None
    }

    /// The time. Without a [`timer`](Self::timer) it must be the real clock's.
    fn now(&self) -> Instant;

    /// A timer on the network's own clock. With `None`, a background thread keeps real time.
    fn timer(&self) -> Option<Box<dyn Timer>> {
        None
    }

    /// Where the driver's tasks run. With `None`, on the tokio runtime that uses the socket.
    fn executor(&self) -> Option<&dyn Executor> {
        None
    }

    /// A seed for one endpoint's secrets.
    fn seed(&self) -> [u8; 32];

    /// Whether a plain datagram socket should be tokio's own.
    fn is_kernel(&self) -> bool {
        false
    }

    /// The program has brought a socket of the OS's own.
    fn on_real_socket(&self) {}

    /// Whether its addresses are the OS's, so that kernel TCP can reach them.
    fn has_tcp(&self) -> bool {
        false
    }
}

/// Wakes a task on a clock other than the real one.
pub trait Timer: Send {
    /// Ready once `deadline` has passed. It replaces any earlier deadline; `None` is never.
    fn poll_until(&mut self, cx: &mut Context<'_>, deadline: Option<Instant>) -> Poll<()>;
}

/// Runs the driver's tasks apart from the application's.
pub trait Executor {
    /// Polls `task` whenever it is woken, until it ends.
    fn spawn(&self, task: Task);
}

/// The socket that is wanted.
#[derive(Clone, Debug)]
pub struct Open {
    /// Where to bind it.
    pub local: SocketAddr,
    /// Whether to connect it at once. `local` is then a wildcard with port 0.
    pub remote: Option<SocketAddr>,
    /// Bind beside sockets that have called [`Socket::allow_neighbours`].
    pub beside_others: bool,
    /// `SO_REUSEPORT`.
    pub reuse_port: bool,
    /// Bind beside the sockets that other processes keep open only for their streams.
    pub is_successor: bool,
    /// `SO_BINDTODEVICE`.
    pub device: Option<Vec<u8>>,
}

impl Open {
    /// A socket bound to `local`, with no options.
    pub fn at(local: SocketAddr) -> Self {
        Self {
            local,
            remote: None,
            beside_others: false,
            reuse_port: false,
            is_successor: false,
            device: None,
        }
    }
}

/// Any address and port, in the family of `address`.
pub(crate) fn wildcard_like(address: SocketAddr) -> SocketAddr {
    match address {
        SocketAddr::V4(_) => (Ipv4Addr::UNSPECIFIED, 0).into(),
        SocketAddr::V6(_) => (Ipv6Addr::UNSPECIFIED, 0).into(),
    }
}

/// A UDP socket, which several threads may use at once. Dropping it closes it.
pub trait Socket: Send + Sync {
    /// The bound address. Connecting makes a wildcard specific.
    fn local_addr(&self) -> io::Result<SocketAddr>;

    /// Takes datagrams from `remote` only. A closed port there then fails `send` or `receive`
    /// with `ConnectionRefused`, or is reported by [`next_peer_error`](Self::next_peer_error).
    fn connect(&mut self, remote: SocketAddr) -> io::Result<()>;

    /// For a socket that was opened with a `remote`: if the host would now reach that from another
    /// of its addresses, moves there. Returns whether it did.
    fn follow_route(&mut self) -> io::Result<bool> {
        Ok(false)
    }

    /// For a socket that shares its port: keeps packets from `route` coming here, whatever other
    /// sockets join or leave.
    fn pin(&mut self, route: Route) {
        let _ = route;
    }

    /// Ends the pins of peers that are not `wanted`, and returns how many are left.
    fn retain_pins(&mut self, wanted: &dyn Fn(SocketAddr) -> bool) -> usize {
        let _ = wanted;
        0
    }

    /// For a socket that shares its port: leaves all but its pinned peers to the others.
    fn withdraw(&mut self) {}

    /// Sends every packet of a batch, or none.
    fn send(&self, outgoing: &Outgoing<'_>) -> io::Result<()>;

    /// Sends one packet that is in `parts`, in place of `outgoing.bytes`, or gives `None` if the
    /// socket cannot gather.
    fn send_parts(&self, outgoing: &Outgoing<'_>, parts: &[IoSlice<'_>]) -> Option<io::Result<()>> {
        let _ = (outgoing, parts);
        None
    }

    /// Fills one [`SLOT`] of `buffer` for each of `arrivals`, as far as there are datagrams, and
    /// returns how many. Fewer than asked for means that no more are queued; none is `WouldBlock`.
    fn receive(&self, buffer: &mut [u8], arrivals: &mut [Incoming]) -> io::Result<usize>;

    /// Whether a datagram or an error has arrived since the last call. Either way, the task is
    /// woken at the next. An error means that the task's runtime can no longer tell.
    fn poll_arrival(&self, cx: &mut Context<'_>) -> io::Result<bool>;

    /// Nobody needs to hear of arrivals until [`poll_arrival`](Self::poll_arrival) is next called.
    fn detach(&self) {}

    /// The next queued ICMP error, with the start of the packet that drew it in `quote`. The driver
    /// asks after `send` or `receive` has failed.
    fn next_peer_error(&self, quote: &mut [u8]) -> Option<PeerError> {
        let _ = quote;
        None
    }

    /// Gets ready for large packets and many of them.
    fn prepare_for_bulk(&mut self, buffer_size: usize, offload: bool) -> BulkAbility {
        let _ = (buffer_size, offload);
        BulkAbility { max_packets: 1, capacity: None }
    }

    /// About how many payload bytes are waiting to be received.
    fn backlog(&self) -> Option<u64> {
        None
    }

    /// The datagrams that it has dropped for want of room, if that is known.
    fn drops(&self) -> Option<u64> {
        None
    }

    /// Sets whether a socket opened `beside_others` may share this one's port.
    fn allow_neighbours(&mut self, allowed: bool) -> io::Result<()>;

    /// Names the network stack that the socket is on, alike for every process there and for no other.
    fn stack_id(&self) -> Option<Vec<u8>> {
        None
    }

    /// The time to live of packets that name none, if the OS has a say in it.
    fn usual_ttl(&self) -> Option<io::Result<u32>> {
        self.os().map(socket2::Socket::ttl_v4)
    }

    /// The OS's socket, for its options.
    fn os(&self) -> Option<&socket2::Socket> {
        None
    }

    /// Its broadcast and multicast options, if it has no OS to keep them.
    fn groups(&self) -> Option<Arc<Mutex<Groups>>> {
        None
    }

    /// What the background thread watches, to learn that something has arrived.
    fn watched(&self) -> Option<&socket2::Socket> {
        self.os()
    }
}

/// What a socket can do in bulk.
#[derive(Clone, Copy, Debug)]
pub struct BulkAbility {
    /// The most packets in one [`Outgoing`].
    pub max_packets: usize,
    /// The payload bytes that it can queue for receiving.
    pub capacity: Option<u64>,
}

/// Packets of one size to one address.
#[derive(Clone, Copy, Debug)]
pub struct Outgoing<'a> {
    /// Where to, and from which address if that matters.
    pub route: Route,
    /// The packets, end to end.
    pub bytes: &'a [u8],
    /// The bytes in each; the last may have fewer.
    pub packet_size: usize,
    /// The TOS or traffic class byte, ECN bits included, if not the socket's own.
    pub tos: Option<u8>,
    /// The IPv4 time to live, if not the socket's own.
    pub ttl: Option<u8>,
    /// A user's datagram, which IP may split as it would on a plain socket.
    pub may_fragment: bool,
    /// They may lie long in this host, so they must leave half of the send buffer to others.
    pub yields: bool,
}

impl<'a> Outgoing<'a> {
    /// Each packet by itself.
    pub fn packets(&self) -> impl Iterator<Item = &'a [u8]> + use<'a> {
        split_packets(self.bytes, self.packet_size)
    }
}

/// An empty batch is one empty datagram.
pub(crate) fn split_packets(bytes: &[u8], packet_size: usize) -> impl Iterator<Item = &[u8]> {
    bytes.chunks(packet_size.max(1)).chain(bytes.is_empty().then_some(bytes))
}

/// Describes one filled slot.
#[derive(Clone, Copy, Debug)]
pub struct Incoming {
    /// Where from, and to which address if the socket has several.
    pub route: Route,
    /// The bytes in the slot.
    pub len: usize,
    /// The bytes in each packet; the last may have fewer.
    pub packet_size: usize,
    /// The IP header's ECN bits.
    pub ecn: Ecn,
    /// How long it has lain in the socket, if that is known.
    pub waited: Duration,
}

impl Default for Incoming {
    fn default() -> Self {
        Self {
            route: Route::new(SocketAddr::from(([0; 4], 0))),
            len: 0,
            packet_size: 0,
            ecn: Ecn::NotCapable,
            waited: Duration::ZERO,
        }
    }
}

/// An ICMP error about one packet.
#[derive(Debug)]
pub struct PeerError {
    /// Where the packet was going.
    pub destination: SocketAddr,
    /// What went wrong: `ConnectionRefused` for a closed port.
    pub error: io::Error,
    /// For a packet that was too large, the most UDP payload that would pass.
    pub max_payload: Option<usize>,
    /// The bytes of the packet that were quoted.
    pub quoted: usize,
}
