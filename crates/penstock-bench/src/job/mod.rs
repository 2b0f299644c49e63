//! What a side is asked to do, as plain data.

mod transport;
mod workload;

use std::net::{IpAddr, SocketAddr};

use serde::{Deserialize, Serialize};

pub use transport::Transport;
pub use workload::{Direction, Requests, Workload};

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Job {
    pub transport: Transport,
    pub workload: Workload,
    pub runtime: Runtime,
    pub core: Option<usize>,
    /// The interface's MTU, for the bare UDP sender, which cannot discover it.
    pub mtu: usize,
    /// What Penstock asks for as its sockets' buffers, in place of its default.
    pub socket_buffer: Option<usize>,
    /// Penstock's client dials a name, which has this address before the server's.
    #[serde(default)]
    pub silent_address: Option<IpAddr>,
    /// Each connection comes from an IP address of its own.
    #[serde(default)]
    pub has_many_addresses: bool,
    /// The certificate that a QUIC client should trust.
    pub certificate: Vec<u8>,
}

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub enum Runtime {
    CurrentThread,
    MultiThread,
}

#[derive(Debug, Clone, Copy)]
pub enum Role {
    /// Listens on this address.
    Server(SocketAddr),
    /// Connects to this address.
    Client(SocketAddr),
}
