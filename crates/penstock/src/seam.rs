//! Where the driver meets sockets and time, so that the OS, the simulator and a faulty mock all
//! run the same driver.
//!
//! This is for Penstock's own crates, and may change in any release.

use std::io;
use std::net::SocketAddr;

pub use penstock_proto::{Ecn, Instant, Route};

pub use crate::driver::{Host, HostGuard};
pub use crate::groups::Groups;
use crate::history::Destination;
pub use crate::network::*;
pub use crate::os::{OsNetwork, PortableNetwork};

/// Races a name's addresses as [`TcpStream::connect`](crate::net::TcpStream::connect) does, with the
/// caller's own `attempt` at each.
pub async fn race_addresses<T, F: Future<Output = io::Result<T>>>(
    name: (&str, u16),
    mut attempt: impl FnMut(SocketAddr) -> F,
) -> io::Result<T> {
    if let Ok(ip) = name.0.parse() {
        return attempt(SocketAddr::new(ip, name.1)).await;
    }
    let destination = |remote: SocketAddr| Destination { remote, local: None, device: None };
    crate::dialler::race_addresses(&Host::current(), name, destination, attempt).await
}
