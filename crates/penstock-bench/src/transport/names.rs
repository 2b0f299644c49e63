//! The machine's network, with a resolver that gives chosen addresses for every name.

use std::io;
use std::net::{IpAddr, SocketAddr};

use penstock::seam::{Instant, Network, Open, OsNetwork, Resolving, Socket};

pub struct Named(pub [IpAddr; 2]);

impl Network for Named {
    fn resolve(&self, _: &str, port: u16) -> Resolving {
        Box::pin(std::future::ready(Ok(self.0.map(|ip| SocketAddr::new(ip, port)).to_vec())))
    }

    fn open(&self, request: &Open) -> io::Result<Box<dyn Socket>> {
        OsNetwork.open(request)
    }

    fn has_tcp(&self) -> bool {
        true
    }

    fn seed(&self) -> [u8; 32] {
        OsNetwork.seed()
    }

    fn now(&self) -> Instant {
        OsNetwork.now()
    }
}
