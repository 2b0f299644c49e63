//! The application's end of a TLS session.

use std::fmt;
use std::future::poll_fn;
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use rustls_0_23::CommonState;
use rustls_0_23::pki_types::CertificateDer;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::runtime::Handle;

use super::deadline::{HANDSHAKE_TIME, within};
use super::session::Session;
use crate::driver::Host;
use crate::net::TcpStream;

/// An encrypted stream, from a [`TlsConnector`](super::TlsConnector) or a
/// [`TlsListener`](super::TlsListener).
///
/// A write leaves at once if there is room. If there was not, its end goes with the next call, so
/// `flush` after the last one. End with `shutdown`, or the peer's read gives `UnexpectedEof`: that
/// is how TLS shows a stream that was cut short. rustls's errors come as `InvalidData`.
pub struct TlsStream {
    /// Taken only by `drop`.
    session: Option<Box<Session>>,
    host: Host,
}

impl TlsStream {
    pub(super) fn new(session: Box<Session>, host: Host) -> Self {
        Self { session: Some(session), host }
    }

    /// TLS on top of a stream that is already open, with its handshake still to come.
    #[doc(hidden)]
    pub fn over(socket: TcpStream, tls: rustls_0_23::Connection) -> Self {
        Self::new(Box::new(Session::new(socket, tls, Default::default())), Host::current())
    }

    /// As [`get_ref`](Self::get_ref), for watching while this is read and written.
    #[doc(hidden)]
    pub fn shared_socket(&self) -> std::sync::Arc<TcpStream> {
        self.session().socket.clone()
    }

    fn session(&self) -> &Session {
        self.session.as_ref().expect("the stream has not been dropped")
    }

    fn session_mut(&mut self) -> &mut Session {
        self.session.as_mut().expect("the stream has not been dropped")
    }

    fn writing(&mut self, cx: &Context<'_>) -> &mut Session {
        self.session().wakers.writer.register(cx.waker());
        self.session_mut()
    }

    /// The stream beneath, for its addresses, transport, options and `stats`. Do not read or write it.
    pub fn get_ref(&self) -> &TcpStream {
        &self.session().socket
    }

    /// What rustls knows: the version, the cipher suite, whether the handshake goes on, and more.
    pub fn tls_state(&self) -> &CommonState {
        &self.session().tls
    }

    /// The protocol that ALPN chose. A client that opened early knows it after the
    /// [`handshake`](Self::handshake).
    pub fn alpn_protocol(&self) -> Option<&[u8]> {
        self.tls_state().alpn_protocol()
    }

    /// The peer's chain, with its own certificate first. A client that opened early knows it after the
    /// [`handshake`](Self::handshake).
    pub fn peer_certificates(&self) -> Option<&[CertificateDer<'static>]> {
        self.tls_state().peer_certificates()
    }

    /// How many of the client's first bytes have gone as [early data](super#early-data) so far. It
    /// includes all that a server has read of them. For a client it falls to zero if the server refuses
    /// them, and they are then sent again.
    pub fn early_bytes(&self) -> usize {
        self.session().early_len
    }

    /// Waits for the end of the handshake. Only early data gives a stream before that, and reading
    /// finishes it too. It is safe to cancel.
    pub async fn handshake(&mut self) -> io::Result<()> {
        poll_fn(|cx| self.writing(cx).poll_handshake()).await
    }
}

impl AsyncRead for TlsStream {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        self.session().wakers.reader.register(cx.waker());
        self.session_mut().poll_read(buf)
    }
}

impl AsyncWrite for TlsStream {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(buf)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.writing(cx).poll_write(bufs)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.writing(cx).poll_flush()
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.writing(cx).poll_shutdown()
    }
}

impl Drop for TlsStream {
    fn drop(&mut self) {
        let owes = |session: &Session| {
            let tls: &CommonState = &session.tls;
            (tls.is_handshaking() || tls.wants_write() || session.awaits_ticket())
                && !session.has_failed()
                && session.socket.linger().is_ok_and(|linger| linger != Some(Duration::ZERO))
        };
        let session: Option<Box<Session>> = self.session.take().filter(|session| owes(session));
        let (Some(mut session), Ok(runtime)) = (session, Handle::try_current()) else { return };
        let host: Host = self.host.clone();
        runtime.spawn(async move {
            let linger = poll_fn(|cx| {
                session.wakers.writer.register(cx.waker());
                session.poll_linger()
            });
            within(&host, HANDSHAKE_TIME, linger).await
        });
    }
}

impl fmt::Debug for TlsStream {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("TlsStream").field(self.get_ref()).finish()
    }
}
