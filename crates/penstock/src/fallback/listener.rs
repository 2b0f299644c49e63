//! Accepts TCP clients at a Penstock listener's address.

use std::future::poll_fn;
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use penstock_proto::Instant;
use tokio::net::{TcpListener, TcpStream};

use super::{KernelStream, tcp_options};
use crate::driver::{Alarm, Binding, Permits};
use crate::lock::lock;
use crate::os::tcp::{self, Socket};

/// The usual cause is a lack of descriptors, which lasts until a connection ends.
const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(100);

type Accepted = (Box<KernelStream>, SocketAddr);

/// Each call takes the binding that it listens beside, whose `max_connections` it shares.
pub(crate) struct KernelListener {
    /// `None` once it has stopped.
    listener: Mutex<Option<Arc<TcpListener>>>,
    max_connections: usize,
    permits: Permits,
    paused_until: Mutex<Option<Instant>>,
    /// For `poll_accept`. Each future has its own.
    alarm: Alarm,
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
            permits: Permits::new(settings.max_connections),
            paused_until: Mutex::default(),
            alarm: beside.host().alarm(),
        })
    }

    fn listener(&self) -> Option<Arc<TcpListener>> {
        lock(&self.listener).clone()
    }

    /// Never ends once the listener has stopped; the binding reports that.
    pub(crate) async fn accept(&self, beside: &Binding) -> Accepted {
        let alarm: Alarm = beside.host().alarm();
        while let Some(listener) = self.listener() {
            poll_fn(|cx| self.poll_pause(cx, &alarm)).await;
            if let Some(accepted) = self.admit(listener.accept().await, beside) {
                return accepted;
            }
        }
        std::future::pending().await
    }

    pub(crate) fn poll_accept(&self, cx: &mut Context<'_>, beside: &Binding) -> Poll<Accepted> {
        while let Some(listener) = self.listener() {
            ready!(self.poll_pause(cx, &self.alarm));
            if let Some(accepted) = self.admit(ready!(listener.poll_accept(cx)), beside) {
                return Poll::Ready(accepted);
            }
        }
        Poll::Pending
    }

    fn poll_pause(&self, cx: &mut Context<'_>, alarm: &Alarm) -> Poll<()> {
        let until: Option<Instant> = *lock(&self.paused_until);
        until.map_or(Poll::Ready(()), |until| alarm.poll_until(cx, Some(until)))
    }

    /// TCP's errors pass, and Penstock's last. So that a program can go on taking any error for the
    /// end, and Penstock's clients are not kept waiting, these are logged and not returned.
    fn on_error(&self, error: &io::Error, now: Instant) {
        if matches!(error.kind(), ErrorKind::ConnectionAborted | ErrorKind::ConnectionReset) {
            return;
        }
        let is_news: bool = lock(&self.paused_until).replace(now + PAUSE_AFTER_ERROR).is_none();
        if is_news && self.listener().is_some() {
            tracing::warn!(%error, "cannot accept TCP clients for now");
        }
    }

    fn admit(
        &self,
        accepted: io::Result<(TcpStream, SocketAddr)>,
        beside: &Binding,
    ) -> Option<Accepted> {
        let (stream, peer) =
            accepted.inspect_err(|error| self.on_error(error, beside.host().now())).ok()?;
        *lock(&self.paused_until) = None;
        // Otherwise a client that the limit refuses would only have to fall back.
        let has_room: bool = beside.connections() + self.connections() < self.max_connections;
        let Some(permit) = self.permits.take().filter(|_| has_room) else {
            tracing::debug!(%peer, "a TCP client is over max_connections");
            let _ = stream.set_zero_linger();
            return None;
        };
        Some((KernelStream::new(stream, beside.host().clone(), Some(permit)), peer))
    }

    /// The accepted streams that are still held.
    pub(crate) fn connections(&self) -> usize {
        self.permits.taken()
    }

    pub(crate) fn set_ttl(&self, ttl: u32) -> io::Result<()> {
        self.listener().map_or(Ok(()), |listener| listener.set_ttl(ttl))
    }

    pub(crate) fn stop(&self) {
        lock(&self.listener).take().inspect(|listener| tcp::stop_listening(listener));
    }
}
