//! One host's view of the world, in the terms that the driver asks for.

use std::io::{self, ErrorKind};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::{Arc, Mutex, MutexGuard};
use std::task::{Context, Poll};
use std::time::Duration;

use penstock::seam::{
    BulkAbility, Executor, Groups, Incoming, Instant, Network, Open, Outgoing, PeerError,
    Resolving, Route, SLOT, Socket, Timer,
};
use penstock_proto::MAX_BATCH_PACKETS;

use super::agenda::Alarm;
use super::{HostId, SharedWorld, World, remember};

/// Tells the time, where the world follows a clock that is not its own.
pub(crate) type Clock = Arc<dyn Fn() -> Duration + Send + Sync>;

#[derive(Clone)]
struct Access {
    world: SharedWorld,
    clock: Option<Clock>,
}

impl Access {
    fn lock(&self) -> MutexGuard<'_, World> {
        let mut world = self.world.lock();
        if let Some(clock) = &self.clock {
            world.advance_to(clock());
        }
        world
    }
}

/// The network of one life of one host.
pub(crate) struct HostNetwork {
    notify: Option<Box<dyn Fn(&'static str) + Send + Sync>>,
    access: Access,
    host: HostId,
    life: u64,
    executor: Option<Box<dyn Executor + Send + Sync>>,
}

impl HostNetwork {
    pub(crate) fn power_on(world: &SharedWorld, host: HostId) -> Self {
        let (access, life) =
            (Access { world: world.clone(), clock: None }, world.lock().power_on(host));
        Self { access, host, life, executor: None, notify: None }
    }

    pub(crate) fn with_executor(self, executor: impl Executor + Send + Sync + 'static) -> Self {
        Self { executor: Some(Box::new(executor)), ..self }
    }

    pub(crate) fn following(mut self, clock: Clock) -> Self {
        self.access.clock = Some(clock);
        self
    }
}

impl HostNetwork {
    pub(crate) fn with_notices(
        self,
        notify: impl Fn(&'static str) + Send + Sync + 'static,
    ) -> Self {
        Self { notify: Some(Box::new(notify)), ..self }
    }
}

impl Network for HostNetwork {
    fn on_real_socket(&self) {
        self.notify.iter().for_each(|notify| {
            notify(
                "UdpSocket::from_std gave a real socket, which no simulated host can reach, and for \
                 which virtual time does not wait. Use UdpSocket::bind",
            )
        });
    }

    fn open(&self, request: &Open) -> io::Result<Box<dyn Socket>> {
        let key = self.access.lock().open(self.host, self.life, request)?;
        let mut socket = SimulatedSocket { access: self.access.clone(), host: self.host, key };
        request.remote.map(|remote| socket.connect(remote)).transpose()?;
        Ok(Box::new(socket))
    }

    fn resolve(&self, name: &str, port: u16) -> Resolving {
        let ips: Option<[IpAddr; 2]> = match self.access.lock().find_host(name) {
            _ if name == "localhost" => {
                Some([Ipv4Addr::LOCALHOST.into(), Ipv6Addr::LOCALHOST.into()])
            }
            host => host.map(|host| [host.ipv4().into(), host.ipv6().into()]),
        };
        let addresses = ips.map(|ips| ips.map(|ip| SocketAddr::new(ip, port)).to_vec());
        let unknown = || io::Error::other(format!("the simulation has no host named {name:?}"));
        Box::pin(std::future::ready(addresses.ok_or_else(unknown)))
    }

    fn now(&self) -> Instant {
        Instant::ZERO + self.access.lock().now
    }

    fn timer(&self) -> Option<Box<dyn Timer>> {
        let key = self.access.lock().alarms.insert(Alarm::default());
        Some(Box::new(SimulatedTimer { access: self.access.clone(), key }))
    }

    fn executor(&self) -> Option<&dyn Executor> {
        self.executor.as_deref().map(|executor| executor as &dyn Executor)
    }

