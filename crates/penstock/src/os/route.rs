//! Moves a connected socket to the address from which its host would now reach the peer.

use std::io;
use std::net::{IpAddr, SocketAddr};

use socket2::{SockAddr, SockAddrStorage, Socket};

use super::opening::{bind_device, connect, local_addr, open_socket};
use crate::network::{Open, wildcard_like};

/// Returns whether the socket has moved. It must have been connected to `remote` without a `bind`.
///
/// On Linux and Android a second `connect` keeps the first one's address. Disconnecting gives that
/// up there as on the BSDs, and Linux gives up the port and the device with it.
pub(super) fn follow_route(socket: &Socket, remote: SocketAddr) -> io::Result<bool> {
    let (old, device): (SocketAddr, _) = (local_addr(socket)?, device_of(socket)?);
    if source_towards(remote, device.clone())? == old.ip() {
        return Ok(false);
    }
    disconnect(socket, remote);
    // If the port cannot be had again, or was never given up, any will do.
    let _ = socket.bind(&SocketAddr::new(wildcard_like(old).ip(), old.port()).into());
    if let Some(device) = &device {
        bind_device(socket, device)?;
    }
    connect(socket, remote)?;
    Ok(local_addr(socket)?.ip() != old.ip())
}

/// The address from which a new socket would reach `remote`.
fn source_towards(remote: SocketAddr, device: Option<Vec<u8>>) -> io::Result<IpAddr> {
    let request = Open { remote: Some(remote), device, ..Open::at(wildcard_like(remote)) };
    Ok(local_addr(&open_socket(&request)?)?.ip())
}

/// Connects to an address of zeros: Unix asks for the family `AF_UNSPEC`, and Windows for all of them.
#[allow(unsafe_code, reason = "socket2 has no safe way to make an address without a family")]
fn disconnect(socket: &Socket, remote: SocketAddr) {
    // SAFETY: the storage is initialised, longer than any IP address, and its family, `AF_UNSPEC`,
    // promises no contents.
    let nowhere = unsafe { SockAddr::new(SockAddrStorage::zeroed(), SockAddr::from(remote).len()) };
    // The BSDs disconnect and then fail, so only the address afterwards tells whether it worked.
    let _ = socket.connect(&nowhere);
}

#[cfg(any(target_os = "android", target_os = "fuchsia", target_os = "linux"))]
fn device_of(socket: &Socket) -> io::Result<Option<Vec<u8>>> {
    socket.device()
}

#[cfg(not(any(target_os = "android", target_os = "fuchsia", target_os = "linux")))]
fn device_of(_: &Socket) -> io::Result<Option<Vec<u8>>> {
    Ok(None)
}
