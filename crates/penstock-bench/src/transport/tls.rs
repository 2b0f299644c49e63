//! rustls, in Penstock's opening handshake or on top of kernel TCP.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use anyhow::{Context, Result};
use penstock::tls::{TlsConnector, TlsListener, TlsStream};
use tokio::net::{TcpListener, TcpStream};
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::pki_types::PrivatePkcs8KeyDer;
use tokio_rustls::rustls::{ClientConfig, RootCertStore, ServerConfig};

use super::tcp;
use crate::control::Ready;
use crate::job::{Job, Role, Transport};
use crate::tally::Tally;
use crate::workload::{self, Dialer, Listener, Service};

const SERVER_NAME: &str = "bench.invalid";

#[allow(
    deprecated,
    reason = "quinn gets the same provider, which has no post-quantum key exchange"
)]
pub async fn run(job: &Job, role: Role, tally: &'static Tally) -> Result<()> {
    let is_tcp: bool = !job.transport.is_penstock();
    let controller: &str = if job.transport == Transport::TcpBbrTls { "bbr" } else { "cubic" };
    let is_early: bool = job.transport == Transport::PenstockTlsEarly;
    match role {
        Role::Server(local) => {
            let identity = rcgen::generate_simple_self_signed([SERVER_NAME.to_owned()])?;
            let key = PrivatePkcs8KeyDer::from(identity.signing_key.serialize_der());
            let mut config: ServerConfig = ServerConfig::builder()
                .with_no_client_auth()
                .with_single_cert(vec![identity.cert.der().clone()], key.into())?;
            config.max_early_data_size = if is_early { 16_384 } else { 0 };
            let (config, certificate) = (Arc::new(config), identity.cert.der().to_vec());
            let port: Port = match is_tcp {
                true => Port::Tcp(tcp::listen(controller, local)?, config.into()),
                false => Port::Penstock(TlsListener::bind(local, config).await?),
            };
            workload::serve(job.workload, Server { port, certificate }, tally).await
        }
        Role::Client(server) => {
            let mut roots = RootCertStore::empty();
            roots.add(job.certificate.clone().into())?;
            let mut config: ClientConfig =
                ClientConfig::builder().with_root_certificates(roots).with_no_client_auth();
            config.enable_early_data = is_early;
            let config: Arc<ClientConfig> = Arc::new(config);
            if is_tcp {
                return workload::drive(
                    job.workload,
                    OverTcp(config.into(), server, controller),
                    tally,
                )
                .await;
            }
            workload::drive(job.workload, OverPenstock(TlsConnector::new(config), server), tally)
                .await
        }
    }
}

struct OverPenstock(TlsConnector, SocketAddr);

impl Dialer for OverPenstock {
    type Stream = TlsStream;

    async fn connect(&self) -> Result<TlsStream> {
        self.0.connect(SERVER_NAME.try_into()?, self.1).await.context("connect")
    }
}

struct OverTcp(tokio_rustls::TlsConnector, SocketAddr, &'static str);

impl Dialer for OverTcp {
    type Stream = tokio_rustls::client::TlsStream<TcpStream>;

    async fn connect(&self) -> Result<Self::Stream> {
        let stream = tcp::socket(self.2, self.1)?.connect(self.1).await.context("connect")?;
        self.0.connect(SERVER_NAME.try_into()?, stream).await.context("TLS")
    }
}

struct Server {
    port: Port,
    certificate: Vec<u8>,
}

enum Port {
    Penstock(TlsListener),
    Tcp(TcpListener, TlsAcceptor),
}

impl Listener for Server {
    fn ready(&self) -> io::Result<Ready> {
        let local: SocketAddr = match &self.port {
            Port::Penstock(listener) => listener.local_addr(),
            Port::Tcp(listener, _) => listener.local_addr(),
        }?;
        Ok(Ready { port: local.port(), certificate: self.certificate.clone(), ..Ready::default() })
    }

    async fn accept_all(self, service: Service) -> Result<()> {
        loop {
            match &self.port {
                Port::Penstock(listener) => service.take(listener.accept().await?.0),
                Port::Tcp(listener, acceptor) => {
                    let handshake = acceptor.accept(listener.accept().await?.0);
                    // A handshake that fails is the client's to report.
                    tokio::spawn(async move { handshake.await.map(|stream| service.take(stream)) });
                }
            }
        }
    }
}
