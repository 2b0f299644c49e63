//! Options and a local address, chosen before listening or connecting.

use std::fmt;
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use crate::dialler::{Dialler, Origin};
use crate::driver::{Host, Presets};
use crate::fallback::Ports;
use crate::lock::lock;
use crate::net::option_values::{self, RECEIVE_BUFFER, SEND_BUFFER, invalid};
use crate::net::{TcpListener, TcpStream};
use crate::network::Open;

/// The most that [`Config::backlog`](crate::Config::backlog) allows.
const LONGEST_BACKLOG: usize = 1 << 24;

/// A socket that is not yet a [`TcpListener`] or a [`TcpStream`].
///
/// A listener passes the options on to the streams that it accepts.
///
/// ```
/// use penstock::net::{TcpSocket, TcpStream};
///
/// # #[tokio::main] async fn main() -> std::io::Result<()> {
/// let socket = TcpSocket::new_v4()?;
/// socket.set_nodelay(true)?;
/// socket.bind(([127, 0, 0, 1], 0).into())?;
/// let listener = socket.listen(128)?;
///
/// let _client = TcpStream::connect(listener.local_addr()?).await?;
/// assert!(listener.accept().await?.0.nodelay()?);
/// # Ok(()) }
/// ```
pub struct TcpSocket {
    host: Host,
    plan: Mutex<Plan>,
}

impl UnwindSafe for TcpSocket {}
impl RefUnwindSafe for TcpSocket {}

struct Plan {
    /// Its address is a wildcard with port 0 until the socket is bound.
    request: Open,
    ports: Option<Ports>,
    presets: Presets,
}

impl Plan {
    fn is_bound(&self) -> bool {
        self.request.local.port() != 0
    }

    fn check_family(&self, address: SocketAddr) -> io::Result<()> {
        if address.is_ipv4() == self.request.local.is_ipv4() {
            return Ok(());
        }
        let family = if address.is_ipv4() { "IPv6" } else { "IPv4" };
        Err(invalid(format!("an {family} socket cannot use the address {address}")))
    }

    fn bind(&mut self, host: &Host, request: Open) -> io::Result<()> {
        let ports = Ports::bind(host, &request, &host.settings())?;
        self.request = Open { local: ports.binding.local_addr(), ..request };
        self.ports = Some(ports);
        Ok(())
    }

    /// For options that take effect when the UDP socket is made: a bound one is made again.
    fn change_request(&mut self, host: &Host, request: Open) -> io::Result<()> {
        if !self.is_bound() {
            self.request = request;
            return Ok(());
        }
        self.ports = None;
        self.bind(host, request).inspect_err(|_| {
            // If this fails too, `listen` or `connect` tries once more and reports it.
            let _ = self.bind(host, self.request.clone());
        })
    }

    fn take_ports(&mut self, host: &Host) -> io::Result<Ports> {
        let bind = || Ports::bind(host, &self.request, &host.settings());
        let ports: Ports = self.ports.take().map_or_else(bind, Ok)?;
        ports.binding.set_presets(self.presets);
        Ok(ports)
    }
}

impl TcpSocket {
    /// A socket for IPv4.
    pub fn new_v4() -> io::Result<TcpSocket> {
        Ok(Self::new(Ipv4Addr::UNSPECIFIED.into()))
    }

    /// A socket for IPv6.
    pub fn new_v6() -> io::Result<TcpSocket> {
        Ok(Self::new(Ipv6Addr::UNSPECIFIED.into()))
    }

    fn new(wildcard: IpAddr) -> Self {
        let request = Open::at((wildcard, 0).into());
        let plan = Plan { request, ports: None, presets: Presets::default() };
        Self { host: Host::current(), plan: Mutex::new(plan) }
    }

