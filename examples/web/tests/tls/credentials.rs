//! Configurations that trust each other, and a server to fetch from.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use penstock::tls::{TlsConnector, TlsListener, TlsStream};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::sync::mpsc::{UnboundedReceiver, unbounded_channel};
use tokio::time::Instant;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivatePkcs8KeyDer, ServerName};
use tokio_rustls::rustls::{ClientConfig, RootCertStore, ServerConfig};

use crate::rig::Outcome;

pub struct Credentials {
    pub server: ServerConfig,
    pub client: ClientConfig,
    pub certificate: CertificateDer<'static>,
}

pub fn name() -> ServerName<'static> {
    "localhost".try_into().unwrap()
}

impl Credentials {
    pub fn new() -> Self {
        Self::with_more_names(0)
    }

    /// A certificate of 5 KB, and a ClientHello of two packets.
    pub fn large() -> Self {
        let mut large = Self::with_more_names(140);
        assert!(large.certificate.len() > 5000);
        large.client.alpn_protocols = (0..6).map(|index| vec![b'a' + index; 200]).collect();
        large
    }

    #[allow(deprecated, reason = "ring builds quickly, but has no post-quantum key exchange")]
    fn with_more_names(count: usize) -> Self {
        let more = (0..count).map(|index| format!("{index:024}.localhost"));
        let names: Vec<String> = more.chain(["localhost".into()]).collect();
        let made = rcgen::generate_simple_self_signed(names).unwrap();
        let key = PrivatePkcs8KeyDer::from(made.signing_key.serialize_der());
        let (certificate, mut roots) = (made.cert.der().clone(), RootCertStore::empty());
        roots.add(certificate.clone()).unwrap();
        let server = ServerConfig::builder().with_no_client_auth();
        Self {
            server: server.with_single_cert(vec![certificate.clone()], key.into()).unwrap(),
            client: ClientConfig::builder().with_root_certificates(roots).with_no_client_auth(),
            certificate,
        }
    }

    pub fn early(mut self) -> Self {
        (self.server.max_early_data_size, self.client.enable_early_data) = (16_384, true);
        self
    }

    pub async fn listen(&self) -> Outcome<TlsListener> {
        Ok(TlsListener::bind("127.0.0.1:0", Arc::new(self.server.clone())).await?)
    }

    pub fn connector(&self) -> TlsConnector {
        TlsConnector::new(Arc::new(self.client.clone()))
    }

    pub async fn pair(&self) -> Outcome<(TlsStream, TlsStream)> {
        let listener = self.listen().await?;
        let client = self.connector().connect(name(), listener.local_addr()?).await?;
        Ok((client, listener.accept().await?.0))
    }
}

pub fn pattern(len: usize) -> Vec<u8> {
    (0..len).map(|index| (index % 251) as u8).collect()
}

/// Sends as many bytes as each client asks for, and reports how much of each request was early.
pub fn serve(listener: TlsListener) -> (SocketAddr, UnboundedReceiver<usize>) {
    let (address, (report, requests)) = (listener.local_addr().unwrap(), unbounded_channel());
    tokio::spawn(async move {
        while let Ok((mut stream, _)) = listener.accept().await {
            let report = report.clone();
            tokio::spawn(async move {
                let len = stream.read_u32().await?;
                let _ = report.send(stream.early_bytes());
                stream.write_all(&pattern(len as usize)).await?;
                stream.flush().await
            });
        }
    });
    (address, requests)
}

pub async fn fetch(connector: &TlsConnector, server: SocketAddr, len: usize) -> Outcome<Duration> {
    let (began, mut reply) = (Instant::now(), vec![0; len]);
    let mut stream = connector.connect(name(), server).await?;
    stream.write_u32(len as u32).await?;
    stream.read_exact(&mut reply).await?;
    assert!(reply == pattern(len));
    Ok(began.elapsed())
}
