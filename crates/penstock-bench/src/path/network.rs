//! The namespaces and devices of one trial.

use std::net::{IpAddr, Ipv4Addr};

use anyhow::{Context, Result};
use penstock_sim::Link;

use super::emulator::Emulator;
use super::namespace::{self, Namespace};
use super::veth::Veth;
use crate::os;

pub const LOOPBACK_MTU: usize = 65_536;
pub const ETHERNET_MTU: usize = 1500;
pub const CLIENT_IP: Ipv4Addr = Ipv4Addr::new(10, 77, 0, 1);
pub const SERVER_IP: Ipv4Addr = Ipv4Addr::new(10, 77, 0, 2);
/// Its packets cross the path, and nobody takes them.
pub const SILENT_IP: Ipv4Addr = Ipv4Addr::new(10, 77, 0, 3);
/// The /16 from which a crowd of clients takes its addresses.
pub const CROWD_NETWORK: Ipv4Addr = Ipv4Addr::new(10, 78, 0, 0);
/// Room for any burst, so that only the model's queue ever drops a packet. Newer kernels allow no more.
const TUN_QUEUE_PACKETS: usize = 32_767;

/// A path that is set up. Its namespaces have no names, so the kernel removes them and their
/// devices when the last process that uses them ends, however it ends.
pub enum Network {
    Host,
    Loopback(Namespace),
    Veth { client: Namespace, server: Namespace },
    Emulated { client: Namespace, server: Namespace, emulator: Emulator },
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum End {
    Client,
    Server,
}

impl Network {
    /// The links are from the client, and from the server.
    pub(super) fn emulated(links: [Link; 2], seed: u64) -> Result<Self> {
        let host = |local: Ipv4Addr| {
            let namespace = Namespace::new(LOOPBACK_MTU)?;
            // No offloads: the kernel splits TCP's and UDP's batches into real packets alike.
            let tun =
                namespace.enter(|| os::open_tun("tun0").context("cannot use /dev/net/tun"))?;
            namespace.ip(&format!(
                "address add {local}/24 dev tun0\n\
                 link set tun0 mtu {ETHERNET_MTU} txqueuelen {TUN_QUEUE_PACKETS} up\n"
            ))?;
            anyhow::Ok((namespace, tun))
        };
        let ((client, client_tun), (server, server_tun)) = (host(CLIENT_IP)?, host(SERVER_IP)?);
        let emulator = Emulator::start([client_tun, server_tun], links, seed)?;
        Ok(Self::Emulated { client, server, emulator })
    }

    pub(super) fn veth(veth: Veth) -> Result<Self> {
        let (client, server) = (Namespace::new(LOOPBACK_MTU)?, Namespace::new(LOOPBACK_MTU)?);
        veth.join([(&client, CLIENT_IP), (&server, SERVER_IP)], ETHERNET_MTU)?;
        Ok(Self::Veth { client, server })
    }

    /// Whether each side has a namespace of its own.
    pub fn has_two_hosts(&self) -> bool {
        matches!(self, Self::Veth { .. } | Self::Emulated { .. })
    }

    pub fn server_ip(&self) -> IpAddr {
        if self.has_two_hosts() { SERVER_IP } else { Ipv4Addr::LOCALHOST }.into()
    }

    pub fn emulator(&self) -> Option<&Emulator> {
        if let Self::Emulated { emulator, .. } = self { Some(emulator) } else { None }
    }

    /// Runs `action` at one end. Sockets and processes that it makes stay there.
    pub fn at<T: Send>(&self, end: End, action: impl FnOnce() -> Result<T> + Send) -> Result<T> {
        match (self, end) {
            (Self::Host, _) => action(),
            (Self::Loopback(namespace), _)
            | (Self::Veth { client: namespace, .. }, End::Client)
            | (Self::Veth { server: namespace, .. }, End::Server)
            | (Self::Emulated { client: namespace, .. }, End::Client)
            | (Self::Emulated { server: namespace, .. }, End::Server) => namespace.enter(action),
        }
    }

    /// Lets the client use every address of [`CROWD_NETWORK`].
    pub fn route_crowd(&self) -> Result<()> {
        let (Self::Veth { client, server } | Self::Emulated { client, server, .. }) = self else {
            anyhow::bail!("many addresses need two network namespaces");
        };
        client.ip(&format!("route add local {CROWD_NETWORK}/16 dev lo\n"))?;
        server.ip(&format!("route add {CROWD_NETWORK}/16 via {CLIENT_IP}\n"))
    }

    /// Gives the server a firewall.
    pub fn drop_udp(&self) -> Result<()> {
        let (Self::Veth { server, .. } | Self::Emulated { server, .. }) = self else {
            anyhow::bail!("a firewall needs two network namespaces");
        };
        let chain = "add chain inet f in { type filter hook input priority 0; }";
        server.run(
            "nft",
            &format!("add table inet f; {chain}; add rule inet f in meta l4proto udp drop"),
        )
    }

    /// Sets values under `net.` at both ends, as an administrator would.
    pub fn tune_tcp(&self, sysctls: &[(&str, &str)]) -> Result<()> {
        anyhow::ensure!(!matches!(self, Self::Host), "tuning TCP needs a network namespace");
        let tune = || sysctls.iter().try_for_each(|(name, value)| namespace::sysctl(name, value));
        self.at(End::Client, tune).and_then(|()| self.at(End::Server, tune))
    }
}
