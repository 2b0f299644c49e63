//! Accepting streams.

use std::borrow::Borrow;
use std::fmt;
use std::io;
use std::net::SocketAddr;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::task::{Context, Poll};

use futures::{Stream, StreamExt};

use crate::driver::Host;
use crate::fallback::Ports;
use crate::net::option_values;
use crate::net::{Acceptor, TcpStream, ToSocketAddrs, try_each_address};
use crate::network::Open;

/// Accepts streams on a UDP port and, with [`Config::tcp_fallback`](crate::Config::tcp_fallback), on
/// the TCP port of the same number. The two kinds then take turns.
///
/// Streams open before [`accept`](Self::accept) is called, up to the backlog. Those that were
/// accepted outlive the listener, and those still waiting are reset when it is dropped. On Linux
/// another process of the same user can then bind its address.
pub struct TcpListener(pub(crate) Acceptor);

impl UnwindSafe for TcpListener {}
impl RefUnwindSafe for TcpListener {}

impl TcpListener {
    pub(super) fn new(ports: Ports, backlog: Option<usize>) -> io::Result<Self> {
        Acceptor::listen(ports, backlog).map(Self)
    }

    /// Binds to the first of `addr`'s addresses that is free, and listens.
    pub async fn bind<A: ToSocketAddrs>(addr: A) -> io::Result<TcpListener> {
        let bind = |local| {
            let host = Host::current();
            std::future::ready(Ports::bind(&host, &Open::at(local), &host.settings()))
        };
        Self::new(try_each_address(addr, bind).await?, None)
    }

    /// Waits for a stream, and returns it with its peer's address. It is safe to cancel.
    pub async fn accept(&self) -> io::Result<(TcpStream, SocketAddr)> {
        self.0.accept().await
    }

    /// Polls for a stream. Only the latest caller is woken.
    pub fn poll_accept(&self, cx: &mut Context<'_>) -> Poll<io::Result<(TcpStream, SocketAddr)>> {
        self.0.poll_accept(cx)
    }

    /// The address that the listener is bound to.
    pub fn local_addr(&self) -> io::Result<SocketAddr> {
        Ok(self.0.binding().local_addr())
    }

    /// Gauges, and counts of what was dropped or refused and why. tokio has no such method.
    pub fn stats(&self) -> crate::EndpointStats {
        self.0.stats()
    }

    /// The time to live that accepted streams start with.
    pub fn ttl(&self) -> io::Result<u32> {
        self.0.binding().ttl()
    }

    /// Sets the time to live that accepted streams start with, from 1 to 255.
    pub fn set_ttl(&self, ttl: u32) -> io::Result<()> {
        let mut presets = self.0.binding().presets();
        presets.stream.ttl = option_values::ttl(ttl)?;
        self.0.binding().set_presets(presets);
        self.0.tcp().map_or(Ok(()), |listener| listener.set_ttl(ttl))
    }

    /// The streams that peers open. If the listener fails, that error is the last item. This is
    /// beyond tokio.
    pub fn incoming(&self) -> impl Stream<Item = io::Result<TcpStream>> + Send + Unpin {
        incoming(&self.0)
    }

    /// As [`incoming`](Self::incoming), but it owns the listener.
    pub fn into_incoming(self) -> impl Stream<Item = io::Result<TcpStream>> + Send + Unpin {
        incoming(self.0)
    }
}

/// Built on `accept`, not `poll_accept`, so that several of these can wait at once.
/// Every error of `accept` lasts, and a server that skips errors would spin on it.
pub(crate) fn incoming<B: Borrow<Acceptor> + Send>(
    acceptor: B,
) -> impl Stream<Item = io::Result<TcpStream>> + Send + Unpin {
    let streams = futures::stream::unfold(Some(acceptor), |acceptor| async move {
        let acceptor: B = acceptor?;
        let accepted = acceptor.borrow().accept().await.map(|(stream, _)| stream);
        let rest: Option<B> = accepted.is_ok().then_some(acceptor);
        Some((accepted, rest))
    });
    Box::pin(streams.fuse())
}

impl fmt::Debug for TcpListener {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("TcpListener").field("addr", &self.0.binding().local_addr()).finish()
    }
}
