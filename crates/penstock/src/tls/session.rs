//! Moves bytes between a rustls connection and its stream.

use std::io::{self, BufRead, ErrorKind, IoSlice, Read, Write};
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};

use bytes::{Buf, Bytes};
use rustls_0_23::{Connection, ProtocolVersion};
use tokio::io::ReadBuf;

use super::early_room::EarlyRoom;
use super::wakers::Wakers;
use crate::Error;
use crate::error::to_io;
use crate::net::TcpStream;

/// rustls's own default.
const SEND_BUFFER: usize = 64 << 10;

pub(super) struct Session {
    pub(super) socket: Arc<TcpStream>,
    pub(super) tls: Connection,
    pub(super) wakers: Arc<Wakers>,
    /// What the socket is polled with. It wakes `wakers`.
    waker: Waker,
    /// The rest of a first flight that began while the stream opened.
    unsent: Bytes,
    /// rustls takes only 4 KB at a time.
    undecrypted: Bytes,
    /// What a client may have to repeat, or what a server's program has yet to read.
    early: Vec<u8>,
    pub(super) early_len: usize,
    early_room: EarlyRoom,
    pub(super) expects_ticket: bool,
    has_ended_input: bool,
    output: Output,
    failure: Option<Failure>,
    /// Runs as a client's handshake ends, with whether it went well.
    pub(super) on_handshake: Option<Box<dyn FnOnce(bool) + Send + Sync>>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Output {
    Open,
    Closing,
    Closed,
}

enum Failure {
    Tls(rustls_0_23::Error),
    MaybeDelivered,
}

impl Session {
    pub(super) fn new(socket: TcpStream, tls: Connection, unsent: Bytes) -> Self {
        let wakers: Arc<Wakers> = Arc::default();
        Self {
            socket: socket.into(),
            tls,
            waker: wakers.clone().into(),
            wakers,
            unsent,
            undecrypted: Bytes::new(),
            early: Vec::new(),
            early_len: 0,
            early_room: EarlyRoom::default(),
            expects_ticket: false,
            has_ended_input: false,
            output: Output::Open,
            failure: None,
            on_handshake: None,
        }
    }

    pub(super) fn has_failed(&self) -> bool {
        self.failure.is_some()
    }

    fn check(&self) -> io::Result<()> {
        match &self.failure {
            None => Ok(()),
            Some(Failure::Tls(error)) => Err(io::Error::new(ErrorKind::InvalidData, error.clone())),
            Some(Failure::MaybeDelivered) => Err(to_io(Error::MaybeDelivered)),
        }
    }

    fn is_client(&self) -> bool {
        matches!(self.tls, Connection::Client(_))
    }

    /// A client whose early data has had no answer cannot tell what became of it.
    fn on_socket_error(&mut self, error: io::Error) -> io::Error {
        self.on_handshake.take().into_iter().for_each(|tell| tell(false));
        if !self.is_client() || self.early.is_empty() {
            return error;
        }
        tracing::debug!(%error, "a stream failed with its early data unanswered");
        self.failure = Some(Failure::MaybeDelivered);
        to_io(Error::MaybeDelivered)
    }

    pub(super) fn poll_send(&mut self) -> Poll<io::Result<()>> {
        while !self.unsent.is_empty() || self.tls.wants_write() {
            let mut socket = Writer { socket: &self.socket, waker: &self.waker };
            let sent: io::Result<()> = match self.output {
                // Tickets that follow close_notify would lie unread, and make the peer's close a reset.
                Output::Closed => self.tls.write_tls(&mut io::sink()).map(drop),
                _ if self.unsent.is_empty() => self.tls.write_tls(&mut socket).map(drop),
                _ => socket.write(&self.unsent).map(|len| self.unsent.advance(len)),
            };
            match sent {
                Ok(()) => {}
                Err(error) if error.kind() == ErrorKind::WouldBlock => return Poll::Pending,
                Err(error) => return Poll::Ready(Err(self.on_socket_error(error))),
            }
        }
        Poll::Ready(Ok(()))
    }

