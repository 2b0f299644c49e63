//! tokio's stream, with the calls that ours has beyond it.
//!
//! Our halves share one stream, so tokio's `poll_read` and `poll_write`, which borrow it exclusively,
//! are put together here from its calls that do not.

use std::future::poll_fn;
use std::io::{self, ErrorKind, IoSlice, IoSliceMut};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::{Buf, BufMut, Bytes};
use penstock_proto::{Instant, State, StreamStats};
use tokio::io::{Interest, ReadBuf};
use tokio::net::TcpStream;

use crate::driver::{Alarm, Host, Permit};
use crate::os::tcp;

const CHUNK: usize = 64 << 10;
/// The kernel has no event for an acknowledgement, so it is asked at intervals between these.
const LOOKS: (Duration, Duration) = (Duration::from_millis(1), Duration::from_millis(100));

pub(crate) struct KernelStream {
    stream: TcpStream,
    host: Host,
    written: AtomicU64,
    read: AtomicU64,
    is_shut_down: AtomicBool,
    /// The kernel reports a failure once, and then looks as it does after a clean end.
    has_failed: AtomicBool,
    _permit: Option<Permit>,
}

impl KernelStream {
    pub(crate) fn new(stream: TcpStream, host: Host, permit: Option<Permit>) -> Box<Self> {
        match permit {
            Some(_) => host.counted().tcp_accepted += 1,
            None => host.counted().tcp_fallbacks += 1,
        }
        let (written, read, is_shut_down, has_failed) = Default::default();
        Box::new(Self { stream, host, written, read, is_shut_down, has_failed, _permit: permit })
    }

    /// For what neither reads nor writes.
    pub(crate) fn tokio(&self) -> &TcpStream {
        &self.stream
    }

