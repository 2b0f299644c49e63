//! Penstock, through its public API and with its default configuration unless the job says.

use std::io;
use std::net::SocketAddr;

use anyhow::{Context, Result};
use penstock::net::{TcpListener, TcpSocket, TcpStream};
use penstock::seam::Host;
use penstock::{Config, Endpoint};

use super::names::Named;
use super::sources::Sources;
use super::udp;
use crate::control::Ready;
use crate::job::{Job, Role, Transport};
use crate::tally::Tally;
use crate::workload::{self, Dialer, Listener, Service};

pub async fn run(job: &Job, role: Role, tally: &'static Tally) -> Result<()> {
    use Transport::{PenstockFallback, PenstockFromTcp, PenstockToTcp};
    let falls_back = matches!(job.transport, PenstockFallback | PenstockFromTcp | PenstockToTcp);
    let mut config: Config = Config::new().tcp_fallback(falls_back);
    if let Some(bytes) = job.socket_buffer {
        config = config.socket_buffer(bytes);
    }
    penstock::set_default_config(config.clone())?;
    match role {
        Role::Server(local) => {
            let listener = TcpListener::bind(local).await;
            workload::serve(
                job.workload,
                listener.with_context(|| format!("cannot bind {local}"))?,
                tally,
            )
            .await
        }
        Role::Client(server) => {
            let endpoint = || Endpoint::bind(udp::any_port(server));
            let origin = match (job.transport, job.silent_address) {
                (Transport::PenstockShared, _) => Origin::Shared(endpoint().await?),
                (Transport::PenstockEarly, _) => Origin::Early(endpoint().await?),
                (_, Some(silent)) => {
                    let host = Host::new(Named([silent, server.ip()]));
                    host.set_default_config(&config)?;
                    Origin::ByName(host)
                }
                _ => Origin::OwnSocket(Sources::of(job)),
            };
            workload::drive(job.workload, PenstockDialer { origin, server }, tally).await
        }
    }
}

struct PenstockDialer {
    origin: Origin,
    server: SocketAddr,
}

enum Origin {
    OwnSocket(Sources),
    ByName(Host),
    Shared(Endpoint),
    Early(Endpoint),
}

impl Dialer for PenstockDialer {
    type Stream = TcpStream;

    async fn connect(&self) -> Result<TcpStream> {
        let stream = match &self.origin {
            Origin::OwnSocket(sources) => match sources.next() {
                None => TcpStream::connect(self.server).await,
                Some(source) => {
                    let socket: TcpSocket = TcpSocket::new_v4()?;
                    socket.bind(source)?;
                    socket.connect(self.server).await
                }
            },
            Origin::ByName(host) => {
                host.scope(TcpStream::connect(("server", self.server.port()))).await
            }
            Origin::Shared(endpoint) => endpoint.connect(self.server).await,
            Origin::Early(endpoint) => endpoint.connect_early(self.server).await,
        };
        let stream = stream.context("connect")?;
        stream.set_nodelay(true)?;
        Ok(stream)
    }
}

impl Listener for TcpListener {
    fn ready(&self) -> io::Result<Ready> {
        Ok(Ready { port: self.local_addr()?.port(), ..Ready::default() })
    }

    async fn accept_all(self, service: Service) -> Result<()> {
        loop {
            let (stream, _) = self.accept().await.context("accept")?;
            stream.set_nodelay(true)?;
            service.take(stream);
        }
    }
}