    /// Gives rustls some more of the stream, or its end.
    fn poll_receive(&mut self) -> Poll<io::Result<()>> {
        if self.undecrypted.is_empty() {
            let chunk = ready!(self.socket.poll_read_chunk(&mut Context::from_waker(&self.waker)));
            self.undecrypted = chunk.map_err(|error| self.on_socket_error(error))?;
        }
        let was_handshaking: bool = self.tls.is_handshaking();
        let len: usize = self.tls.read_tls(&mut &self.undecrypted[..])?;
        self.undecrypted.advance(len);
        self.has_ended_input = len == 0;
        if let Err(error) = self.tls.process_new_packets() {
            self.failure = Some(Failure::Tls(error));
            // The alert names the cause to the peer.
            let _ = self.poll_send();
            self.waker.wake_by_ref();
        } else if was_handshaking {
            self.follow_handshake()?;
            self.waker.wake_by_ref();
        }
        Poll::Ready(Ok(()))
    }

    fn follow_handshake(&mut self) -> io::Result<()> {
        let is_over: bool = !self.tls.is_handshaking();
        match &mut self.tls {
            Connection::Server(server) => {
                if let Some(mut early) = server.early_data() {
                    self.early_len += early.read_to_end(&mut self.early)?;
                }
            }
            Connection::Client(client) if is_over => {
                self.on_handshake.take().into_iter().for_each(|tell| tell(true));
                let early: Vec<u8> = std::mem::take(&mut self.early);
                if early.is_empty() || client.is_early_data_accepted() {
                    return Ok(());
                }
                self.early_len = 0;
                if self.socket.is_in_doubt() {
                    self.failure = Some(Failure::MaybeDelivered);
                    return Ok(());
                }
                client.set_buffer_limit(None);
                client.writer().write_all(&early)?;
                client.set_buffer_limit(Some(SEND_BUFFER));
            }
            Connection::Client(_) => {}
        }
        if self.has_ended_input && !is_over {
            let problem = "the peer closed the stream during the TLS handshake";
            return Err(self.on_socket_error(io::Error::new(ErrorKind::UnexpectedEof, problem)));
        }
        Ok(())
    }

    /// Sends and receives for as long as the session `is_waiting`.
    fn poll_while(&mut self, is_waiting: impl Fn(&Self) -> bool) -> Poll<io::Result<()>> {
        loop {
            self.check()?;
            if !is_waiting(self) {
                return self.poll_send();
            }
            // A flight is answered once all that has arrived of it has been read.
            if self.undecrypted.is_empty() {
                let _ = self.poll_send()?;
            }
            ready!(self.poll_receive())?;
        }
    }

    pub(super) fn poll_handshake(&mut self) -> Poll<io::Result<()>> {
        self.poll_while(|session| session.tls.is_handshaking())
    }

    /// Ready once a server's program may see the stream.
    pub(super) fn poll_acceptable(&mut self) -> Poll<io::Result<()>> {
        let is_waiting = |session: &Self| session.tls.is_handshaking() && session.early_len == 0;
        let outcome: Poll<io::Result<()>> = self.poll_while(is_waiting);
        // A client that has gone cannot be sent its tickets, but what it wrote can still be read.
        if is_waiting(self) { outcome } else { Poll::Ready(self.check()) }
    }

    pub(super) fn awaits_ticket(&self) -> bool {
        let Connection::Client(client) = &self.tls else { return false };
        self.expects_ticket
            && client.protocol_version() == Some(ProtocolVersion::TLSv1_3)
            && client.tls13_tickets_received() == 0
            && client.wants_read()
            && !self.has_ended_input
    }

    /// Does what a dropped stream still owes. An early exchange can be over before the handshake is. And
    /// tickets that met a closed stream would reset it, with its last bytes perhaps undelivered.
    pub(super) fn poll_linger(&mut self) -> Poll<io::Result<()>> {
        ready!(self.poll_handshake())?;
        self.socket.shutdown_shared()?;
        self.output = Output::Closed;
        self.poll_while(Self::awaits_ticket)
    }

