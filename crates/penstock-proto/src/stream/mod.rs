//! The two directions of a stream, and the acknowledgements between them.

mod acks;
mod nagle;
mod receive;
mod send;
mod sizing;

pub(crate) use acks::Acks;
pub(crate) use nagle::{Nagle, ShortPacket};
pub(crate) use receive::{Reader, ReceiveWindow, Refusal};
pub(crate) use send::SendWindow;
pub(crate) use sizing::{FAR_FIRST_WINDOW, FIRST_WINDOW, WindowSizer};
