//! Accepting connections of either transport.

use std::io;
use std::net::SocketAddr;

use futures::FutureExt;
use futures::future::OptionFuture;
use penstock::{Config, Endpoint};
use tokio::net::{TcpListener, TcpSocket};

use super::address::Transport;
use super::spares;
use super::stream::Stream;
use crate::key::{Key, Sealed};

/// As Penstock's own. tokio's default is too short for a thousand callers at once.
const BACKLOG: u32 = 1024;

pub enum Listener {
    Tcp(TcpListener),
    Penstock(Endpoint),
}

pub enum Caller {
    Tcp(tokio::net::TcpStream),
    Penstock(penstock::net::TcpStream),
}

impl Caller {
    /// Waits until it has shown the key and wants the destination. `None` if it never did want that.
    pub async fn admit(self, key: Option<&Key>) -> io::Result<Option<Stream>> {
        match (self, key) {
            (Self::Tcp(stream), _) => Stream::tcp(stream).map(Some),
            (Self::Penstock(stream), None) => Stream::penstock(stream).map(Some),
            (Self::Penstock(stream), Some(key)) => {
                let sealed: Sealed = key.accept(stream).await?;
                spares::begun(&sealed).await.then(|| Stream::sealed(sealed)).transpose()
            }
        }
    }
}

impl Listener {
    /// Binds the first of `addresses` that is free.
    pub async fn bind(
        transport: Transport,
        addresses: &[SocketAddr],
        config: Config,
    ) -> io::Result<Self> {
        match transport {
            Transport::Penstock => Endpoint::bind_with(addresses, config).await.map(Self::Penstock),
            Transport::Tcp => {
                let first: io::Result<TcpListener> = listen(addresses[0]);
                let others = addresses[1..].iter();
                others.fold(first, |so_far, &next| so_far.or_else(|_| listen(next))).map(Self::Tcp)
            }
        }
    }

    pub fn local_addr(&self) -> io::Result<SocketAddr> {
        match self {
            Self::Tcp(listener) => listener.local_addr(),
            Self::Penstock(endpoint) => endpoint.local_addr(),
        }
    }

    pub async fn accept(&self) -> io::Result<(Caller, SocketAddr)> {
        match self {
            Self::Tcp(listener) => {
                listener.accept().await.map(|(it, peer)| (Caller::Tcp(it), peer))
            }
            Self::Penstock(endpoint) => {
                endpoint.accept().await.map(|(it, peer)| (Caller::Penstock(it), peer))
            }
        }
    }

    /// Refuses callers from now on. The future ends when no stream's peer needs anything more.
    pub fn close(self) -> impl Future<Output = ()> {
        let closing = match self {
            Self::Tcp(_) => None,
            Self::Penstock(endpoint) => {
                // Its first poll gives up the port, for a successor.
                let mut closing = Box::pin(endpoint.close());
                closing.as_mut().now_or_never().is_none().then_some(closing)
            }
        };
        OptionFuture::from(closing).map(drop)
    }
}

fn listen(address: SocketAddr) -> io::Result<TcpListener> {
    let socket: TcpSocket =
        if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    // On Windows this would let another program take the port.
    socket.set_reuseaddr(cfg!(unix))?;
    socket.bind(address)?;
    socket.listen(BACKLOG)
}
