//! Makes good random loss without a round trip.
//!
//! The sender marks the packets of a burst as *covered*, and the receiver keeps a copy of each
//! payload, a *piece*. When the burst ends, the sender groups the pieces into *blocks* and sends a
//! few repair symbols for each. Any symbol can stand in for any one missing piece of its block.

mod block;
mod code;
mod cover;
mod decoding;
mod encoding;
mod rebuilder;
mod sizing;
#[cfg(test)]
mod tests;

pub(crate) use cover::{Cover, LONGEST_COVER, SMALL_PIECE};
pub(crate) use decoding::{Mismatch, Rebuilt, Solvable};
pub(crate) use encoding::LazySymbol;
pub use encoding::SymbolGap;
pub(crate) use rebuilder::Rebuilder;
pub(crate) use sizing::Allowance;
