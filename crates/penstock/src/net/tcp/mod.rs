//! The halves of a [`TcpStream`](super::TcpStream).

pub(super) mod acceptor;
mod halves;
pub(super) mod listener;
pub(super) mod socket;
pub(super) mod stream;

pub use halves::{OwnedReadHalf, OwnedWriteHalf, ReadHalf, ReuniteError, WriteHalf};
