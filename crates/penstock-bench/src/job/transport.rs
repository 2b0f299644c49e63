//! The contenders.

use std::fmt;

use clap::ValueEnum;
use serde::{Deserialize, Serialize};

#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Transport {
    /// `penstock::net`, with a socket for each connection
    Penstock,
    /// `Endpoint::connect`, all from one endpoint
    PenstockShared,
    /// `Endpoint::connect_early`, all from one endpoint
    PenstockEarly,
    /// `penstock::net`, with `tcp_fallback` at both ends
    PenstockFallback,
    /// A kernel TCP client, and a Penstock server with `tcp_fallback`
    PenstockFromTcp,
    /// A Penstock client with `tcp_fallback`, and a kernel TCP server
    PenstockToTcp,
    /// `penstock::tls` (feature `peers`)
    PenstockTls,
    /// `penstock::tls` with early data (feature `peers`)
    PenstockTlsEarly,
    /// rustls on kernel TCP with CUBIC (feature `peers`)
    TcpTls,
    /// rustls on kernel TCP with BBR (feature `peers`)
    TcpBbrTls,
    /// Kernel TCP with CUBIC
    TcpCubic,
    /// Kernel TCP with BBR
    TcpBbr,
    /// Kernel TCP with CUBIC, buffers of up to 128 MiB and MTU probing
    TcpCubicTuned,
    /// Kernel TCP with BBR, buffers of up to 128 MiB and MTU probing
    TcpBbrTuned,
    /// Kernel TCP with CUBIC and Fast Open
    TcpFastOpen,
    /// Kernel TCP with CUBIC and `tcp_thin_linear_timeouts`
    TcpThin,
    /// quinn with CUBIC (feature `peers`)
    QuinnCubic,
    /// quinn with CUBIC and 0-RTT (feature `peers`)
    QuinnEarly,
    /// quinn with BBR (feature `peers`)
    QuinnBbr,
    /// quinn with CUBIC and packets of up to 6,500 bytes (feature `peers`)
    QuinnJumbo,
    /// tokio_kcp in its fastest mode (feature `peers`)
    Kcp,
    /// Batched UDP with a copy and a CRC on each side, and no protocol
    BareUdp,
    /// `penstock::net::UdpSocket`, a datagram to a call
    PenstockUdp,
    /// `penstock::net::UdpSocket`, with its batch calls
    PenstockUdpBatch,
    /// tokio's `UdpSocket`
    TokioUdp,
}

impl Transport {
    /// What it needs that this build lacks.
    pub fn lack(self) -> Option<&'static str> {
        match self {
            Self::PenstockTls
            | Self::PenstockTlsEarly
            | Self::TcpTls
            | Self::TcpBbrTls
            | Self::QuinnEarly
            | Self::QuinnCubic
            | Self::QuinnBbr
            | Self::QuinnJumbo
            | Self::Kcp => (!cfg!(feature = "peers")).then_some("a build with `--features peers`"),
            Self::TcpBbr
            | Self::TcpCubicTuned
            | Self::TcpBbrTuned
            | Self::TcpFastOpen
            | Self::TcpThin => (!crate::os::IS_LINUX).then_some("Linux"),
            _ => None,
        }
    }

    pub fn is_built_in(self) -> bool {
        self.lack().is_none()
    }

    pub fn is_penstock(self) -> bool {
        self.to_string().starts_with("penstock")
    }

    /// What it needs set under `net.` in its network namespaces.
    pub fn sysctls(self) -> &'static [(&'static str, &'static str)] {
        match self {
            Self::TcpCubicTuned | Self::TcpBbrTuned => &[
                ("ipv4/tcp_rmem", "4096 131072 134217728"),
                ("ipv4/tcp_wmem", "4096 16384 134217728"),
                ("ipv4/tcp_mtu_probing", "2"),
            ],
            // 0x403: for clients, and for every listener.
            Self::TcpFastOpen => &[("ipv4/tcp_fastopen", "1027")],
            Self::TcpThin => &[("ipv4/tcp_thin_linear_timeouts", "1")],
            _ => &[],
        }
    }
}

impl fmt::Display for Transport {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(self.to_possible_value().expect("no variant is skipped").get_name())
    }
}
