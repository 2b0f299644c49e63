//! Makes kernel TCP sockets, and asks the kernel about their connections.

use std::io::{self, ErrorKind};
use std::net::{Shutdown, SocketAddr};
use std::time::Duration;

use penstock_proto::{State, StreamStats};
use socket2::{Domain, Protocol, SockRef, Type};
use tokio::net::{TcpListener, TcpSocket, TcpStream};

#[cfg(target_os = "linux")]
pub(crate) use super::linux::tcp::status;
use super::opening::{bind_device, set_reuse_port};
use crate::network::{Open, wildcard_like};

/// What is set before a socket listens or connects.
pub(crate) struct Options {
    pub(crate) nodelay: bool,
    pub(crate) keepalive: bool,
    pub(crate) linger: Option<Duration>,
    pub(crate) send_buffer: Option<usize>,
    pub(crate) receive_buffer: Option<usize>,
    pub(crate) tos: u8,
    pub(crate) traffic_class: u8,
}

/// What the kernel says of a connection.
pub(crate) struct Status {
    /// All but the counts of bytes written, acknowledged and received.
    pub(crate) stats: StreamStats,
    /// The end of the stream counts as one.
    pub(crate) unacknowledged: u64,
}

impl Status {
    pub(crate) fn has_ended(&self) -> bool {
        self.stats.state == State::Closed
    }
}

/// Only Linux is asked.
#[cfg(not(target_os = "linux"))]
pub(crate) fn status(_: &TcpStream) -> Option<Status> {
    None
}

/// A socket that neither listens nor is connected yet.
pub(crate) struct Socket {
    socket: socket2::Socket,
    is_ipv6: bool,
}

impl Socket {
    /// It is bound, unless the request leaves both the address and the port open.
    pub(crate) fn open(request: &Open) -> io::Result<Self> {
        let domain = Domain::for_address(request.local);
        let socket = socket2::Socket::new(domain, Type::STREAM, Some(Protocol::TCP))?;
        socket.set_nonblocking(true)?;
        if request.reuse_port {
            set_reuse_port(&socket)?;
        }
        if let Some(device) = &request.device {
            bind_device(&socket, device)?;
        }
        // As for tokio's listener, `TIME_WAIT` must not hold up a restart. On Windows it does not,
        // and the option would let another program take the port.
        if request.local.port() != 0 && (cfg!(unix) || request.beside_others) {
            socket.set_reuse_address(true)?;
        }
        if request.local != wildcard_like(request.local) {
            socket.bind(&request.local.into())?;
        }
        Ok(Self { socket, is_ipv6: request.local.is_ipv6() })
    }

    fn into_tokio(self, options: &Options) -> io::Result<TcpSocket> {
        // tokio would panic.
        tokio::runtime::Handle::try_current().map_err(io::Error::other)?;
        let Self { socket, is_ipv6 } = self;
        options.nodelay.then(|| socket.set_tcp_nodelay(true)).transpose()?;
        options.keepalive.then(|| socket.set_keepalive(true)).transpose()?;
        options.linger.map(|time| socket.set_linger(Some(time))).transpose()?;
        options.send_buffer.map(|size| socket.set_send_buffer_size(size)).transpose()?;
        options.receive_buffer.map(|size| socket.set_recv_buffer_size(size)).transpose()?;
        // Only Linux has the IPv4 options on an IPv6 socket.
        if options.tos != 0 && (!is_ipv6 || cfg!(target_os = "linux")) {
            socket.set_tos_v4(options.tos.into())?;
        }
        if options.traffic_class != 0 && is_ipv6 {
            set_traffic_class(&socket, options.traffic_class)?;
        }
        Ok(TcpSocket::from_std_stream(socket.into()))
    }

    /// As on Linux, `backlog + 1` connections may wait.
    pub(crate) fn listen(self, options: &Options, backlog: u32) -> io::Result<TcpListener> {
        self.into_tokio(options)?.listen(backlog)
    }

    pub(crate) async fn connect(self, options: Options, to: SocketAddr) -> io::Result<TcpStream> {
        self.into_tokio(&options)?.connect(to).await
    }
}

#[cfg(any(target_os = "android", target_os = "freebsd", target_os = "linux", target_os = "macos"))]
fn set_traffic_class(socket: &socket2::Socket, class: u8) -> io::Result<()> {
    socket.set_tclass_v6(class.into())
}

/// tokio has no such option here.
#[cfg(not(any(
    target_os = "android",
    target_os = "freebsd",
    target_os = "linux",
    target_os = "macos"
)))]
fn set_traffic_class(_: &socket2::Socket, _: u8) -> io::Result<()> {
    Ok(())
}

/// What tokio's `poll_shutdown` does, without its exclusive borrow.
pub(crate) fn shut_down(stream: &TcpStream) -> io::Result<()> {
    match SockRef::from(stream).shutdown(Shutdown::Write) {
        Err(error) if error.kind() == ErrorKind::NotConnected => Ok(()),
        result => result,
    }
}

/// On Linux this refuses callers at once. Elsewhere that waits until the listener is dropped.
pub(crate) fn stop_listening(listener: &TcpListener) {
    let _ = SockRef::from(listener).shutdown(Shutdown::Both);
}
