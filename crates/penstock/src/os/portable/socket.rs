//! One UDP socket, through quinn-udp wherever that can do the job.

use std::io::{self, ErrorKind, IoSliceMut};
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::{Arc, Mutex};
use std::task::Context;
use std::time::Duration;

use penstock_proto::{Ecn, MAX_BATCH_PACKETS, Route};
use quinn_udp::{EcnCodepoint, RecvMeta, Transmit, UdpSockRef, UdpSocketState};

use super::header::{Header, Wanted};
use crate::lock::lock;
use crate::network::{BulkAbility, Incoming, Open, Outgoing, SLOT, Socket};
use crate::os::arrivals::Arrivals;
use crate::os::errors;
use crate::os::opening::{connect, enlarge_buffers_with, local_addr, open_socket};
use crate::os::route::follow_route;

const ECN_BITS: u8 = 0b11;
/// No path splits a packet of this size, so it matters not whether one may.
const NEVER_FRAGMENTED: usize = 548;
/// The most ICMP errors that one receive passes over, so that a flood of them cannot hold it.
const MOST_ERRORS: usize = 64;

pub(super) struct PortableSocket {
    arrivals: Arrivals,
    socket: Arc<socket2::Socket>,
    state: UdpSocketState,
    header: Header,
    bound: IpAddr,
    is_connected: bool,
    /// The socket was connected before it had a port, so the OS chose its address.
    only_peer: Option<SocketAddr>,
    /// An error that came between datagrams. The next receive gives it.
    postponed_error: Mutex<Option<io::Error>>,
}

impl PortableSocket {
    pub(super) fn open(request: &Open) -> io::Result<Self> {
        let socket: socket2::Socket = open_socket(request)?;
        Ok(Self {
            arrivals: Arrivals::default(),
            state: configure(&socket)?,
            header: Header::new(&socket, request.local.is_ipv6()),
            socket: Arc::new(socket),
            bound: request.local.ip(),
            is_connected: request.remote.is_some(),
            only_peer: request.remote,
            postponed_error: Mutex::default(),
        })
    }

    fn borrowed(&self) -> UdpSockRef<'_> {
        (&*self.socket).into()
    }

    /// The largest payload to send where IP cannot be kept from splitting it. A larger probe of
    /// the path would wrongly seem to pass.
    fn size_limit(&self, remote: SocketAddr) -> usize {
        let is_ipv4 = remote.ip().to_canonical().is_ipv4();
        // On macOS and the BSDs, quinn-udp leaves the IPv4 side of an IPv6 socket free to fragment.
        let is_mapped = cfg!(unix) && is_ipv4 && self.bound.is_ipv6();
        match (self.state.may_fragment() || is_mapped, is_ipv4) {
            (false, _) => usize::MAX,
            (true, true) => 1472,
            (true, false) => 1452,
        }
    }

    /// On Unix, quinn-udp always names the destination, which the BSDs refuse on a connected socket,
    /// and it clears the rest of the TOS byte. The right source address matters more than that byte.
    fn needs_plain_send(&self, outgoing: &Outgoing<'_>) -> bool {
        let has_class = outgoing.tos.is_some_and(|tos| tos & !ECN_BITS != 0);
        let is_plain = match outgoing.route.local.map(|source| source.to_canonical()) {
            None => has_class,
            Some(IpAddr::V4(_)) => {
                cfg!(target_vendor = "apple") || (cfg!(target_os = "linux") && has_class)
            }
            Some(IpAddr::V6(_)) => false,
        };
        cfg!(unix) && (self.is_connected || is_plain)
    }

    fn send_plain(&self, outgoing: &Outgoing<'_>) -> io::Result<()> {
        let remote = outgoing.route.remote.into();
        for (index, packet) in outgoing.packets().enumerate() {
            let result = match outgoing.route.local.map(|source| source.to_canonical()) {
                _ if self.is_connected => self.socket.send(packet),
                #[cfg(any(target_os = "linux", target_vendor = "apple"))]
                Some(IpAddr::V4(source)) => {
                    super::source::send_from(&self.socket, packet, source, &remote)
                }
                _ => self.socket.send_to(packet, &remote),
            };
            // An error says that nothing was sent. After the first packet, the rest are only lost.
            if let Err(error) = result {
                return if index == 0 { Err(error) } else { Ok(()) };
            }
        }
        Ok(())
    }

    fn send_with_control(&self, outgoing: &Outgoing<'_>) -> io::Result<()> {
        // Windows wants an IPv4 source in IPv4's form, even on an IPv6 socket.
        let in_native_form = |ip: IpAddr| if cfg!(windows) { ip.to_canonical() } else { ip };
        let transmit = Transmit {
            destination: outgoing.route.remote,
            ecn: outgoing.tos.and_then(EcnCodepoint::from_bits),
            contents: outgoing.bytes,
            segment_size: Some(outgoing.packet_size),
            src_ip: outgoing.route.local.map(in_native_form),
        };
        self.state.try_send(self.borrowed(), &transmit)
    }

    fn receive_one(&self, slot: &mut [u8]) -> io::Result<Incoming> {
        let mut meta = [RecvMeta::default()];
        self.state.recv(self.borrowed(), &mut [IoSliceMut::new(slot)], &mut meta)?;
        let [RecvMeta { addr, len, stride, ecn, dst_ip, .. }] = meta;
        Ok(Incoming {
            route: Route::new(addr).with_local(dst_ip.and_then(|ip| self.source_for_answers(ip))),
            len,
            packet_size: stride,
            ecn: Ecn::from_bits(ecn.map_or(0, |ecn| ecn as u8)),
            waited: Duration::ZERO,
        })
    }

    /// The address to answer from, if the OS might pick another than the one that was `dialled`.
    fn source_for_answers(&self, dialled: IpAddr) -> Option<IpAddr> {
        let plain: IpAddr = dialled.to_canonical();
        let is_group = plain.is_multicast() || plain == Ipv4Addr::BROADCAST;
        let has_choice = !self.is_connected && self.bound.to_canonical().is_unspecified();
        (has_choice && !is_group).then(|| match dialled {
            IpAddr::V4(ip) if self.bound.is_ipv6() => ip.to_ipv6_mapped().into(),
            ip => ip,
        })
    }
}