    pub(super) fn poll_read(&mut self, buf: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let room: usize = buf.remaining();
        while buf.remaining() > 0 && !matches!(self.failure, Some(Failure::MaybeDelivered)) {
            let has_read: bool = buf.remaining() < room;
            if !self.is_client() && !self.early.is_empty() {
                let len: usize = self.early.len().min(buf.remaining());
                buf.put_slice(self.early.drain(..len).as_slice());
                continue;
            }
            let (is_handshaking, mut reader) = (self.tls.is_handshaking(), self.tls.reader());
            match reader.fill_buf() {
                Ok(plain @ [_, ..]) => {
                    let len: usize = plain.len().min(buf.remaining());
                    buf.put_slice(&plain[..len]);
                    reader.consume(len);
                    continue;
                }
                // An error must wait for the next call.
                _ if has_read && (is_handshaking || self.undecrypted.is_empty()) => break,
                Ok([]) if !is_handshaking => break,
                Err(error) if error.kind() != ErrorKind::WouldBlock && !is_handshaking => {
                    return Poll::Ready(Err(error));
                }
                _ if has_read && self.failure.is_some() => break,
                _ => self.check()?,
            }
            // The peer may be waiting for what a write has left. If that fails, so will a later call.
            let _ = self.poll_send();
            self.check()?;
            ready!(self.poll_receive())?;
        }
        if buf.remaining() == room {
            self.check()?;
        } else {
            let _ = self.poll_send();
        }
        Poll::Ready(Ok(()))
    }

    pub(super) fn poll_write(&mut self, pieces: &[IoSlice<'_>]) -> Poll<io::Result<usize>> {
        self.check()?;
        if self.output != Output::Open {
            return Poll::Ready(Err(to_io(Error::WriteClosed)));
        }
        let len: usize = match self.write_early(pieces)? {
            0 => {
                ready!(self.poll_flush())?;
                self.tls.writer().write_vectored(pieces)?
            }
            len => len,
        };
        let _ = self.poll_send()?;
        Poll::Ready(Ok(len))
    }

    fn write_early(&mut self, pieces: &[IoSlice<'_>]) -> io::Result<usize> {
        let Connection::Client(client) = &mut self.tls else { return Ok(0) };
        let Some(mut writer) = client.early_data() else { return Ok(0) };
        let start: usize = self.early.len();
        let wanted: usize = pieces.iter().map(|piece| piece.len()).sum();
        let end: usize = start + self.early_room.take(wanted, start + writer.bytes_left());
        for piece in pieces {
            self.early.extend_from_slice(&piece[..piece.len().min(end - self.early.len())]);
        }
        writer.write_all(&self.early[start..])?;
        self.early_len = self.early.len();
        Ok(self.early.len() - start)
    }

    /// A client's early data may yet be refused. A server can answer it before the handshake ends.
    pub(super) fn poll_flush(&mut self) -> Poll<io::Result<()>> {
        self.poll_while(|session| session.is_client() && session.tls.is_handshaking())
    }

    pub(super) fn poll_shutdown(&mut self) -> Poll<io::Result<()>> {
        if self.output == Output::Open {
            ready!(self.poll_flush())?;
            self.tls.send_close_notify();
            self.output = Output::Closing;
        }
        ready!(self.poll_send())?;
        self.output = Output::Closed;
        Poll::Ready(self.socket.shutdown_shared())
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        self.on_handshake.take().into_iter().for_each(|tell| tell(false));
    }
}

/// The socket as rustls writes to it.
struct Writer<'a> {
    socket: &'a TcpStream,
    waker: &'a Waker,
}

impl Write for Writer<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.write_vectored(&[IoSlice::new(bytes)])
    }

    fn write_vectored(&mut self, pieces: &[IoSlice<'_>]) -> io::Result<usize> {
        let cx = &mut Context::from_waker(self.waker);
        match self.socket.poll_write_vectored_shared(cx, pieces) {
            Poll::Ready(written) => written,
            Poll::Pending => Err(ErrorKind::WouldBlock.into()),
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