    fn seed(&self) -> [u8; 32] {
        self.access.lock().entropy(self.host)
    }
}

struct SimulatedTimer {
    access: Access,
    key: usize,
}

impl Timer for SimulatedTimer {
    fn poll_until(&mut self, cx: &mut Context<'_>, deadline: Option<Instant>) -> Poll<()> {
        let world = &mut *self.access.lock();
        let deadline = deadline.map(|at| at - Instant::ZERO);
        if deadline.is_some_and(|at| at <= world.now) {
            return Poll::Ready(());
        }
        let alarm = &mut world.alarms[self.key];
        remember(&mut alarm.waker, cx.waker());
        alarm.set(deadline, self.key, &mut world.agenda);
        Poll::Pending
    }
}

impl Drop for SimulatedTimer {
    fn drop(&mut self) {
        // A waker's drop may run anything, so it comes after the lock's release.
        let _alarm = self.access.lock().alarms.remove(self.key);
    }
}

struct SimulatedSocket {
    access: Access,
    host: HostId,
    key: usize,
}

impl Socket for SimulatedSocket {
    fn local_addr(&self) -> io::Result<SocketAddr> {
        Ok(self.access.lock().sockets[self.key].local)
    }

    fn connect(&mut self, remote: SocketAddr) -> io::Result<()> {
        self.access.lock().connect(self.key, remote)
    }

    fn send(&self, outgoing: &Outgoing<'_>) -> io::Result<()> {
        self.access.lock().send(self.key, outgoing)
    }

    fn receive(&self, buffer: &mut [u8], arrivals: &mut [Incoming]) -> io::Result<usize> {
        let socket = &mut self.access.lock().sockets[self.key];
        if !socket.errors.is_empty() {
            return Err(ErrorKind::ConnectionRefused.into());
        }
        let mut count = 0;
        for (arrival, slot) in arrivals.iter_mut().zip(buffer.chunks_mut(SLOT)) {
            let Some(datagram) = socket.pop() else { break };
            let len = datagram.payload.len();
            slot[..len].copy_from_slice(&datagram.payload);
            let is_wildcard = socket.local.ip().is_unspecified();
            let route = Route::new(socket.shown(datagram.source))
                .with_local(is_wildcard.then(|| socket.shown(datagram.destination).ip()));
            *arrival = Incoming {
                route,
                len,
                packet_size: len,
                ecn: datagram.ecn,
                waited: Duration::ZERO,
            };
            count += 1;
        }
        if count == 0 { Err(ErrorKind::WouldBlock.into()) } else { Ok(count) }
    }

    fn poll_arrival(&self, cx: &mut Context<'_>) -> io::Result<bool> {
        let socket = &mut self.access.lock().sockets[self.key];
        remember(&mut socket.waker, cx.waker());
        Ok(std::mem::take(&mut socket.has_news))
    }

    fn next_peer_error(&self, quote: &mut [u8]) -> Option<PeerError> {
        let socket = &mut self.access.lock().sockets[self.key];
        let answer = socket.errors.pop_front()?;
        let quoted = answer.payload.len().min(quote.len());
        quote[..quoted].copy_from_slice(&answer.payload[..quoted]);
        Some(PeerError {
            destination: socket.shown(answer.source),
            error: ErrorKind::ConnectionRefused.into(),
            max_payload: None,
            quoted,
        })
    }

    fn prepare_for_bulk(&mut self, _buffer_size: usize, offload: bool) -> BulkAbility {
        BulkAbility { max_packets: if offload { MAX_BATCH_PACKETS } else { 1 }, capacity: None }
    }

    fn allow_neighbours(&mut self, allowed: bool) -> io::Result<()> {
        self.access.lock().sockets[self.key].allows_neighbours = allowed;
        Ok(())
    }

    fn groups(&self) -> Option<Arc<Mutex<Groups>>> {
        Some(self.access.lock().sockets[self.key].groups.clone())
    }

    fn stack_id(&self) -> Option<Vec<u8>> {
        Some(self.host.ipv4().octets().to_vec())
    }
}

impl Drop for SimulatedSocket {
    fn drop(&mut self) {
        let _socket = self.access.lock().close(self.key);
    }
}
