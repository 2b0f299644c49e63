//! quinn: one endpoint a side, and a connection with one stream for each of the workload's streams.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use anyhow::{Context, Result};
use quinn::congestion::BbrConfig;
use quinn::rustls::RootCertStore;
use quinn::rustls::pki_types::PrivatePkcs8KeyDer;
use quinn::{
    ClientConfig, Connecting, Connection, Endpoint, EndpointConfig, MtuDiscoveryConfig, RecvStream,
    SendStream, ServerConfig, TokioRuntime, TransportConfig,
};
use tokio::io::{Join, join};

use super::udp;
use crate::control::Ready;
use crate::job::{Job, Role, Transport};
use crate::tally::Tally;
use crate::workload::{self, Dialer, Listener, Service};

const SERVER_NAME: &str = "bench.invalid";
const WINDOW: u32 = 32 << 20;
/// All that an MTU of 1500 allows over IPv4; quinn's own bound leaves room for IPv6.
const ETHERNET_PAYLOAD: u16 = 1472;
/// quinn sends ten packets to a batch, and a batch must stay under 64 KiB.
const JUMBO_PAYLOAD: u16 = 6500;

type QuicStream = Join<RecvStream, SendStream>;

pub async fn run(job: &Job, role: Role, tally: &'static Tally) -> Result<()> {
    let is_early: bool = job.transport == Transport::QuinnEarly;
    match role {
        Role::Server(local) => {
            let identity = rcgen::generate_simple_self_signed([SERVER_NAME.to_owned()])?;
            let key = PrivatePkcs8KeyDer::from(identity.signing_key.serialize_der());
            let certificate = identity.cert.der();
            let mut config = ServerConfig::with_single_cert(vec![certificate.clone()], key.into())?;
            config.transport_config(transport_config(job.transport, local));
            let endpoint = endpoint(job.transport, local, Some(config))?;
            let listener = QuicListener { endpoint, certificate: certificate.to_vec(), is_early };
            workload::serve(job.workload, listener, tally).await
        }
        Role::Client(server) => {
            let mut roots = RootCertStore::empty();
            roots.add(job.certificate.clone().into())?;
            let mut config = ClientConfig::with_root_certificates(Arc::new(roots))?;
            config.transport_config(transport_config(job.transport, server));
            let mut endpoint = endpoint(job.transport, udp::any_port(server), None)?;
            endpoint.set_default_client_config(config);
            workload::drive(job.workload, QuicDialer { endpoint, server, is_early }, tally).await
        }
    }
}

fn largest_payload(transport: Transport) -> u16 {
    if transport == Transport::QuinnJumbo { JUMBO_PAYLOAD } else { ETHERNET_PAYLOAD }
}

fn transport_config(transport: Transport, server: SocketAddr) -> Arc<TransportConfig> {
    let mut discovery = MtuDiscoveryConfig::default();
    discovery.upper_bound(largest_payload(transport));
    let mut config = TransportConfig::default();
    // On loopback quinn's own windows are ample, and larger ones only cost it memory traffic.
    if !server.ip().is_loopback() {
        config.stream_receive_window(WINDOW.into()).send_window(WINDOW.into());
    }
    config.mtu_discovery_config(Some(discovery));
    if transport == Transport::QuinnBbr {
        config.congestion_controller_factory(Arc::new(BbrConfig::default()));
    }
    Arc::new(config)
}

fn endpoint(
    transport: Transport,
    local: SocketAddr,
    server: Option<ServerConfig>,
) -> Result<Endpoint> {
    let mut config = EndpointConfig::default();
    config.max_udp_payload_size(largest_payload(transport))?;
    Ok(Endpoint::new(config, server, udp::bind(local)?.into_std()?, Arc::new(TokioRuntime))?)
}

async fn open(connecting: Connecting, is_early: bool) -> Result<Connection> {
    match if is_early { connecting.into_0rtt() } else { Err(connecting) } {
        Ok((connection, _)) => Ok(connection),
        Err(connecting) => Ok(connecting.await?),
    }
}

struct QuicDialer {
    endpoint: Endpoint,
    server: SocketAddr,
    is_early: bool,
}

impl Dialer for QuicDialer {
    type Stream = QuicStream;

    async fn connect(&self) -> Result<QuicStream> {
        let connecting = self.endpoint.connect(self.server, SERVER_NAME)?;
        let (send, receive) =
            open(connecting, self.is_early).await.context("connect")?.open_bi().await?;
        Ok(join(receive, send))
    }
}

struct QuicListener {
    endpoint: Endpoint,
    certificate: Vec<u8>,
    is_early: bool,
}

impl Listener for QuicListener {
    fn ready(&self) -> io::Result<Ready> {
        let port = self.endpoint.local_addr()?.port();
        Ok(Ready { port, certificate: self.certificate.clone(), ..Ready::default() })
    }

    async fn accept_all(self, service: Service) -> Result<()> {
        loop {
            let incoming = self.endpoint.accept().await.context("the endpoint closed")?;
            // A handshake that fails is the client's to report.
            tokio::spawn(async move {
                if let Ok(connecting) = incoming.accept()
                    && let Ok(connection) = open(connecting, self.is_early).await
                    && let Ok((send, receive)) = connection.accept_bi().await
                {
                    service.take(join(receive, send));
                    // Closing a QUIC connection discards what it has yet to deliver.
                    connection.closed().await;
                }
            });
        }
    }
}
