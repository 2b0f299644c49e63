//! Runs a listener's handshakes side by side, bounded in number and time.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::io;
use std::net::SocketAddr;
use std::sync::{Arc, Weak};
use std::task::Poll;
use std::time::Duration;

use bytes::Bytes;
use penstock_proto::Instant;
use rustls_0_23::{ServerConfig, ServerConnection};
use tokio::sync::mpsc::{OwnedPermit, Sender};
use tokio::task::{AbortHandle, JoinSet};

use super::TlsStream;
use super::deadline::{HANDSHAKE_TIME, before, within};
use super::session::Session;
use crate::driver::Host;
use crate::net::{TcpListener, TcpStream};
use crate::warnings::RateLimit;

/// Handshakes, and finished streams that wait for `accept`.
pub(super) const MOST_PENDING: usize = 1024;
/// At that limit, the oldest handshake gives way to a new one once it has had this long.
const LEAST_TIME: Duration = Duration::from_secs(1);

pub(super) type Accepted = io::Result<(TlsStream, SocketAddr)>;

pub(super) struct Handshakes {
    host: Host,
    config: Arc<ServerConfig>,
    /// Each handshake holds room in this from its start.
    finished: Sender<Accepted>,
    tasks: JoinSet<()>,
    /// Oldest first. Some may have ended.
    started: VecDeque<(Instant, SocketAddr, AbortHandle)>,
}

impl Handshakes {
    pub(super) fn new(host: Host, config: Arc<ServerConfig>, finished: Sender<Accepted>) -> Self {
        Self { host, config, finished, tasks: JoinSet::new(), started: VecDeque::new() }
    }

    /// The listener is held weakly, so that dropping it frees its port at once.
    pub(super) async fn run(mut self, listener: Weak<TcpListener>) -> Option<()> {
        loop {
            let accepted = poll_fn(|cx| {
                while self.tasks.poll_join_next(cx).map(|ended| ended.is_some())
                    == Poll::Ready(true)
                {}
                listener.upgrade().map_or(Poll::Pending, |listener| listener.poll_accept(cx))
            });
            let accepted: io::Result<(TcpStream, SocketAddr)> = accepted.await;
            let room: OwnedPermit<Accepted> = self.make_room().await?;
            match accepted {
                Ok((socket, peer)) => self.start(socket, peer, room),
                Err(error) => {
                    room.send(Err(error));
                    return None;
                }
            }
        }
    }

    async fn make_room(&mut self) -> Option<OwnedPermit<Accepted>> {
        if self.started.len() >= 2 * MOST_PENDING || self.finished.capacity() == 0 {
            self.started.retain(|(.., task)| !task.is_finished());
        }
        let mut room = std::pin::pin!(self.finished.clone().reserve_owned());
        while self.finished.capacity() == 0
            && let Some((at, peer, oldest)) = self.started.front()
        {
            if let Some(room) = before(&self.host, Some(*at + LEAST_TIME), &mut room).await {
                return room.ok();
            }
            let was_running: bool = !oldest.is_finished();
            if was_running {
                static WARNING: RateLimit = RateLimit::new();
                if WARNING.allows() {
                    tracing::warn!(%peer, "TLS handshakes are at their limit, so slow ones give way");
                }
                oldest.abort();
            }
            self.started.pop_front();
            if was_running {
                break;
            }
        }
        room.await.ok()
    }

    fn start(&mut self, socket: TcpStream, peer: SocketAddr, room: OwnedPermit<Accepted>) {
        let (host, config) = (self.host.clone(), self.config.clone());
        let task: AbortHandle = self.tasks.spawn(async move {
            match shake_hands(socket, config, &host).await {
                Ok(session) => drop(room.send(Ok((TlsStream::new(session, host), peer)))),
                Err(error) => tracing::info!(%peer, %error, "a TLS handshake failed"),
            }
        });
        self.started.push_back((self.host.now(), peer, task));
    }
}

async fn shake_hands(
    socket: TcpStream,
    config: Arc<ServerConfig>,
    host: &Host,
) -> io::Result<Box<Session>> {
    socket.set_nodelay(true)?;
    let tls: ServerConnection = ServerConnection::new(config).map_err(io::Error::other)?;
    let mut session = Box::new(Session::new(socket, tls.into(), Bytes::new()));
    let handshake = poll_fn(|cx| {
        session.wakers.writer.register(cx.waker());
        session.poll_acceptable()
    });
    within(host, HANDSHAKE_TIME, handshake).await?;
    Ok(session)
}
