//! The adaptors that fit each contender to the workloads.

mod datagrams;
#[cfg(feature = "peers")]
mod kcp;
mod names;
mod penstock;
#[cfg(feature = "peers")]
mod quic;
mod sources;
mod tcp;
#[cfg(feature = "peers")]
mod tls;
mod udp;

use anyhow::Result;

use crate::job::{Job, Role, Transport};
use crate::tally::Tally;
use crate::workload::ceiling;

/// Runs one side of `job`.
pub async fn run(job: &Job, role: Role, tally: &'static Tally) -> Result<()> {
    use Transport::*;
    match (job.transport, role) {
        (Penstock | PenstockShared | PenstockEarly | PenstockFallback, _)
        | (PenstockFromTcp, Role::Server(_))
        | (PenstockToTcp, Role::Client(_)) => penstock::run(job, role, tally).await,
        (TcpCubic | TcpCubicTuned | TcpFastOpen | TcpThin | PenstockFromTcp | PenstockToTcp, _) => {
            tcp::run("cubic", job, role, tally).await
        }
        (TcpBbr | TcpBbrTuned, _) => tcp::run("bbr", job, role, tally).await,
        #[cfg(feature = "peers")]
        (PenstockTls | PenstockTlsEarly | TcpTls | TcpBbrTls, _) => {
            tls::run(job, role, tally).await
        }
        #[cfg(feature = "peers")]
        (QuinnCubic | QuinnEarly | QuinnBbr | QuinnJumbo, _) => quic::run(job, role, tally).await,
        #[cfg(feature = "peers")]
        (Kcp, _) => kcp::run(job, role, tally).await,
        (BareUdp, Role::Server(local)) => ceiling::receive(udp::bind(local)?, tally).await,
        (BareUdp, Role::Client(server)) => {
            ceiling::send(udp::bind(udp::any_port(server))?, server, job.mtu, tally).await
        }
        (TokioUdp | PenstockUdp | PenstockUdpBatch, _) => {
            datagrams::run(job.transport, role, tally).await
        }
        #[cfg(not(feature = "peers"))]
        (peer, _) => anyhow::bail!("{peer} needs a build with `--features peers`"),
    }
}
