//! Sockets for systems other than Linux, on quinn-udp. Linux builds them too, for the tests.

mod header;
mod socket;
#[cfg(any(target_os = "linux", target_vendor = "apple"))]
mod source;
#[cfg(windows)]
mod wine;

use std::io;

use penstock_proto::Instant;

use self::socket::PortableSocket;
use super::OsNetwork;
use crate::network::{Network, Open, Resolving, Socket};

/// The machine's network, as systems other than Linux use it.
#[derive(Clone, Copy, Debug)]
pub struct PortableNetwork;

impl Network for PortableNetwork {
    fn open(&self, request: &Open) -> io::Result<Box<dyn Socket>> {
        Ok(Box::new(PortableSocket::open(request)?))
    }

    fn resolve(&self, name: &str, port: u16) -> Resolving {
        OsNetwork.resolve(name, port)
    }

    fn resolve_family(&self, name: &str, port: u16, is_ipv6: bool) -> Option<Resolving> {
        OsNetwork.resolve_family(name, port, is_ipv6)
    }

    fn now(&self) -> Instant {
        OsNetwork.now()
    }

    fn seed(&self) -> [u8; 32] {
        OsNetwork.seed()
    }

    fn has_tcp(&self) -> bool {
        true
    }
}