    fn plan(&self) -> MutexGuard<'_, Plan> {
        lock(&self.plan)
    }

    fn into_parts(self) -> (Host, Plan) {
        (self.host, self.plan.into_inner().unwrap_or_else(PoisonError::into_inner))
    }

    /// Takes the UDP port at `addr` now, and with the fallback on the TCP port too.
    pub fn bind(&self, addr: SocketAddr) -> io::Result<()> {
        let mut plan = self.plan();
        plan.check_family(addr)?;
        if plan.is_bound() {
            return Err(invalid(format!("the socket is already bound to {}", plan.request.local)));
        }
        let request = Open { local: addr, ..plan.request.clone() };
        plan.bind(&self.host, request)
    }

    /// Opens a stream to `addr`, from the bound address if there is one.
    pub async fn connect(self, addr: SocketAddr) -> io::Result<TcpStream> {
        let (host, mut plan) = self.into_parts();
        plan.check_family(addr)?;
        let origin = if plan.is_bound() || plan.request.beside_others || plan.request.reuse_port {
            let Ports { binding, tcp } = plan.take_ports(&host)?;
            Origin::Bound(Mutex::new(Some(binding)), Mutex::new(tcp))
        } else {
            Origin::NewSocket
        };
        let dialler = Dialler::for_socket(host, origin, plan.request, plan.presets);
        dialler.connect_to_address(addr).await.map(TcpStream::new)
    }

    /// Starts listening, on a free port if the socket is not bound. As on Linux, `backlog + 1`
    /// streams may wait for `accept`.
    pub fn listen(self, backlog: u32) -> io::Result<TcpListener> {
        let (host, mut plan) = self.into_parts();
        let backlog = (backlog as usize).saturating_add(1).min(LONGEST_BACKLOG);
        TcpListener::new(plan.take_ports(&host)?, Some(backlog))
    }

    /// The bound address, or a wildcard with port 0.
    pub fn local_addr(&self) -> io::Result<SocketAddr> {
        Ok(self.plan().request.local)
    }

    /// Always `None`: only a stream can fail between calls.
    pub fn take_error(&self) -> io::Result<Option<io::Error>> {
        Ok(None)
    }
}

/// Options.
impl TcpSocket {
    /// The value last given to [`set_keepalive`](Self::set_keepalive).
    pub fn keepalive(&self) -> io::Result<bool> {
        Ok(self.plan().presets.keepalive)
    }

    /// Asks that an idle stream be probed. Every Penstock stream is, whatever is set here, because
    /// NATs soon forget a silent UDP flow; see [`Config::keepalive_interval`](crate::Config).
    pub fn set_keepalive(&self, keepalive: bool) -> io::Result<()> {
        self.plan().presets.keepalive = keepalive;
        Ok(())
    }

    /// Whether the address may be shared with connected sockets.
    pub fn reuseaddr(&self) -> io::Result<bool> {
        Ok(self.plan().request.beside_others)
    }

    /// Lets this socket bind to the address of a stream whose socket also set this.
    pub fn set_reuseaddr(&self, reuseaddr: bool) -> io::Result<()> {
        self.plan().request.beside_others = reuseaddr;
        Ok(())
    }

    /// Whether the port may be shared with other listeners.
    pub fn reuseport(&self) -> io::Result<bool> {
        Ok(self.plan().request.reuse_port)
    }

    /// Lets sockets that all set this share a port. The OS spreads peers over the listeners, which
    /// then insist on a handshake even for [`connect_early`](crate::Endpoint::connect_early).
    pub fn set_reuseport(&self, reuseport: bool) -> io::Result<()> {
        let mut plan = self.plan();
        if plan.request.reuse_port == reuseport {
            return Ok(());
        }
        let request = Open { reuse_port: reuseport, ..plan.request.clone() };
        plan.change_request(&self.host, request)
    }

    /// The interface that the socket is tied to.
    pub fn device(&self) -> io::Result<Option<Vec<u8>>> {
        Ok(self.plan().request.device.clone())
    }

    /// Ties the socket to the interface of that name, or with `None` unties it.
    pub fn bind_device(&self, interface: Option<&[u8]>) -> io::Result<()> {
        let mut plan = self.plan();
        let name = interface.and_then(|name| name.split(|&byte| byte == 0).next());
        let device = name.filter(|name| !name.is_empty()).map(<[u8]>::to_vec);
        let request = Open { device, ..plan.request.clone() };
        if !plan.is_bound() {
            // Reports a wrong name now, and not at `connect`.
            self.host.network().open(&request)?;
        }
        plan.change_request(&self.host, request)
    }

