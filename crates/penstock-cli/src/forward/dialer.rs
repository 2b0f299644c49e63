//! Opening connections to the one destination.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::time::Duration;

use anyhow::Result;
use penstock::{Config, Endpoint};
use tokio::net::TcpStream;
use tokio::sync::OnceCell;

use super::address::{Address, Transport};
use super::stream::Stream;
use crate::dialling;

pub struct Dialer {
    destination: Address,
    config: Config,
    tcp_timeout: Duration,
    /// For IPv4 and for IPv6. Streams share one port, so they take one descriptor and one mapping
    /// of a NAT. It is bound to the wildcard, and so follows a change of this host's address.
    endpoints: [OnceCell<Endpoint>; 2],
}

impl Dialer {
    pub fn new(destination: Address, config: Config, tcp_timeout: Duration) -> Self {
        Self { destination, config, tcp_timeout, endpoints: Default::default() }
    }

    /// The name is looked up every time, since the far end may move.
    pub async fn connect(&self) -> Result<Stream> {
        let to: &Address = &self.destination;
        let scheme: String = format!("{}://", to.transport);
        let attempt = async |address: SocketAddr| self.connect_to(address).await;
        dialling::connect((&to.host, to.port), (to, &scheme), attempt).await
    }

    async fn connect_to(&self, address: SocketAddr) -> io::Result<Stream> {
        match self.destination.transport {
            Transport::Tcp => {
                let attempt = tokio::time::timeout(self.tcp_timeout, TcpStream::connect(address));
                Stream::tcp(attempt.await.map_err(|_| ErrorKind::TimedOut)??)
            }
            Transport::Penstock => {
                let cell: &OnceCell<Endpoint> = &self.endpoints[usize::from(address.is_ipv6())];
                let endpoint: &Endpoint = cell.get_or_try_init(|| self.bind_for(address)).await?;
                Stream::penstock(endpoint.connect(address).await?)
            }
        }
    }

    async fn bind_for(&self, remote: SocketAddr) -> io::Result<Endpoint> {
        let endpoint =
            Endpoint::bind_with(dialling::wildcard_for(remote), self.config.clone()).await?;
        endpoint.stop_listening();
        Ok(endpoint)
    }

    /// Ends when no stream's peer needs anything more.
    pub async fn close(self) {
        for endpoint in self.endpoints.into_iter().filter_map(OnceCell::into_inner) {
            endpoint.close().await;
        }
    }
}
