//! Penstock's state machines. They have no I/O, clock or randomness of their own: the caller
//! passes in packets, the time and a seed, and polls for what to send and when to call again.
//!
//! Most programs want the `penstock` crate, which drives an [`Endpoint`] from tokio. Items that
//! are hidden from these docs exist for that driver, and may change in any release.
//!
//! ```
//! use penstock_proto::{Config, Dial, Ecn, Endpoint, Instant, Route};
//!
//! # fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let (now, settings) = (Instant::ZERO, Config::new().validate()?);
//! let mut client = Endpoint::new(now, settings.clone(), [1; 32]);
//! let mut server = Endpoint::new(now, settings, [2; 32]);
//! server.listen(16);
//!
//! let stream = client.connect(now, "192.0.2.1:80".parse()?, Dial::Handshake)?;
//! client.write(stream, b"hello")?;
//!
//! let (from_client, from_server) = (Route::new("192.0.2.2:999".parse()?), client.route(stream));
//! let mut buffer = vec![0; penstock_proto::MAX_BATCH_BYTES];
//! while let Some(transmit) = client.poll_transmit(now, &mut buffer, 1) {
//!     server.handle_packet(now, from_client, Ecn::NotCapable, &buffer[..transmit.len]);
//!     while let Some(transmit) = server.poll_transmit(now, &mut buffer, 1) {
//!         client.handle_packet(now, from_server, Ecn::NotCapable, &buffer[..transmit.len]);
//!     }
//! }
//!
//! let accepted = server.accept().ok_or("no connection")?;
//! assert_eq!(server.read_bytes(accepted)?.as_deref(), Some(&b"hello"[..]));
//! # Ok(()) }
//! ```
#![forbid(unsafe_code)]

// endpoint    Finding a packet's connection, stateless replies, the caches for early opening
// connection  Opening, closing, liveness, and the choice of what leaves next
// stream      The send and receive windows, acknowledgements, Nagle
// recovery    The record of sent packets, loss detection, probes, ECN validation
// path        What streams to one peer share. A stream reaches it through its `Membership`
// congestion  The `Controller` trait and the algorithms
// signals     The one reading of the network: round trip, queue, rate and loss
// repair      The erasure code, and what each end keeps for it
// buffer      Byte queues, out-of-order fragments, the memory budget
mod buffer;
mod checked;
mod config;
pub mod congestion;
mod connection;
mod endpoint;
mod error;
mod lock;
mod path;
mod range_set;
mod recovery;
mod repair;
mod shared;
mod signals;
mod stats;
mod stream;
#[cfg(test)]
mod tests;
mod time;
mod totals;
mod transmit;
mod unfinished;

#[doc(hidden)]
pub use buffer::{Block, Loan, Pool};
#[doc(hidden)]
pub use checked::Checked;
pub use config::{Arq, Config, ConfigError, Settings};
#[doc(hidden)]
pub use connection::Arrival;
pub use connection::{Dial, StreamOptions};
#[doc(hidden)]
pub use endpoint::{Commons, Decoded, Decoding, Lent, Orphan, Owed};
pub use endpoint::{Endpoint, Event, StreamId};
pub use error::Error;
#[doc(hidden)]
pub use repair::SymbolGap;
pub use stats::{EndpointStats, State, StreamStats};
pub use time::Instant;
pub use totals::Totals;
pub use transmit::{Ecn, MAX_BATCH_BYTES, MAX_BATCH_PACKETS, Route, Transmit};
#[doc(hidden)]
pub use unfinished::Unfinished;