    /// The limit on unacknowledged bytes. Until one is set, the buffer sizes itself and this
    /// reads as Linux's starting size.
    pub fn send_buffer_size(&self) -> io::Result<u32> {
        Ok(SEND_BUFFER.reported(self.plan().presets.options.send_buffer))
    }

    /// Limits the bytes written and not yet acknowledged. As on Linux, the limit is twice `size`.
    pub fn set_send_buffer_size(&self, size: u32) -> io::Result<()> {
        self.plan().presets.options.send_buffer = Some(SEND_BUFFER.limit_for(size));
        Ok(())
    }

    /// The limit on unread bytes. Until one is set, the buffer sizes itself and this reads as
    /// Linux's starting size.
    pub fn recv_buffer_size(&self) -> io::Result<u32> {
        Ok(RECEIVE_BUFFER.reported(self.plan().presets.options.receive_buffer))
    }

    /// Limits the bytes received and not yet read. As on Linux, the limit is twice `size`.
    pub fn set_recv_buffer_size(&self, size: u32) -> io::Result<()> {
        self.plan().presets.options.receive_buffer = Some(RECEIVE_BUFFER.limit_for(size));
        Ok(())
    }

    /// See [`TcpStream::linger`].
    pub fn linger(&self) -> io::Result<Option<Duration>> {
        Ok(self.plan().presets.stream.linger)
    }

    /// See [`TcpStream::set_linger`].
    #[deprecated = "a lingering drop blocks its thread; use `acknowledged` or `set_zero_linger`"]
    pub fn set_linger(&self, dur: Option<Duration>) -> io::Result<()> {
        self.plan().presets.stream.linger = option_values::linger(dur);
        Ok(())
    }

    /// See [`TcpStream::set_zero_linger`].
    pub fn set_zero_linger(&self) -> io::Result<()> {
        self.plan().presets.stream.linger = Some(Duration::ZERO);
        Ok(())
    }

    /// See [`TcpStream::nodelay`].
    pub fn nodelay(&self) -> io::Result<bool> {
        Ok(self.plan().presets.options.nodelay)
    }

    /// See [`TcpStream::set_nodelay`].
    pub fn set_nodelay(&self, nodelay: bool) -> io::Result<()> {
        self.plan().presets.options.nodelay = nodelay;
        Ok(())
    }

    /// The type of service of IPv4 packets.
    pub fn tos_v4(&self) -> io::Result<u32> {
        Ok(self.plan().presets.tos.into())
    }

    /// Sets the type of service of IPv4 packets, bar the two ECN bits.
    pub fn set_tos_v4(&self, tos: u32) -> io::Result<()> {
        self.plan().presets.tos = option_values::without_ecn(tos as u8);
        Ok(())
    }

    #[doc(hidden)]
    #[deprecated = "use `tos_v4`"]
    pub fn tos(&self) -> io::Result<u32> {
        self.tos_v4()
    }

    #[doc(hidden)]
    #[deprecated = "use `set_tos_v4`"]
    pub fn set_tos(&self, tos: u32) -> io::Result<()> {
        self.set_tos_v4(tos)
    }

    /// The traffic class of IPv6 packets.
    pub fn tclass_v6(&self) -> io::Result<u32> {
        let plan = self.plan();
        option_values::check_ipv6(plan.request.local).map(|()| plan.presets.traffic_class.into())
    }

    /// Sets the traffic class of IPv6 packets, bar the two ECN bits.
    pub fn set_tclass_v6(&self, tclass: u32) -> io::Result<()> {
        let mut plan = self.plan();
        option_values::check_ipv6(plan.request.local)?;
        plan.presets.traffic_class =
            option_values::without_ecn(option_values::traffic_class(tclass)?);
        Ok(())
    }
}

impl fmt::Debug for TcpSocket {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let local = self.plan().request.local;
        f.debug_struct("TcpSocket").field("addr", &local).finish()
    }
}
