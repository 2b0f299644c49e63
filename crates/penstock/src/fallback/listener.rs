//! Accepts TCP clients at a Penstock listener's address.

use std::io;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, ready};

use tokio::net::{TcpListener, TcpStream};

use super::{KernelStream, tcp_options};
use crate::driver::{Binding, Permits};
use crate::lock::lock;
use crate::os::tcp::{self, Socket};

type Accepted = (Box<KernelStream>, SocketAddr);

/// Each call takes the binding that it listens beside, whose `max_connections` it shares.
pub(crate) struct KernelListener {
    /// `None` once it has stopped.
    listener: Mutex<Option<Arc<TcpListener>>>,
    max_connections: usize,
    places: Permits,
}

impl KernelListener {
    pub(crate) fn new(
        socket: Socket,
        beside: &Binding,
        backlog: Option<usize>,
    ) -> io::Result<Self> {
        let settings = beside.settings();
        let backlog: usize = backlog.unwrap_or(settings.backlog) - 1;
        let listener = socket.listen(&tcp_options(beside.presets()), backlog as u32)?;
        Ok(Self {
            listener: Mutex::new(Some(Arc::new(listener))),
            max_connections: settings.max_connections,
            places: Permits::new(settings.max_connections),
        })
    }

    fn listener(&self) -> Option<Arc<TcpListener>> {
        lock(&self.listener).clone()
    }

    /// Never ends once the listener has stopped; the binding reports that.
    pub(crate) async fn accept(&self, beside: &Binding) -> io::Result<Accepted> {
        while let Some(listener) = self.listener() {
            if let Some(accepted) = self.admit(listener.accept().await, beside) {
                return accepted;
            }
        }
        std::future::pending().await
    }

    pub(crate) fn poll_accept(
        &self,
        cx: &mut Context<'_>,
        beside: &Binding,
    ) -> Poll<io::Result<Accepted>> {
        while let Some(listener) = self.listener() {
            if let Some(accepted) = self.admit(ready!(listener.poll_accept(cx)), beside) {
                return Poll::Ready(accepted);
            }
        }
        Poll::Pending
    }

    /// Otherwise a client that the limit refuses would only have to fall back.
    fn admit(
        &self,
        accepted: io::Result<(TcpStream, SocketAddr)>,
        beside: &Binding,
    ) -> Option<io::Result<Accepted>> {
        let (stream, peer) = match accepted {
            Ok(accepted) => accepted,
            Err(error) => return self.listener().map(|_| Err(error)),
        };
        let has_room: bool = beside.connections() + self.connections() < self.max_connections;
        let Some(place) = self.places.take().filter(|_| has_room) else {
            tracing::debug!(%peer, "a TCP client is over max_connections");
            let _ = stream.set_zero_linger();
            return None;
        };
        Some(Ok((KernelStream::new(stream, beside.host().clone(), Some(place)), peer)))
    }

    /// The accepted streams that are still held.
    pub(crate) fn connections(&self) -> usize {
        self.places.taken()
    }

    pub(crate) fn set_ttl(&self, ttl: u32) -> io::Result<()> {
        self.listener().map_or(Ok(()), |listener| listener.set_ttl(ttl))
    }

    pub(crate) fn stop(&self) {
        lock(&self.listener).take().inspect(|listener| tcp::stop_listening(listener));
    }
}
