//! Two namespaces joined by a veth pair.

use std::net::Ipv4Addr;

use anyhow::Result;

use super::namespace::Namespace;

const DEVICE: &str = "veth0";
/// Two whole batches, so that the shaper splits neither TCP's nor UDP's.
const BURST_OF_BATCHES: usize = 140_000;
/// Less than a batch, so that the shaper splits them all, and packets arrive one by one as from a wire.
const BURST_OF_PACKETS: usize = 16_000;
const SHAPER_QUEUE_MS: u32 = 20;

/// How both devices differ from the kernel's defaults.
#[derive(Debug, Clone, Copy)]
pub enum Veth {
    Plain,
    /// The kernel splits every batch into packets before the device.
    WithoutOffload,
    /// `tc tbf` limits the rate.
    Shaped {
        megabits: u64,
        splits_batches: bool,
    },
}

impl Veth {
    pub(super) fn join(self, hosts: [(&Namespace, Ipv4Addr); 2], mtu: usize) -> Result<()> {
        let [(near, _), (far, _)] = hosts;
        near.ip(&format!(
            "link add {DEVICE} type veth peer name {DEVICE} netns {}\n",
            far.file_name()?
        ))?;
        for (host, address) in hosts {
            host.ip(&format!(
                "address add {address}/24 dev {DEVICE}\nlink set {DEVICE} mtu {mtu} up\n"
            ))?;
            self.configure(host)?;
        }
        Ok(())
    }

    fn configure(self, host: &Namespace) -> Result<()> {
        match self {
            Self::Plain => Ok(()),
            Self::WithoutOffload => {
                host.run("ethtool", &format!("-K {DEVICE} tso off gso off tx-udp-segmentation off"))
            }
            Self::Shaped { megabits, splits_batches } => {
                let burst: usize = if splits_batches { BURST_OF_PACKETS } else { BURST_OF_BATCHES };
                let tbf: String =
                    format!("rate {megabits}mbit burst {burst} latency {SHAPER_QUEUE_MS}ms");
                host.run("tc", &format!("qdisc add dev {DEVICE} root tbf {tbf}"))
            }
        }
    }
}
