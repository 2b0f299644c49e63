//! TLS whose handshake travels in the transport's first packets. Needs the feature `rustls-0_23`.
//!
//! A first answer takes two round trips, or one with early data, where TLS on top of TCP or of a
//! [`TcpStream`](crate::net::TcpStream) takes three. The bytes of the stream are rustls's own, so
//! either end can be any TLS program, over Penstock or, with
//! [`Config::tcp_fallback`](crate::Config::tcp_fallback), over TCP. You bring the rustls
//! configuration and its crypto provider.
//!
//! ```
//! # use rustls_0_23 as rustls;
//! use penstock::tls::{TlsConnector, TlsListener};
//! use std::sync::Arc;
//! use tokio::io::{AsyncReadExt, AsyncWriteExt};
//!
//! # async fn example(
//! #     server_config: rustls::ServerConfig,
//! #     client_config: rustls::ClientConfig,
//! # ) -> Result<(), Box<dyn std::error::Error>> {
//! let listener = TlsListener::bind("127.0.0.1:0", Arc::new(server_config)).await?;
//! let connector = TlsConnector::new(Arc::new(client_config));
//!
//! let mut client = connector.connect("localhost".try_into()?, listener.local_addr()?).await?;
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
//! # Early data
//!
//! It is on when the client has `enable_early_data` and the server a `max_early_data_size` above
//! zero. A returning client's [`connect`](TlsConnector::connect) then ends before the handshake does,
//! and what it writes first leaves with its ClientHello: up to half of the server's limit, and 16 KiB
//! at most.
//!
//! **Someone on the path can record early data and send it again.** It stays secret and cannot be
//! changed, but the server may act on it twice: once for the copy, and once more when the client,
//! whose ticket the copy has used up, repeats it after the handshake. Penstock's promise of at most
//! once does not cover that. So a server that finds
//! [`early_bytes`](TlsStream::early_bytes) above zero should do only what is harmless to repeat.
//! A copy can never finish the [`handshake`](TlsStream::handshake), so wait for that before
//! anything else, and before trusting the peer's address.

mod connector;
mod deadline;
mod early_room;
mod handshakes;
mod listener;
mod session;
mod stream;
mod wakers;

pub use connector::TlsConnector;
pub use listener::TlsListener;
pub use stream::TlsStream;
