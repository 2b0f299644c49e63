//! Opening connections to the one destination.

use std::cell::RefCell;
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Duration;

use anyhow::{Context, Result};
use penstock::net as ours;
use penstock::{Config, Endpoint};
use tokio::net::TcpStream;

use super::address::{Address, Transport};
use super::log::Log;
use super::spares::{self, Spares};
use super::stream::Stream;
use crate::dialling;
use crate::key::{Key, Sealed};

pub struct Dialer {
    destination: Address,
    config: Config,
    key: Option<Key>,
    tcp_timeout: Duration,
    /// For IPv4 and for IPv6. Streams share one port, so they take one descriptor and one mapping
    /// of a NAT. It is bound to the wildcard, and so follows a change of this host's address.
    endpoints: RefCell<[Option<Rc<Endpoint>>; 2]>,
    spares: Spares,
}

impl Dialer {
    pub fn new(
        destination: Address,
        config: Config,
        key: Option<Key>,
        tcp_timeout: Duration,
    ) -> Self {
        let key: Option<Key> = key.filter(|_| destination.transport == Transport::Penstock);
        let (endpoints, spares) = Default::default();
        Self { destination, config, key, tcp_timeout, endpoints, spares }
    }

    pub async fn connect(&self) -> Result<Stream> {
        let stream: Stream = match (self.destination.transport, &self.key) {
            (Transport::Tcp, _) => {
                Stream::tcp(self.race(async |to| self.dial_tcp(to).await).await?)
            }
            (_, None) => Stream::penstock(self.race(async |to| self.dial(to).await).await?),
            (_, Some(key)) => {
                let sealed: Sealed = match self.spares.take() {
                    Some(spare) => spare,
                    None => self.open_sealed(key).await?,
                };
                spares::begin(&sealed).await?;
                Stream::sealed(sealed)
            }
        }?;
        Ok(stream)
    }

    pub async fn keep_spares<Never>(&self, log: &Log) -> Never {
        match &self.key {
            Some(key) => self.spares.keep_ready(async || self.open_sealed(key).await, log).await,
            None => std::future::pending().await,
        }
    }

    /// Spares may have the same fault. And a firewall may have begun to drop this port's packets, so
    /// after a silence later connections take another.
    pub fn on_failure(&self, error: &io::Error) {
        if error.kind() == ErrorKind::TimedOut || penstock::is_maybe_delivered(error) {
            self.endpoints.take();
            self.spares.clear();
        }
    }

    /// The far end may have been replaced, and then knows none of the spares.
    pub fn on_unanswered(&self) {
        self.spares.clear();
    }

    /// The name is looked up every time, since the far end may move.
    async fn race<T>(&self, attempt: impl AsyncFn(SocketAddr) -> io::Result<T>) -> Result<T> {
        let to: &Address = &self.destination;
        dialling::connect((&to.host, to.port), (to, &format!("{}://", to.transport)), attempt).await
    }

    async fn dial_tcp(&self, address: SocketAddr) -> io::Result<TcpStream> {
        let attempt = tokio::time::timeout(self.tcp_timeout, TcpStream::connect(address));
        attempt.await.map_err(|_| ErrorKind::TimedOut)?
    }

    async fn open_sealed(&self, key: &Key) -> Result<Sealed> {
        let stream: ours::TcpStream = self.race(async |to| self.dial(to).await).await?;
        let sealed = key.connect(stream).await.inspect_err(|error| self.on_failure(error));
        sealed.with_context(|| format!("cannot connect to {}", self.destination))
    }

    /// Once the far end is known, the caller's first bytes wait for no handshake.
    async fn dial(&self, address: SocketAddr) -> io::Result<ours::TcpStream> {
        let family: usize = address.is_ipv6().into();
        let known: Option<Rc<Endpoint>> = self.endpoints.borrow()[family].clone();
        let endpoint: Rc<Endpoint> = match known {
            Some(endpoint) => endpoint,
            None => {
                let local: SocketAddr = dialling::wildcard_for(address);
                let new: Endpoint = Endpoint::bind_with(local, self.config.clone()).await?;
                new.stop_listening();
                self.endpoints.borrow_mut()[family].insert(new.into()).clone()
            }
        };
        endpoint.connect_early(address).await.inspect_err(|error| self.on_failure(error))
    }

    /// Ends when no stream's peer needs anything more.
    pub async fn close(self) {
        self.spares.clear();
        for endpoint in self.endpoints.take().into_iter().flatten().filter_map(Rc::into_inner) {
            endpoint.close().await;
        }
    }
}
