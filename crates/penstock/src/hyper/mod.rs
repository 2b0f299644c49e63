//! A connector for hyper-util's `Client` and tonic's `Endpoint`. Needs the feature `hyper-1`.

#[cfg(feature = "rustls-0_23")]
mod https;

use std::io::{self, ErrorKind};
use std::pin::Pin;
use std::task::{Context, Poll};

use http::Uri;
use http::uri::Authority;
use hyper_util::client::legacy::connect::{Connected, Connection};
use hyper_util::rt::TokioIo;
use tower_service::Service;

#[cfg(feature = "rustls-0_23")]
pub use self::https::HttpsConnector;
use crate::net::TcpStream;

/// Opens a Penstock stream to a URL's host and port, in place of hyper-util's `HttpConnector`.
///
/// Give it to `Client::builder(..).build`, to tonic's `connect_with_connector`, or to a TLS
/// connector that wraps another. Its streams have `nodelay` set.
///
/// ```
/// use penstock::hyper::Connector;
/// use penstock::net::TcpListener;
/// use tower_service::Service;
///
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// let listener = TcpListener::bind("127.0.0.1:0").await?;
/// let url = format!("http://{}/", listener.local_addr()?);
///
/// // This is what a client does with it.
/// let stream = Connector::new().call(url.parse()?).await?;
/// assert_eq!(stream.inner().peer_addr()?, listener.local_addr()?);
/// # Ok(()) }
/// ```
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Connector {
    enforces_http: bool,
}

impl Connector {
    /// A connector for `http://` URLs.
    pub fn new() -> Self {
        Self { enforces_http: true }
    }

    /// With `false`, takes any scheme. Use that beneath a TLS connector, and only there: this one
    /// encrypts nothing, so by default it refuses an `https://` URL, as `HttpConnector` does.
    #[must_use]
    pub fn enforce_http(self, is_enforced: bool) -> Self {
        Self { enforces_http: is_enforced }
    }

    /// The errors leave out the whole URL, which may hold a password.
    fn host_and_port(&self, uri: &Uri) -> io::Result<(String, u16)> {
        let invalid = |problem: String| io::Error::new(ErrorKind::InvalidInput, problem);
        let (Some(scheme), Some(authority)) = (uri.scheme_str(), uri.authority()) else {
            return Err(invalid("the URL needs a scheme and a host, as in http://server".into()));
        };
        if self.enforces_http && scheme != "http" {
            return Err(invalid(format!(
                "the URL's scheme is {scheme:?}, but this connector encrypts nothing: \
                 use with_tls, or put TLS on top of Connector::new().enforce_http(false)"
            )));
        }
        let port: u16 = match (written_port(authority), scheme) {
            (Some(text), _) => text
                .parse()
                .map_err(|_| invalid(format!("the URL's port {text:?} is not from 0 to 65535")))?,
            (None, "http" | "ws") => 80,
            (None, "https" | "wss") => 443,
            (None, _) => return Err(invalid(format!("a URL of scheme {scheme:?} needs a port"))),
        };
        Ok((authority.host().trim_matches(['[', ']']).to_owned(), port))
    }
}

/// `Authority::port` gives `None` for a port that is out of range, which would then mean 80.
fn written_port(authority: &Authority) -> Option<&str> {
    let host_and_port: &str = authority.as_str().rsplit('@').next()?;
    host_and_port.strip_prefix(authority.host())?.strip_prefix(':').filter(|port| !port.is_empty())
}

impl Default for Connector {
    fn default() -> Self {
        Self::new()
    }
}

impl Service<Uri> for Connector {
    type Response = TokioIo<TcpStream>;
    type Error = io::Error;
    type Future = Pin<Box<dyn Future<Output = io::Result<Self::Response>> + Send>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, uri: Uri) -> Self::Future {
        let target: io::Result<(String, u16)> = self.host_and_port(&uri);
        Box::pin(async move {
            let stream: TcpStream = TcpStream::connect(target?).await?;
            // HTTP gathers its own writes, so holding one back only adds a round trip.
            stream.set_nodelay(true)?;
            Ok(TokioIo::new(stream))
        })
    }
}

/// Needs the feature `hyper-1`.
impl Connection for TcpStream {
    fn connected(&self) -> Connected {
        Connected::new()
    }
}
