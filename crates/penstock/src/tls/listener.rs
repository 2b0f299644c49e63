//! Accepting TLS streams.

use std::fmt;
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::sync::Arc;

use futures::{Stream, StreamExt};
use rustls_0_23::{ServerConfig, ServerConnection};
use tokio::sync::{Mutex, mpsc};
use tokio::task::JoinSet;

use super::TlsStream;
use super::handshakes::{Accepted, Handshakes, MOST_PENDING};
use crate::EndpointStats;
use crate::net::{TcpListener, ToSocketAddrs};

/// Accepts [`TlsStream`]s on a UDP port and, with
/// [`Config::tcp_fallback`](crate::Config::tcp_fallback), on the TCP port of the same number.
///
/// Handshakes run in tasks of their own, whether or not [`accept`](Self::accept) is waiting. Each has
/// 10 seconds. With 1,024 under way or waiting to be accepted, a new one takes the place of the
/// oldest that has had a second. One that fails is logged through `tracing`, and never accepted.
pub struct TlsListener {
    listener: Arc<TcpListener>,
    finished: Mutex<mpsc::Receiver<Accepted>>,
    _handshakes: JoinSet<Option<()>>,
}

impl TlsListener {
    /// Binds as [`TcpListener::bind`] does, and listens.
    pub async fn bind<A: ToSocketAddrs>(addr: A, config: Arc<ServerConfig>) -> io::Result<Self> {
        Self::new(TcpListener::bind(addr).await?, config)
    }

    /// Takes over a listener, such as one that a [`TcpSocket`](crate::net::TcpSocket) has set up.
    ///
    /// If `config` takes early data, what is written in answer leaves at once, as with
    /// `send_half_rtt_data`. It must be called within a runtime.
    pub fn new(listener: TcpListener, mut config: Arc<ServerConfig>) -> io::Result<Self> {
        let runtime = tokio::runtime::Handle::try_current().map_err(io::Error::other)?;
        // A configuration that rustls refuses would fail every handshake.
        ServerConnection::new(config.clone())
            .map_err(|error| io::Error::new(ErrorKind::InvalidInput, error))?;
        if config.max_early_data_size > 0 {
            Arc::make_mut(&mut config).send_half_rtt_data = true;
        }
        listener.0.binding().take_hellos();
        let (sender, finished) = mpsc::channel(MOST_PENDING);
        let handshakes = Handshakes::new(listener.0.binding().host().clone(), config, sender);
        let (listener, mut task) = (Arc::new(listener), JoinSet::new());
        task.spawn_on(handshakes.run(Arc::downgrade(&listener)), &runtime);
        Ok(Self { listener, finished: Mutex::new(finished), _handshakes: task })
    }

    /// Waits for a stream whose handshake has ended, or that has brought
    /// [early data](super#early-data). It is safe to cancel. An error is the listener's own, and lasts.
    pub async fn accept(&self) -> io::Result<(TlsStream, SocketAddr)> {
        let accepted: Option<Accepted> = self.finished.lock().await.recv().await;
        accepted.unwrap_or_else(|| Err(io::Error::other("the listener or its runtime has stopped")))
    }

    /// The address that the listener is bound to.
    pub fn local_addr(&self) -> io::Result<SocketAddr> {
        self.listener.local_addr()
    }

    /// Gauges, and counts of what was dropped or refused and why.
    pub fn stats(&self) -> EndpointStats {
        self.listener.stats()
    }

    /// The streams that peers open, as tonic's `serve_with_incoming` takes them. If the listener
    /// fails, that error is the last item.
    pub fn into_incoming(self) -> impl Stream<Item = io::Result<TlsStream>> + Send + Unpin {
        let streams = futures::stream::unfold(Some(self), |listener| async move {
            let listener: Self = listener?;
            let accepted: io::Result<TlsStream> = listener.accept().await.map(|(stream, _)| stream);
            let rest: Option<Self> = accepted.is_ok().then_some(listener);
            Some((accepted, rest))
        });
        Box::pin(streams.fuse())
    }
}

impl fmt::Debug for TlsListener {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("TlsListener").field(&self.listener).finish()
    }
}
