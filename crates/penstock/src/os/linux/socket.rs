//! One UDP socket on Linux.

use std::io::{self, IoSlice};
use std::net::SocketAddr;
use std::sync::atomic::{AtomicI64, AtomicU8, Ordering::Relaxed};
use std::sync::{Arc, RwLock};
use std::task::Context;

use libc::{IPPROTO_IP, IPPROTO_IPV6, SOL_UDP, c_int};
use penstock_proto::MAX_BATCH_PACKETS;

use super::calls::{self, set_option};
use super::control;
use crate::lock::{read, write};
use crate::network::{BulkAbility, Incoming, Open, Outgoing, PeerError, Socket};
use crate::os::arrivals::Arrivals;
use crate::os::opening::{connect, enlarge_buffers, local_addr, open_socket};
use crate::os::route::follow_route;

const SENDS_THAT_MAKE_A_HABIT: u8 = 16;
/// No path splits a packet of this size, so it matters not whether one may.
const NEVER_FRAGMENTED: usize = 548;
/// About what the kernel charges a send buffer for a packet, beside its bytes.
const BOOKKEEPING: usize = 1024;

pub(super) struct LinuxSocket {
    arrivals: Arrivals,
    socket: Arc<socket2::Socket>,
    is_ipv6: bool,
    is_connected: bool,
    /// The socket was connected before it had a port, so nobody else can have reached it.
    only_peer: Option<SocketAddr>,
    queues_errors: bool,
    /// What the socket's own TOS byte has been set to.
    usual_tos: AtomicU8,
    /// Sends in a row that have wanted another.
    unusual_sends: AtomicU8,
    /// Whether IP may now split packets. It cannot be chosen for each, so senders hold it still.
    fragments: RwLock<bool>,
    /// What packets that yield may take of the send buffer before it is looked at again.
    yielding_room: AtomicI64,
}

impl LinuxSocket {
    pub(super) fn open(request: &Open) -> io::Result<Self> {
        let is_connected = request.remote.is_some();
        let mut this = Self {
            arrivals: Arrivals::default(),
            socket: Arc::new(open_socket(request)?),
            is_ipv6: request.local.is_ipv6(),
            is_connected,
            only_peer: request.remote,
            queues_errors: false,
            usual_tos: AtomicU8::new(0),
            unusual_sends: AtomicU8::new(0),
            fragments: RwLock::new(true),
            yielding_room: AtomicI64::new(0),
        };
        // A sandbox may refuse these. Without the first, peers see no ECN and stop using it.
        let _ = this.set_both((libc::IP_RECVTOS, libc::IPV6_RECVTCLASS), 1);
        // Even on a connected socket: the quoted packet is what tells a true error from a forged one.
        this.queues_errors = this.set_both((libc::IP_RECVERR, libc::IPV6_RECVERR), 1).is_ok();
        if !is_connected && request.local.ip().to_canonical().is_unspecified() {
            match this.is_ipv6 {
                true => set_option(&this.socket, IPPROTO_IPV6, libc::IPV6_RECVPKTINFO, 1)?,
                false => set_option(&this.socket, IPPROTO_IP, libc::IP_PKTINFO, 1)?,
            }
        }
        Ok(this)
    }

    /// An IPv6 socket may carry IPv4 too, and that obeys the IPv4 options.
    fn set_both(&self, (ipv4, ipv6): (c_int, c_int), value: c_int) -> io::Result<()> {
        let for_ipv4 = set_option(&self.socket, IPPROTO_IP, ipv4, value);
        if self.is_ipv6 { set_option(&self.socket, IPPROTO_IPV6, ipv6, value) } else { for_ipv4 }
    }

    pub(super) fn descriptor(&self) -> &socket2::Socket {
        &self.socket
    }

    /// Goes on sending from a socket that is connected only so that no stranger's packets come to it.
    pub(super) fn stop_attracting(&self) -> io::Result<()> {
        connect(&self.socket, local_addr(&self.socket)?)
    }

