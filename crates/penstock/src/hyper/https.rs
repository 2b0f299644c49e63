//! The connector for `https://` URLs.

use std::io::{self, ErrorKind};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use http::Uri;
use hyper_util::client::legacy::connect::{Connected, Connection};
use hyper_util::rt::TokioIo;
use rustls_0_23::ClientConfig;
use rustls_0_23::pki_types::ServerName;
use tower_service::Service;

use super::Connector;
use crate::tls::{TlsConnector, TlsStream};

impl Connector {
    /// A connector for `https://` URLs. Needs the feature `rustls-0_23`.
    ///
    /// hyper speaks HTTP/2 if ALPN chooses it, so list `h2` in `config.alpn_protocols` for that.
    pub fn with_tls(self, config: Arc<ClientConfig>) -> HttpsConnector {
        HttpsConnector { urls: self.enforce_http(false), tls: TlsConnector::new(config) }
    }
}

/// Opens a [`TlsStream`] to a URL's host and port. [`Connector::with_tls`] makes one.
///
/// It refuses an `http://` URL. It sends no early data, since hyper does not tell a connector
/// whether a request is safe to repeat.
#[derive(Clone, Debug)]
pub struct HttpsConnector {
    urls: Connector,
    tls: TlsConnector,
}

impl Service<Uri> for HttpsConnector {
    type Response = TokioIo<TlsStream>;
    type Error = io::Error;
    type Future = Pin<Box<dyn Future<Output = io::Result<Self::Response>> + Send>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, uri: Uri) -> Self::Future {
        let (target, tls) = (self.urls.host_and_port(&uri), self.tls.clone());
        Box::pin(async move {
            let invalid = |problem: String| io::Error::new(ErrorKind::InvalidInput, problem);
            let (host, port): (String, u16) = target?;
            if let Some(scheme) = uri.scheme_str().filter(|name| !["https", "wss"].contains(name)) {
                return Err(invalid(format!(
                    "the URL's scheme is {scheme:?}, but this connector always uses TLS"
                )));
            }
            let name: ServerName<'static> = host.clone().try_into().map_err(|_| {
                invalid(format!("no certificate can be for the URL's host {host:?}"))
            })?;
            tls.open(name, (host, port), false).await.map(TokioIo::new)
        })
    }
}

/// Needs the features `hyper-1` and `rustls-0_23`.
impl Connection for TlsStream {
    fn connected(&self) -> Connected {
        match self.alpn_protocol() {
            Some(b"h2") => Connected::new().negotiated_h2(),
            _ => Connected::new(),
        }
    }
}
