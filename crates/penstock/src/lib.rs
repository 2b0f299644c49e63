//! Reliable streams, and datagrams, over UDP for tokio.
//!
//! [`net`] stands in for `tokio::net`. An [`Endpoint`] puts many streams, in and out, and datagrams
//! on one UDP port. Both ends of a stream must speak Penstock, unless [`Config::tcp_fallback`] lets
//! kernel TCP stand in.
//!
//! ```
//! use penstock::net::{TcpListener, TcpStream};
//! use tokio::io::{AsyncReadExt, AsyncWriteExt};
//!
//! # #[tokio::main] async fn main() -> std::io::Result<()> {
//! let listener = TcpListener::bind("127.0.0.1:0").await?;
//! let mut client = TcpStream::connect(listener.local_addr()?).await?;
//! client.write_all(b"hello").await?;
//! client.shutdown().await?;
//!
//! let (mut server, _) = listener.accept().await?;
//! let mut text = String::new();
//! server.read_to_string(&mut text).await?;
//! assert_eq!(text, "hello");
//! # Ok(()) }
//! ```
//!
//! | Feature | Adds |
//! |---|---|
//! | `rustls-0_23` | `penstock::tls`, whose streams open a round trip sooner than with TLS on top |
//! | `axum-0_8` | `axum::serve` takes a [`net::TcpListener`] or an [`Endpoint`] |
//! | `hyper-1` | `penstock::hyper::Connector`, for hyper-util's `Client` |
//! | `tonic-0_14` | tonic's `serve_with_incoming` takes our streams, and its client that connector |
//! | `metrics-0_24` | `record_metrics` gives [`totals`] to the `metrics` crate |
//! | `capture` | An endpoint can write a pcap file |

#[cfg(feature = "capture")]
pub mod capture;
mod dialler;
mod driver;
mod endpoint;
mod error;
mod fallback;
mod frameworks;
mod groups;
mod history;
#[cfg(feature = "hyper-1")]
pub mod hyper;
mod lock;
mod monitor;
pub mod net;
mod network;
mod observe;
mod os;
mod scratch;
#[doc(hidden)]
pub mod seam;
#[cfg(feature = "rustls-0_23")]
pub mod tls;
mod transport;
mod warnings;

pub use endpoint::Endpoint;
pub use error::is_maybe_delivered;
#[cfg(feature = "metrics-0_24")]
pub use monitor::record_metrics;
pub use monitor::{ConnectionInfo, connections, totals};
pub use observe::{Direction, Observed};
pub use penstock_proto::congestion::{self, Congestion};
pub use penstock_proto::{
    Arq, Config, ConfigError, Ecn, EndpointStats, Error, Instant, State, StreamStats, Totals,
};
pub use penstock_wire::RejectReason;
pub use transport::Transport;

/// Sets the configuration of the sockets that [`net`] and [`Endpoint::bind`] make from now on, in
/// the whole process or, inside a simulation, on the current host.
///
/// ```
/// # use std::time::Duration;
/// penstock::set_default_config(penstock::Config::new().exit_wait(Duration::from_secs(5)))?;
/// # Ok::<(), penstock::ConfigError>(())
/// ```
pub fn set_default_config(config: Config) -> Result<(), ConfigError> {
    driver::Host::current().set_default_config(&config)
}
