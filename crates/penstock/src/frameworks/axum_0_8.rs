//! For `axum::serve`.

use std::io;
use std::net::SocketAddr;

use axum_0_8::serve::Listener;

use crate::Endpoint;
use crate::net::{TcpListener, TcpStream};

/// Needs the feature `axum-0_8`. axum gives `ConnectInfo<SocketAddr>` to any listener that has
/// been through `tap_io`, so that is how handlers get the peer's address:
///
/// ```
/// # use axum_0_8 as axum;
/// use axum::{Router, extract::ConnectInfo, routing::get, serve::ListenerExt};
/// use penstock::net::TcpListener;
/// use std::net::SocketAddr;
///
/// # #[tokio::main] async fn main() -> std::io::Result<()> {
/// let greet = async |ConnectInfo(peer): ConnectInfo<SocketAddr>| format!("Hello, {peer}");
/// let app = Router::new().route("/", get(greet));
/// let listener = TcpListener::bind("127.0.0.1:0").await?.tap_io(|_| {});
/// axum::serve(listener, app.into_make_service_with_connect_info::<SocketAddr>())
/// #   .with_graceful_shutdown(async {})
///     .await
/// # }
/// ```
impl Listener for TcpListener {
    type Io = TcpStream;
    type Addr = SocketAddr;

    async fn accept(&mut self) -> (TcpStream, SocketAddr) {
        or_never(TcpListener::accept(self).await).await
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        TcpListener::local_addr(self)
    }
}

/// Needs the feature `axum-0_8`.
impl Listener for Endpoint {
    type Io = TcpStream;
    type Addr = SocketAddr;

    async fn accept(&mut self) -> (TcpStream, SocketAddr) {
        or_never(Endpoint::accept(self).await).await
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        Endpoint::local_addr(self)
    }
}

/// Needs the features `axum-0_8` and `rustls-0_23`.
#[cfg(feature = "rustls-0_23")]
impl Listener for crate::tls::TlsListener {
    type Io = crate::tls::TlsStream;
    type Addr = SocketAddr;

    async fn accept(&mut self) -> (Self::Io, SocketAddr) {
        or_never(Self::accept(self).await).await
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        Self::local_addr(self)
    }
}

/// The trait has no way to return an error, and every error lasts. Open connections go on, and a
/// graceful shutdown still ends the server.
async fn or_never<T>(accepted: io::Result<T>) -> T {
    match accepted {
        Ok(accepted) => return accepted,
        Err(error) => tracing::error!(%error, "no more streams can be accepted"),
    }
    std::future::pending().await
}
