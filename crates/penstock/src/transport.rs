//! The two things that can carry a stream.

use crate::driver::StreamHandle;
use crate::fallback::KernelStream;

/// What carries a stream, as [`TcpStream::transport`](crate::net::TcpStream::transport) tells.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Transport {
    /// Penstock, over UDP.
    Penstock,
    /// The kernel's TCP, by way of [`Config::tcp_fallback`](crate::Config::tcp_fallback).
    Tcp,
}

pub(crate) enum Carrier {
    Penstock(StreamHandle),
    Tcp(Box<KernelStream>),
}