fn configure(socket: &socket2::Socket) -> io::Result<UdpSocketState> {
    let state = UdpSocketState::new(socket.into());
    #[cfg(windows)]
    let state = state.or_else(|error| super::wine::configure(socket, error));
    state
}

impl Socket for PortableSocket {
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
        if !outgoing.may_fragment && outgoing.packet_size > self.size_limit(outgoing.route.remote) {
            return Err(errors::too_big());
        }
        let (is_plain, tos) = (self.needs_plain_send(outgoing), outgoing.tos.unwrap_or(0));
        let wanted = Wanted {
            ttl: outgoing.ttl,
            tos: if cfg!(windows) { Some(tos & !ECN_BITS) } else { is_plain.then_some(tos) },
            may_fragment: (outgoing.packet_size > NEVER_FRAGMENTED)
                .then_some(outgoing.may_fragment),
        };
        self.header.with(&self.socket, &wanted, || match is_plain {
            true => self.send_plain(outgoing),
            false => self.send_with_control(outgoing),
        })
    }

    fn receive(&self, buffer: &mut [u8], arrivals: &mut [Incoming]) -> io::Result<usize> {
        let mut postponed = lock(&self.postponed_error);
        postponed.take().map_or(Ok(()), Err)?;
        let (mut count, mut errors_left) = (0, MOST_ERRORS);
        while count < arrivals.len() && errors_left > 0 {
            match self.receive_one(&mut buffer[count * SLOT..][..SLOT]) {
                Ok(arrival) => (arrivals[count], count) = (arrival, count + 1),
                Err(error) if count == 0 => return Err(error),
                Err(error) if error.kind() == ErrorKind::WouldBlock => break,
                // Windows queues ICMP errors among the datagrams, so more may lie behind this.
                Err(error) => (*postponed, errors_left) = (Some(error), errors_left - 1),
            }
        }
        Ok(count)
    }

    fn poll_arrival(&self, cx: &mut Context<'_>) -> io::Result<bool> {
        Ok(self.arrivals.poll(cx, &self.socket)? || lock(&self.postponed_error).is_some())
    }

    fn detach(&self) {
        self.arrivals.detach();
    }

    fn prepare_for_bulk(&mut self, buffer_size: usize, offload: bool) -> BulkAbility {
        // On macOS the send buffer also bounds a datagram, and quinn-udp keeps it large enough.
        let set_send = |size: usize| self.state.set_send_buffer_size(self.borrowed(), size);
        let most: usize = if offload { self.state.max_gso_segments() } else { 1 };
        BulkAbility {
            max_packets: most.min(MAX_BATCH_PACKETS),
            capacity: enlarge_buffers_with(&self.socket, buffer_size, set_send),
        }
    }

    fn allow_neighbours(&mut self, allowed: bool) -> io::Result<()> {
        self.socket.set_reuse_address(allowed)
    }

    fn usual_ttl(&self) -> Option<io::Result<u32>> {
        Some(Ok(self.header.usual_ttl().into()))
    }

    fn os(&self) -> Option<&socket2::Socket> {
        Some(&self.socket)
    }
}
