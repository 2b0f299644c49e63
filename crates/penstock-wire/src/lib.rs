//! The Penstock packet format: packets to bytes and back, with no state and no I/O.
//!
//! Decoding borrows from the input and never panics. `docs/protocol.md` in the repository is the
//! specification.
//!
//! ```
//! use penstock_wire::{Body, Data, Incarnation, Packet, Segment, ShortNumber, StreamOffset};
//!
//! let data = Data::new(ShortNumber(7), StreamOffset(0), b"hello");
//! let packet = Packet {
//!     destination: Incarnation(2),
//!     source: Incarnation(1),
//!     body: Body::Segment(Segment { data: Some(data), ..Segment::default() }),
//! };
//! let bytes = packet.to_vec();
//! assert_eq!(Packet::decode(&bytes), Ok(packet));
//! ```
#![forbid(unsafe_code)]

mod ack;
mod batch;
mod cursor;
mod display;
mod error;
mod frame;
mod handshake;
mod interleaved;
mod numbers;
mod packet;
mod plain;
mod reject;
mod repair;
mod segment;

pub use ack::{Ack, AckRanges, AckRangesBuf};
pub use batch::{intact_len, seal_batch};
pub use error::DecodeError;
pub use frame::{
    CHECKSUM_LEN, HEADER_LEN, MAGIC, checksum_of, has_magic, is_intact, resembles_packet, seal,
};
pub use handshake::{Cookie, Early, Handshake, Options, Stage, Ticket, VERSION};
pub use numbers::{Incarnation, PacketNumber, ShortNumber, StreamOffset};
pub use packet::{Body, Packet};
#[doc(hidden)]
pub use plain::PlainPacket;
pub use reject::{Reject, RejectReason};
pub use repair::{Pieces, Repair};
pub use segment::{DATA_OVERHEAD, Data, Segment};
