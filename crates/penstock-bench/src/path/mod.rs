//! What lies between the two sides.

pub mod check;
mod emulator;
mod namespace;
mod network;
mod veth;

use std::net::SocketAddr;

use anyhow::Result;
use penstock_sim::Link;
use penstock_sim::link::Trace;

use namespace::Namespace;
pub use network::{CROWD_NETWORK, ETHERNET_MTU, End, LOOPBACK_MTU, Network, SILENT_IP};
pub use veth::Veth;

#[derive(Debug, Clone, Copy)]
#[expect(clippy::large_enum_variant, reason = "there are few, and boxing would lose `Copy`")]
pub enum Path {
    Loopback {
        mtu: usize,
    },
    Veth(Veth),
    /// `down` is from the server.
    Emulated {
        down: Link,
        up: Link,
    },
    /// Emulated, at the rates of the run's [`Traces`].
    Cellular,
    /// To the control address of `penstock-bench serve`.
    Remote(SocketAddr),
}

/// Recordings for [`Path::Cellular`]. A direction without one gets a generated trace.
#[derive(Debug, Clone, Copy, Default)]
pub struct Traces {
    pub down: Option<Trace>,
    pub up: Option<Trace>,
}

impl Traces {
    /// From the client, and from the server.
    fn links(self, seed: u64) -> [Link; 2] {
        [(self.up, !seed), (self.down, seed)].map(|(recorded, seed)| {
            let generated: Link = Link::cellular(seed);
            recorded.map_or(generated, |trace| generated.trace(trace))
        })
    }
}

/// What this process may not do, and why.
#[derive(Default)]
pub struct Obstacles {
    pub namespaces: Option<String>,
    pub emulator: Option<String>,
}

impl Obstacles {
    pub fn find() -> Self {
        let explain = |error| format!("{error:#}");
        let namespaces = Namespace::new(LOOPBACK_MTU).err().map(explain);
        let emulator = Network::emulated([Link::new(); 2], 0).err().map(explain);
        Self { namespaces, emulator }
    }
}

impl Path {
    pub fn mtu(self) -> usize {
        if let Self::Loopback { mtu } = self { mtu } else { ETHERNET_MTU }
    }

    pub fn obstacle(self, obstacles: &Obstacles) -> Option<String> {
        match self {
            Self::Loopback { mtu: LOOPBACK_MTU } | Self::Remote(_) => None,
            Self::Loopback { .. } => obstacles.namespaces.clone(),
            // Each kind needs other tools and kernel modules, so only an attempt can tell.
            Self::Veth(veth) => Network::veth(veth).err().map(|error| format!("{error:#}")),
            Self::Emulated { .. } | Self::Cellular => obstacles.emulator.clone(),
        }
    }

    pub fn build(self, seed: u64, traces: Traces, obstacles: &Obstacles) -> Result<Network> {
        match self {
            Self::Loopback { mtu: LOOPBACK_MTU } if obstacles.namespaces.is_some() => {
                Ok(Network::Host)
            }
            Self::Loopback { mtu } => Ok(Network::Loopback(Namespace::new(mtu)?)),
            Self::Veth(veth) => Network::veth(veth),
            Self::Emulated { down, up } => Network::emulated([up, down], seed),
            Self::Cellular => Network::emulated(traces.links(seed), seed),
            Self::Remote(_) => Ok(Network::Host),
        }
    }
}
