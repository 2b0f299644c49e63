//! Makes a UDP socket, and sizes its buffers.

use std::io;
use std::net::SocketAddr;

use socket2::{Domain, Protocol, Type};

use crate::network::Open;

pub(super) fn open_socket(request: &Open) -> io::Result<socket2::Socket> {
    let domain = Domain::for_address(request.local);
    #[cfg(target_os = "linux")]
    let socket = socket2::Socket::new(domain, Type::DGRAM.nonblocking(), Some(Protocol::UDP))?;
    #[cfg(not(target_os = "linux"))]
    let socket = socket2::Socket::new(domain, Type::DGRAM, Some(Protocol::UDP))?;
    #[cfg(not(target_os = "linux"))]
    socket.set_nonblocking(true)?;

    if request.beside_others {
        socket.set_reuse_address(true)?;
    }
    if request.reuse_port || request.is_successor {
        set_reuse_port(&socket)?;
    }
    if let Some(device) = &request.device {
        bind_device(&socket, device)?;
    }
    match request.remote {
        Some(remote) => connect(&socket, remote)?,
        None => socket.bind(&request.local.into())?,
    }
    // Left on, it would let a second listener take the port, which TCP never allows.
    if request.beside_others {
        socket.set_reuse_address(false)?;
    }
    if request.is_successor {
        super::allow_successor(&socket, false)?;
    }
    Ok(socket)
}

/// UDP says that it would block where TCP says that no local port is left.
pub(super) fn connect(socket: &socket2::Socket, remote: SocketAddr) -> io::Result<()> {
    socket.connect(&remote.into()).map_err(|error| match error.kind() {
        io::ErrorKind::WouldBlock => io::Error::new(
            io::ErrorKind::AddrNotAvailable,
            "every local UDP port is in use; an Endpoint opens many streams from one",
        ),
        _ => error,
    })
}

#[cfg(all(unix, not(any(target_os = "solaris", target_os = "illumos", target_os = "cygwin"))))]
pub(super) fn set_reuse_port(socket: &socket2::Socket) -> io::Result<()> {
    socket.set_reuse_port(true)
}

#[cfg(any(not(unix), target_os = "solaris", target_os = "illumos", target_os = "cygwin"))]
pub(super) fn set_reuse_port(_: &socket2::Socket) -> io::Result<()> {
    Err(io::Error::new(io::ErrorKind::Unsupported, "this OS has no SO_REUSEPORT"))
}

#[cfg(any(target_os = "android", target_os = "fuchsia", target_os = "linux"))]
pub(super) fn bind_device(socket: &socket2::Socket, device: &[u8]) -> io::Result<()> {
    socket.bind_device(Some(device))
}

#[cfg(not(any(target_os = "android", target_os = "fuchsia", target_os = "linux")))]
pub(super) fn bind_device(_: &socket2::Socket, _: &[u8]) -> io::Result<()> {
    Err(io::Error::new(io::ErrorKind::Unsupported, "this OS has no SO_BINDTODEVICE"))
}

/// Asks for buffers of `size`, and returns the payload that the receive buffer can hold.
#[cfg(target_os = "linux")]
pub(super) fn enlarge_buffers(socket: &socket2::Socket, size: usize) -> Option<u64> {
    enlarge_buffers_with(socket, size, |size| socket.set_send_buffer_size(size))
}

/// As `enlarge_buffers`, with the caller's way to size the send buffer.
pub(super) fn enlarge_buffers_with(
    socket: &socket2::Socket,
    size: usize,
    set_send: impl FnMut(usize) -> io::Result<()>,
) -> Option<u64> {
    halve_until_granted(size, set_send);
    halve_until_granted(size, |size| socket.set_recv_buffer_size(size));
    // The size counts the kernel's bookkeeping too, which can be half of it.
    socket.recv_buffer_size().ok().map(|size| size as u64 / 2)
}

/// Linux grants what it can; macOS and the BSDs refuse a size above their limit.
fn halve_until_granted(mut size: usize, mut ask: impl FnMut(usize) -> io::Result<()>) {
    while ask(size).is_err() && size / 2 >= 65_536 {
        size /= 2;
    }
}

pub(super) fn local_addr(socket: &socket2::Socket) -> io::Result<SocketAddr> {
    socket.local_addr()?.as_socket().ok_or_else(|| io::Error::other("the socket has no IP address"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_refused_buffer_size_is_halved_but_never_below_one_datagram() {
        let asked_under = |limit: usize| {
            let mut asked: Vec<usize> = Vec::new();
            halve_until_granted(1 << 20, |size| {
                asked.push(size >> 10);
                if size <= limit { Ok(()) } else { Err(io::ErrorKind::OutOfMemory.into()) }
            });
            asked
        };
        assert_eq!(asked_under(usize::MAX), [1024]);
        assert_eq!(asked_under(300_000), [1024, 512, 256]);
        assert_eq!(asked_under(0), [1024, 512, 256, 128, 64]);
    }
}
