//! A socket that shares its port with other processes' (`SO_REUSEPORT`).
//!
//! The kernel deals peers among such sockets by a hash, and deals them anew whenever one comes or goes.
//! It prefers a connected socket to all of them, so a peer whose packets nobody would pass on gets one.

use std::collections::HashMap;
use std::io::{self, ErrorKind, IoSlice};
use std::net::{IpAddr, SocketAddr};
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::task::Context;

use penstock_proto::Route;

use super::epoll::Epoll;
use super::socket::LinuxSocket;
use crate::network::{BulkAbility, Incoming, Open, Outgoing, PeerError, SLOT, Socket};
use crate::os::arrivals::Arrivals;

/// The key of the socket that is not connected. The others' are their descriptors.
const MAIN: u64 = u64::MAX;

pub(super) struct PinningSocket {
    /// It does all the sending.
    main: LinuxSocket,
    request: Open,
    pins: HashMap<u64, (LinuxSocket, Route)>,
    keys: HashMap<SocketAddr, u64>,
    epoll: Epoll,
    /// The same epoll instance, as the type that is watched. It is readable when any socket is.
    watched: Arc<socket2::Socket>,
    arrivals: Arrivals,
    bulk: Option<(usize, bool)>,
}

impl PinningSocket {
    pub(super) fn new(main: LinuxSocket, request: &Open) -> io::Result<Self> {
        let epoll = Epoll::new()?;
        epoll.control(libc::EPOLL_CTL_ADD, main.descriptor(), libc::EPOLLIN, MAIN)?;
        let request = Open { local: main.local_addr()?, beside_others: false, ..request.clone() };
        let (pins, keys, arrivals) = Default::default();
        let watched = Arc::new(epoll.0.try_clone()?.into());
        Ok(Self { main, request, pins, keys, epoll, watched, arrivals, bulk: None })
    }

    fn open_pin(&self, route: Route) -> io::Result<(u64, LinuxSocket)> {
        let mut local = self.request.local;
        local.set_ip(route.local.unwrap_or(local.ip()));
        if let (SocketAddr::V6(local), Some(IpAddr::V6(_))) = (&mut local, route.local) {
            local.set_scope_id(route.local_scope);
        }
        let mut socket = LinuxSocket::open(&Open { local, ..self.request.clone() })?;
        socket.connect(route.remote)?;
        if let Some((buffer_size, offload)) = self.bulk {
            socket.prepare_for_bulk(buffer_size, offload);
        }
        let key = socket.descriptor().as_raw_fd() as u64;
        self.epoll.control(libc::EPOLL_CTL_ADD, socket.descriptor(), libc::EPOLLIN, key)?;
        Ok((key, socket))
    }

    fn socket(&self, key: u64) -> &LinuxSocket {
        self.pins.get(&key).map_or(&self.main, |(socket, _)| socket)
    }
}

impl Socket for PinningSocket {
    fn pin(&mut self, route: Route) {
        if self.keys.contains_key(&route.remote) {
            return;
        }
        match self.open_pin(route) {
            Ok((key, socket)) => {
                self.keys.insert(route.remote, key);
                self.pins.insert(key, (socket, route));
            }
            Err(error) => {
                tracing::debug!(peer = %route.remote, %error, "a peer could not be pinned")
            }
        }
    }

    fn retain_pins(&mut self, wanted: &dyn Fn(SocketAddr) -> bool) -> usize {
        self.keys.retain(|&peer, _| wanted(peer));
        self.pins.retain(|_, (_, route)| wanted(route.remote));
        self.pins.len()
    }

    fn withdraw(&mut self) {
        if let Err(error) = self.main.stop_attracting() {
            tracing::debug!(%error, "the socket could not leave its port to the others");
        }
    }

    fn receive(&self, buffer: &mut [u8], arrivals: &mut [Incoming]) -> io::Result<usize> {
        let mut count = 0;
        loop {
            let before = count;
            for (key, events) in self.epoll.ready::<16>(false)? {
                // Behind datagrams, an error waits for the next call.
                if events & libc::EPOLLERR != 0 && count == 0 {
                    let _ = self.socket(key).descriptor().take_error();
                    return Err(ErrorKind::ConnectionRefused.into());
                }
                let (buffer, rest) = (&mut buffer[count * SLOT..], &mut arrivals[count..]);
                let received = self.socket(key).receive(buffer, rest).unwrap_or(0);
                if let Some((_, pinned)) = self.pins.get(&key) {
                    for arrival in &mut rest[..received] {
                        (arrival.route.local, arrival.route.local_scope) =
                            (pinned.local, pinned.local_scope);
                    }
                }
                count += received;
                if count == arrivals.len() {
                    return Ok(count);
                }
            }
            if count == before {
                return if count == 0 { Err(ErrorKind::WouldBlock.into()) } else { Ok(count) };
            }
        }
    }

    fn next_peer_error(&self, quote: &mut [u8]) -> Option<PeerError> {
        let mut troubled =
            self.epoll.ready::<16>(false).ok()?.filter(|(_, events)| events & libc::EPOLLERR != 0);
        troubled.find_map(|(key, _)| self.socket(key).next_peer_error(quote))
    }

    fn poll_arrival(&self, cx: &mut Context<'_>) -> io::Result<bool> {
        self.arrivals.poll(cx, &self.watched)
    }

    fn detach(&self) {
        self.arrivals.detach();
    }

    fn watched(&self) -> Option<&socket2::Socket> {
        Some(&self.watched)
    }

    fn prepare_for_bulk(&mut self, buffer_size: usize, offload: bool) -> BulkAbility {
        self.bulk = Some((buffer_size, offload));
        self.main.prepare_for_bulk(buffer_size, offload)
    }

    fn allow_neighbours(&mut self, allowed: bool) -> io::Result<()> {
        self.pins.values_mut().try_for_each(|(socket, _)| socket.allow_neighbours(allowed))?;
        self.main.allow_neighbours(allowed)
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        self.main.local_addr()
    }

    fn connect(&mut self, remote: SocketAddr) -> io::Result<()> {
        self.main.connect(remote)
    }

    fn send(&self, outgoing: &Outgoing<'_>) -> io::Result<()> {
        self.main.send(outgoing)
    }

    fn send_parts(&self, outgoing: &Outgoing<'_>, parts: &[IoSlice<'_>]) -> Option<io::Result<()>> {
        self.main.send_parts(outgoing, parts)
    }

    fn backlog(&self) -> Option<u64> {
        self.main.backlog().filter(|_| self.pins.is_empty())
    }

    fn drops(&self) -> Option<u64> {
        self.main.drops()
    }

    fn stack_id(&self) -> Option<Vec<u8>> {
        self.main.stack_id()
    }

    fn os(&self) -> Option<&socket2::Socket> {
        self.main.os()
    }
}
