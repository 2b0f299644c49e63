//! Putting hosts behind a NAT, and changing its mappings.

use std::collections::BTreeSet;
use std::net::{Ipv4Addr, Ipv6Addr};

use super::control::{Control, Request};
use crate::world::{HostId, Nat, NatId, Nats, PublicAddress};

impl Control {
    /// Puts `hosts` behind a new NAT, so that others see them at one public address. Each keeps
    /// its own links, and they reach each other directly. A host can be behind only one NAT.
    ///
    /// A socket gets one public port for all its peers, and only an address and port that it has
    /// sent to can answer. Anything else from outside is lost in silence, as is a packet for a
    /// host's own address, which its name still resolves to. A neighbour that uses the public address
    /// is treated as a stranger. Beyond 65,536 pairs of socket and peer, new ones are lost. Rules and
    /// captures see the public side. There is no port forwarding.
    ///
    /// ```
    /// use penstock::net::{TcpListener, TcpStream};
    /// use penstock_sim::{Nat, Sim};
    /// use std::time::Duration;
    /// use tokio::io::{AsyncReadExt, AsyncWriteExt};
    ///
    /// let mut sim = Sim::new(1);
    /// sim.nat(&["laptop"], Nat::new().idle_timeout(Duration::from_secs(30)));
    /// let control = sim.control();
    /// sim.client("server", async move {
    ///     let (mut stream, peer) = TcpListener::bind("0.0.0.0:80").await?.accept().await?;
    ///     assert_eq!(peer.ip(), control.public_ipv4("laptop"));
    ///     control.renumber_nat("laptop");
    ///     stream.write_u8(42).await?;
    ///     Ok(())
    /// });
    /// sim.client("laptop", async {
    ///     // The stream follows the laptop to its new address.
    ///     assert_eq!(TcpStream::connect("server:80").await?.read_u8().await?, 42);
    ///     Ok(())
    /// });
    /// sim.run()?;
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn nat(&self, hosts: &[&str], nat: Nat) {
        let hosts: BTreeSet<HostId> = hosts.iter().map(|name| self.id(name)).collect();
        let mut world = self.world.lock();
        let added = match hosts.iter().find(|&&host| world.nats.in_front_of(host).is_some()) {
            Some(&host) => Err(format!("{:?} is already behind a NAT", world.name_of(host))),
            None => world.nats.add(&hosts, nat),
        };
        if let Err(problem) = added {
            self.request(Request::Fail(problem));
        }
    }

    /// Makes the NAT in front of `host` forget the mappings of all its hosts, as a restart does.
    /// A socket gets a new port when it next sends, and nothing from outside reaches it until then.
    pub fn rebind_nat(&self, host: &str) {
        self.change_nat(host, Nats::rebind);
    }

    /// As [`rebind_nat`](Self::rebind_nat), and the NAT gets new public addresses too.
    pub fn renumber_nat(&self, host: &str) {
        self.change_nat(host, Nats::renumber);
    }

    fn change_nat(&self, host: &str, change: impl FnOnce(&mut Nats, NatId)) {
        let id = self.id(host);
        let nats = &mut self.world.lock().nats;
        match nats.in_front_of(id) {
            Some(nat) => change(nats, nat),
            None => self.request(Request::Fail(format!("{host:?} is not behind a NAT"))),
        }
    }

    /// The IPv4 address at which others now see a host: its NAT's, from 198.18.0.1 on, or its own
    /// if it has no NAT.
    pub fn public_ipv4(&self, host: &str) -> Ipv4Addr {
        let id = self.id(host);
        self.world.lock().nats.public_address(id).map_or(id.ipv4(), PublicAddress::ipv4)
    }

    /// As [`public_ipv4`](Self::public_ipv4), for IPv6. NATs have 2001:db8::1 onwards.
    pub fn public_ipv6(&self, host: &str) -> Ipv6Addr {
        let id = self.id(host);
        self.world.lock().nats.public_address(id).map_or(id.ipv6(), PublicAddress::ipv6)
    }
}