    /// A send that names its TOS byte costs a connected socket its cached route. So the byte that
    /// most sends want becomes the socket's own.
    #[inline]
    fn relative_to_usual_tos<'a>(&self, outgoing: &Outgoing<'a>) -> Outgoing<'a> {
        let tos = outgoing.tos.unwrap_or(0);
        if self.only_peer.is_some() {
            let unusual = if tos == self.usual_tos.load(Relaxed) {
                0
            } else {
                self.unusual_sends.load(Relaxed) + 1
            };
            self.unusual_sends.store(unusual % SENDS_THAT_MAKE_A_HABIT, Relaxed);
            let (level, name) = control::tos_option(outgoing.route.remote);
            if unusual == SENDS_THAT_MAKE_A_HABIT
                && set_option(&self.socket, level, name, tos.into()).is_ok()
            {
                self.usual_tos.store(tos, Relaxed);
            }
        }
        Outgoing { tos: (tos != self.usual_tos.load(Relaxed)).then_some(tos), ..*outgoing }
    }

    /// Streams probe the path for themselves, and ignore the kernel's idea of it. Users' datagrams are
    /// split by that idea, as on a plain socket. The two families number these modes alike.
    fn set_fragmenting(&self, fragments: bool) -> io::Result<()> {
        let mode = if fragments { libc::IP_PMTUDISC_WANT } else { libc::IP_PMTUDISC_PROBE };
        self.set_both((libc::IP_MTU_DISCOVER, libc::IPV6_MTU_DISCOVER), mode)
    }

    #[inline]
    fn send_with(
        &self,
        outgoing: &Outgoing<'_>,
        len: usize,
        send: impl FnOnce(&Outgoing<'_>) -> io::Result<()>,
    ) -> io::Result<()> {
        if outgoing.yields && !self.has_yielding_room(len + BOOKKEEPING) {
            return Err(io::ErrorKind::WouldBlock.into());
        }
        let outgoing = &self.relative_to_usual_tos(outgoing);
        if self.only_peer.is_some() || outgoing.packet_size <= NEVER_FRAGMENTED {
            return send(outgoing);
        }
        let fragments = read(&self.fragments);
        if *fragments == outgoing.may_fragment {
            return send(outgoing);
        }
        drop(fragments);
        let mut fragments = write(&self.fragments);
        let _ = self.set_fragmenting(outgoing.may_fragment);
        *fragments = outgoing.may_fragment;
        send(outgoing)
    }

    fn has_yielding_room(&self, cost: usize) -> bool {
        if self.yielding_room.fetch_sub(cost as i64, Relaxed) > 0 {
            return true;
        }
        let counters = calls::memory_counters(
            &self.socket,
            [libc::SK_MEMINFO_SNDBUF, libc::SK_MEMINFO_WMEM_ALLOC],
        );
        let room = counters.map_or(i64::MAX, |[size, used]| size as i64 / 2 - used as i64);
        // Others fill the buffer too, so half of the room is as far as this look is trusted.
        self.yielding_room.store(room / 2 - cost as i64, Relaxed);
        room > 0
    }
}

impl Socket for LinuxSocket {
    fn local_addr(&self) -> io::Result<SocketAddr> {
        local_addr(&self.socket)
    }

    fn connect(&mut self, remote: SocketAddr) -> io::Result<()> {
        connect(&self.socket, remote)?;
        (self.is_connected, self.only_peer) = (true, None);
        Ok(())
    }

    fn follow_route(&mut self) -> io::Result<bool> {
        self.only_peer.map_or(Ok(false), |remote| follow_route(&self.socket, remote))
    }

    fn send(&self, outgoing: &Outgoing<'_>) -> io::Result<()> {
        self.send_with(outgoing, outgoing.bytes.len(), |outgoing| {
            calls::send(&self.socket, outgoing, self.is_connected)
        })
    }

    fn send_parts(&self, outgoing: &Outgoing<'_>, parts: &[IoSlice<'_>]) -> Option<io::Result<()>> {
        Some(self.send_with(outgoing, outgoing.packet_size, |outgoing| {
            calls::send_parts(&self.socket, outgoing, parts, self.is_connected).map(drop)
        }))
    }

    fn receive(&self, buffer: &mut [u8], arrivals: &mut [Incoming]) -> io::Result<usize> {
        calls::receive(&self.socket, self.only_peer, buffer, arrivals)
    }

    fn poll_arrival(&self, cx: &mut Context<'_>) -> io::Result<bool> {
        self.arrivals.poll(cx, &self.socket)
    }

    fn detach(&self) {
        self.arrivals.detach();
    }

    fn next_peer_error(&self, quote: &mut [u8]) -> Option<PeerError> {
        self.queues_errors.then(|| calls::receive_error(&self.socket, quote)).flatten()
    }

    fn prepare_for_bulk(&mut self, buffer_size: usize, offload: bool) -> BulkAbility {
        let _ = self.set_fragmenting(false);
        *write(&self.fragments) = false;
        // A kernel that cannot segment would ignore the request, and send one huge datagram.
        let segments = offload && set_option(&self.socket, SOL_UDP, libc::UDP_SEGMENT, 0).is_ok();
        let _ = set_option(&self.socket, SOL_UDP, libc::UDP_GRO, c_int::from(offload));
        let _ = set_option(&self.socket, libc::SOL_SOCKET, libc::SO_TIMESTAMPNS, 1);
        BulkAbility {
            max_packets: if segments { MAX_BATCH_PACKETS } else { 1 },
            capacity: enlarge_buffers(&self.socket, buffer_size),
        }
    }

    fn backlog(&self) -> Option<u64> {
        calls::memory_counters(&self.socket, [libc::SK_MEMINFO_RMEM_ALLOC])
            .ok()
            .map(|[bytes]| bytes)
    }

    fn drops(&self) -> Option<u64> {
        calls::memory_counters(&self.socket, [libc::SK_MEMINFO_DROPS]).ok().map(|[drops]| drops)
    }

    fn allow_neighbours(&mut self, allowed: bool) -> io::Result<()> {
        self.socket.set_reuse_address(allowed)
    }

    fn stack_id(&self) -> Option<Vec<u8>> {
        let mut id = std::fs::read("/proc/sys/kernel/random/boot_id").ok()?;
        id.extend(calls::namespace_cookie(&self.socket).ok()?.to_be_bytes());
        Some(id)
    }

    fn os(&self) -> Option<&socket2::Socket> {
        Some(&self.socket)
    }
}