    fn count(&self, total: &AtomicU64, result: io::Result<usize>) -> io::Result<usize> {
        match &result {
            Ok(len) => _ = total.fetch_add(*len as u64, Relaxed),
            // The second is also what a write gets after this end's own shutdown.
            Err(error) if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::BrokenPipe) => {
            }
            Err(_) => self.has_failed.store(true, Relaxed),
        }
        result
    }

    pub(crate) fn take_error(&self) -> io::Result<Option<io::Error>> {
        let error: Option<io::Error> = self.stream.take_error()?;
        self.has_failed.fetch_or(error.is_some(), Relaxed);
        Ok(error)
    }

    pub(crate) fn try_read_buf(&self, buf: &mut impl BufMut) -> io::Result<usize> {
        self.count(&self.read, self.stream.try_read_buf(buf))
    }

    pub(crate) fn try_read_vectored(&self, bufs: &mut [IoSliceMut<'_>]) -> io::Result<usize> {
        self.count(&self.read, self.stream.try_read_vectored(bufs))
    }

    pub(crate) fn try_write(&self, buf: &[u8]) -> io::Result<usize> {
        self.count(&self.written, self.stream.try_write(buf))
    }

    pub(crate) fn try_write_vectored(&self, bufs: &[IoSlice<'_>]) -> io::Result<usize> {
        self.count(&self.written, self.stream.try_write_vectored(bufs))
    }

    /// As in tokio, a call that moves less than the `whole` shows that the next would block.
    fn poll_transfer(
        &self,
        cx: &mut Context<'_>,
        (interest, whole): (Interest, usize),
        mut attempt: impl FnMut() -> io::Result<usize>,
    ) -> Poll<io::Result<usize>> {
        loop {
            ready!(match interest.is_readable() {
                true => self.stream.poll_read_ready(cx),
                false => self.stream.poll_write_ready(cx),
            })?;
            let mut result: io::Result<usize> = Err(ErrorKind::WouldBlock.into());
            // This clears only the readiness that there was before the attempt, so none is missed.
            let _ = self.stream.try_io(interest, || {
                result = attempt();
                let is_short: bool = result.as_ref().is_ok_and(|len| (1..whole).contains(len));
                match is_short && cfg!(target_os = "linux") {
                    true => Err(ErrorKind::WouldBlock.into()),
                    false => Ok(()),
                }
            });
            if !result.as_ref().is_err_and(|error| error.kind() == ErrorKind::WouldBlock) {
                return Poll::Ready(result);
            }
        }
    }

    pub(crate) fn poll_read(
        &self,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<usize>> {
        self.poll_transfer(cx, (Interest::READABLE, buf.remaining()), || self.try_read_buf(buf))
    }

    /// The next chunk, which is empty at the end of the stream. An idle stream holds no buffer.
    pub(crate) fn poll_read_bytes(&self, cx: &mut Context<'_>) -> Poll<io::Result<Bytes>> {
        let mut chunk: Vec<u8> = Vec::new();
        ready!(self.poll_transfer(cx, (Interest::READABLE, CHUNK), || {
            chunk.reserve_exact(CHUNK);
            self.try_read_buf(&mut chunk)
        }))?;
        Poll::Ready(Ok(chunk.into_boxed_slice().into()))
    }

    pub(crate) fn poll_write(&self, cx: &mut Context<'_>, buf: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_transfer(cx, (Interest::WRITABLE, buf.len()), || self.try_write(buf))
    }

    pub(crate) fn poll_write_vectored(
        &self,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.poll_transfer(cx, (Interest::WRITABLE, 0), || self.try_write_vectored(bufs))
    }

    pub(crate) fn poll_write_bytes(
        &self,
        cx: &mut Context<'_>,
        bytes: &mut Bytes,
    ) -> Poll<io::Result<usize>> {
        let len: usize = ready!(self.poll_write(cx, bytes))?;
        bytes.advance(len);
        Poll::Ready(Ok(len))
    }

    pub(crate) fn shutdown(&self) -> io::Result<()> {
        tcp::shut_down(&self.stream).inspect(|()| self.is_shut_down.store(true, Relaxed))
    }

    pub(crate) async fn acknowledged(&self) -> io::Result<()> {
        let (alarm, began): (Alarm, Instant) = (self.host.alarm(), self.host.now());
        loop {
            match tcp::status(&self.stream) {
                None => return self.take_error()?.map_or(Ok(()), Err),
                Some(status) if status.unacknowledged == 0 => return Ok(()),
                Some(status) if status.has_ended() => return Err(undelivered()),
                Some(_) => {}
            }
            let now: Instant = self.host.now();
            let next: Instant = now + ((now - began) / 16).clamp(LOOKS.0, LOOKS.1);
            poll_fn(|cx| alarm.poll_until(cx, Some(next))).await;
        }
    }

    pub(crate) fn stats(&self) -> StreamStats {
        let (written, is_shut_down) = (self.written.load(Relaxed), self.is_shut_down.load(Relaxed));
        let has_failed: bool =
            self.has_failed.load(Relaxed) || self.stream.try_io(Interest::ERROR, || Ok(())).is_ok();
        let mut stats = StreamStats::default();
        stats.state = if is_shut_down { State::WriteClosed } else { State::Open };
        if let Some(status) = tcp::status(&self.stream) {
            let is_cut_short: bool =
                status.has_ended() && (!is_shut_down || status.unacknowledged > 0);
            stats = status.stats;
            let unacknowledged: u64 = status.unacknowledged.saturating_sub(is_shut_down.into());
            stats.bytes_acknowledged = written.saturating_sub(unacknowledged);
            stats.state = if is_cut_short { State::Failed } else { stats.state };
        }
        stats.state = if has_failed { State::Failed } else { stats.state };
        stats.bytes_written = written;
        stats.bytes_received = self.read.load(Relaxed) + stats.bytes_unread;
        stats.streams_on_path = 1;
        stats
    }
}

/// The kernel's own error is left for a read, which would otherwise see a clean end.
fn undelivered() -> io::Error {
    let problem = "the TCP connection ended before the peer had all that was written";
    io::Error::new(ErrorKind::ConnectionReset, problem)
}
