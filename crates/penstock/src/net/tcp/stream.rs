//! A reliable stream.

use std::fmt;
use std::future::poll_fn;
use std::io::{self, ErrorKind, IoSlice, IoSliceMut};
use std::net::SocketAddr;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::pin::Pin;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::{BufMut, Bytes};
use tokio::io::{AsyncRead, AsyncWrite, Interest, ReadBuf, Ready};
use tokio_util::compat::{Compat, TokioAsyncReadCompatExt};

use super::{OwnedReadHalf, OwnedWriteHalf, ReadHalf, WriteHalf, halves};
use crate::dialler::Dialler;
use crate::driver::Host;
use crate::net::{ToSocketAddrs, connect, option_values};
use crate::transport::Carrier::{self, Penstock, Tcp};
use crate::{StreamStats, Transport};

/// A reliable stream of bytes in each direction, over UDP. With
/// [`Config::tcp_fallback`](crate::Config::tcp_fallback) it may be tokio's own TCP stream instead, and
/// then each of tokio's methods does just what tokio's does.
///
/// Dropping it delivers what was written, and then the end of the stream. Dropping it with bytes
/// unread resets the connection.
///
/// ```
/// use penstock::net::{TcpListener, TcpStream};
/// use tokio::io::{AsyncReadExt, AsyncWriteExt};
///
/// # #[tokio::main] async fn main() -> std::io::Result<()> {
/// let listener = TcpListener::bind("127.0.0.1:0").await?;
/// let mut client = TcpStream::connect(listener.local_addr()?).await?;
/// client.write_u32(7).await?;
/// client.acknowledged().await?;
///
/// let (mut server, from) = listener.accept().await?;
/// assert_eq!((server.read_u32().await?, from), (7, client.local_addr()?));
/// # Ok(()) }
/// ```
pub struct TcpStream {
    carrier: Carrier,
    quickack: AtomicBool,
}

// A panic under the driver's lock fails the socket, so nobody sees a half-made change.
impl UnwindSafe for TcpStream {}
impl RefUnwindSafe for TcpStream {}

impl TcpStream {
    pub(crate) fn new(carrier: Carrier) -> Self {
        Self { carrier, quickack: AtomicBool::new(true) }
    }

    /// Opens a stream from a new local address.
    ///
    /// A name's addresses are raced, 250 ms apart, and one that had to be found that way goes first
    /// next time. A list of addresses is tried in turn. With
    /// [`Config::tcp_fallback`](crate::Config::tcp_fallback), kernel TCP is tried for each address
    /// that refuses Penstock or has not answered in 200 ms.
    pub async fn connect<A: ToSocketAddrs>(addr: A) -> io::Result<TcpStream> {
        connect(Dialler::new(Host::current()), addr).await
    }

    /// This end's address.
    pub fn local_addr(&self) -> io::Result<SocketAddr> {
        match &self.carrier {
            Penstock(handle) => Ok(handle.local_addr()),
            Tcp(tcp) => tcp.tokio().local_addr(),
        }
    }

    /// The peer's address, which changes if the peer moves. A failed stream gives `NotConnected`.
    pub fn peer_addr(&self) -> io::Result<SocketAddr> {
        match &self.carrier {
            Penstock(handle) if handle.has_failed() => {
                Err(io::Error::new(ErrorKind::NotConnected, "the stream has failed"))
            }
            Penstock(handle) => Ok(handle.peer_addr()),
            Tcp(tcp) => tcp.tokio().peer_addr(),
        }
    }

    /// Why the stream failed, unless a call has already said so.
    pub fn take_error(&self) -> io::Result<Option<io::Error>> {
        match &self.carrier {
            Penstock(handle) => Ok(handle.take_error()),
            Tcp(tcp) => tcp.take_error(),
        }
    }

    /// Borrows the two directions separately.
    pub fn split<'a>(&'a mut self) -> (ReadHalf<'a>, WriteHalf<'a>) {
        halves::borrowed(self)
    }

    /// Parts the two directions, so that each can move to its own task.
    pub fn into_split(self) -> (OwnedReadHalf, OwnedWriteHalf) {
        halves::owned(self)
    }
}

/// Readiness, and calls that never wait.
impl TcpStream {
    /// Waits until any of `interest` holds, and says which. It is safe to cancel.
    pub async fn ready(&self, interest: Interest) -> io::Result<Ready> {
        match &self.carrier {
            Penstock(handle) => Ok(handle.ready(interest).await),
            Tcp(tcp) => tcp.tokio().ready(interest).await,
        }
    }

    /// Waits for bytes, the end of the stream or an error. It is safe to cancel.
    pub async fn readable(&self) -> io::Result<()> {
        self.ready(Interest::READABLE).await.map(drop)
    }

    /// Waits for room to write, or an error. It is safe to cancel.
    pub async fn writable(&self) -> io::Result<()> {
        self.ready(Interest::WRITABLE).await.map(drop)
    }

    /// Polls for [`readable`](Self::readable). Only the latest task to poll for reading is woken.
    pub fn poll_read_ready(&self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        match &self.carrier {
            Penstock(handle) => handle.poll_ready(cx, Interest::READABLE).map(|_| Ok(())),
            Tcp(tcp) => tcp.tokio().poll_read_ready(cx),
        }
    }

    /// Polls for [`writable`](Self::writable). Only the latest task to poll for writing is woken.
    pub fn poll_write_ready(&self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        match &self.carrier {
            Penstock(handle) => handle.poll_ready(cx, Interest::WRITABLE).map(|_| Ok(())),
            Tcp(tcp) => tcp.tokio().poll_write_ready(cx),
        }
    }

    /// Waits for bytes and copies them, leaving them unread. It is safe to cancel.
    pub async fn peek(&self, buf: &mut [u8]) -> io::Result<usize> {
        match &self.carrier {
            Penstock(handle) => handle.peek(filling(&mut ReadBuf::new(buf))).await,
            Tcp(tcp) => tcp.tokio().peek(buf).await,
        }
    }

    /// Polls for [`peek`](Self::peek). Only the latest task to poll for reading is woken.
    pub fn poll_peek(
        &self,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<usize>> {
        match &self.carrier {
            Penstock(handle) => handle.poll_peek(cx, &mut filling(buf)),
            Tcp(tcp) => tcp.tokio().poll_peek(cx, buf),
        }
    }

    /// Reads what has arrived, or gives `WouldBlock`. Zero is the end of the stream.
    pub fn try_read(&self, buf: &mut [u8]) -> io::Result<usize> {
        match &self.carrier {
            Penstock(handle) => handle.try_read(buf.len(), &mut filling(&mut ReadBuf::new(buf))),
            Tcp(tcp) => tcp.try_read_buf(&mut &mut *buf),
        }
    }

    /// As [`try_read`](Self::try_read), filling each of `bufs` in turn.
    pub fn try_read_vectored(&self, bufs: &mut [IoSliceMut<'_>]) -> io::Result<usize> {
        let handle = match &self.carrier {
            Penstock(handle) => handle,
            Tcp(tcp) => return tcp.try_read_vectored(bufs),
        };
        let room = bufs.iter().map(|buf| buf.len()).sum();
        let mut later = bufs.iter_mut();
        let mut current: &mut [u8] = &mut [];
        handle.try_read(room, &mut |bytes| {
            let mut taken = 0;
            loop {
                let len = current.len().min(bytes.len() - taken);
                current.put_slice(&bytes[taken..][..len]);
                taken += len;
                match (taken < bytes.len()).then(|| later.next()).flatten() {
                    Some(next) => current = next,
                    None => return taken,
                }
            }
        })
    }

    /// As [`try_read`](Self::try_read), appending to `buf`.
    pub fn try_read_buf<B: BufMut>(&self, buf: &mut B) -> io::Result<usize> {
        let handle = match &self.carrier {
            Penstock(handle) => handle,
            Tcp(tcp) => return tcp.try_read_buf(buf),
        };
        let mut room = buf.chunk_mut().len();
        handle.try_read(room, &mut |bytes| {
            let len = bytes.len().min(room);
            buf.put_slice(&bytes[..len]);
            room -= len;
            len
        })
    }

    /// Writes what there is room for, or gives `WouldBlock`.
    pub fn try_write(&self, buf: &[u8]) -> io::Result<usize> {
        match &self.carrier {
            Penstock(handle) => handle.try_write(&[IoSlice::new(buf)]),
            Tcp(tcp) => tcp.try_write(buf),
        }
    }

    /// As [`try_write`](Self::try_write), taking from each of `bufs` in turn.
    pub fn try_write_vectored(&self, bufs: &[IoSlice<'_>]) -> io::Result<usize> {
        match &self.carrier {
            Penstock(handle) => handle.try_write(bufs),
            Tcp(tcp) => tcp.try_write_vectored(bufs),
        }
    }

    /// Runs `f` if the stream is ready for `interest`, or gives `WouldBlock`. If `f` gives that,
    /// the stream counts as not ready until something next happens to it.
    pub fn try_io<R>(
        &self,
        interest: Interest,
        f: impl FnOnce() -> io::Result<R>,
    ) -> io::Result<R> {
        match &self.carrier {
            Penstock(handle) => handle.try_io(interest, f),
            Tcp(tcp) => tcp.tokio().try_io(interest, f),
        }
    }

    /// Runs `f` whenever the stream is ready for `interest`, until it gives other than `WouldBlock`.
    pub async fn async_io<R>(
        &self,
        interest: Interest,
        mut f: impl FnMut() -> io::Result<R>,
    ) -> io::Result<R> {
        let handle = match &self.carrier {
            Penstock(handle) => handle,
            Tcp(tcp) => return tcp.tokio().async_io(interest, f).await,
        };
        loop {
            handle.ready(interest).await;
            match self.try_io(interest, &mut f) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                result => return result,
            }
        }
    }
}

/// Options.
impl TcpStream {
    /// Whether Nagle's algorithm is off.
    pub fn nodelay(&self) -> io::Result<bool> {
        match &self.carrier {
            Penstock(handle) => Ok(handle.options().nodelay),
            Tcp(tcp) => tcp.tokio().nodelay(),
        }
    }

    /// Turns Nagle's algorithm off, or on again.
    pub fn set_nodelay(&self, nodelay: bool) -> io::Result<()> {
        match &self.carrier {
            Penstock(handle) => handle.change_options(|options| options.nodelay = nodelay),
            Tcp(tcp) => tcp.tokio().set_nodelay(nodelay)?,
        }
        Ok(())
    }

    /// The value last given to [`set_quickack`](Self::set_quickack), and true at first.
    pub fn quickack(&self) -> io::Result<bool> {
        match &self.carrier {
            #[cfg(any(target_os = "android", target_os = "linux"))]
            Tcp(tcp) => tcp.tokio().quickack(),
            _ => Ok(self.quickack.load(Ordering::Relaxed)),
        }
    }

    /// With true, sends now any acknowledgement that is being delayed. As on Linux it does not
    /// last: later ones may be delayed again.
    pub fn set_quickack(&self, quickack: bool) -> io::Result<()> {
        self.quickack.store(quickack, Ordering::Relaxed);
        match &self.carrier {
            Penstock(handle) if quickack => handle.flush_ack(),
            #[cfg(any(target_os = "android", target_os = "linux"))]
            Tcp(tcp) => tcp.tokio().set_quickack(quickack)?,
            _ => {}
        }
        Ok(())
    }

    /// How long a drop waits for delivery, if that was set.
    pub fn linger(&self) -> io::Result<Option<Duration>> {
        match &self.carrier {
            Penstock(handle) => Ok(handle.settings().linger),
            Tcp(tcp) => tcp.tokio().linger(),
        }
    }

    /// Makes a drop block until the peer has everything, for at most `dur` in whole seconds.
    /// Zero acts as [`set_zero_linger`](Self::set_zero_linger).
    #[deprecated = "a lingering drop blocks its thread; use `acknowledged` or `set_zero_linger`"]
    pub fn set_linger(&self, dur: Option<Duration>) -> io::Result<()> {
        match &self.carrier {
            Penstock(handle) => {
                handle.change_settings(|settings| settings.linger = option_values::linger(dur))
            }
            #[expect(deprecated, reason = "so is this")]
            Tcp(tcp) => tcp.tokio().set_linger(dur)?,
        }
        Ok(())
    }

    /// Makes a drop reset the connection, and discard what is not yet delivered.
    pub fn set_zero_linger(&self) -> io::Result<()> {
        match &self.carrier {
            Penstock(handle) => {
                handle.change_settings(|settings| settings.linger = Some(Duration::ZERO))
            }
            Tcp(tcp) => tcp.tokio().set_zero_linger()?,
        }
        Ok(())
    }

    /// The time to live of the stream's IPv4 packets.
    pub fn ttl(&self) -> io::Result<u32> {
        match &self.carrier {
            Penstock(handle) => handle.ttl(),
            Tcp(tcp) => tcp.tokio().ttl(),
        }
    }

    /// Sets the time to live of the stream's IPv4 packets, from 1 to 255.
    pub fn set_ttl(&self, ttl: u32) -> io::Result<()> {
        let checked: Option<u8> = option_values::ttl(ttl)?;
        match &self.carrier {
            Penstock(handle) => handle.change_settings(|settings| settings.ttl = checked),
            Tcp(tcp) => tcp.tokio().set_ttl(ttl)?,
        }
        Ok(())
    }
}

/// Beyond tokio.
impl TcpStream {
    /// What carries the stream. It never changes.
    ///
    /// ```
    /// use penstock::net::{TcpListener, TcpStream};
    /// use penstock::{Config, Transport};
    ///
    /// # #[tokio::main] async fn main() -> std::io::Result<()> {
    /// penstock::set_default_config(Config::new().tcp_fallback(true))?;
    /// let listener = TcpListener::bind("127.0.0.1:0").await?;
    /// let _any_client = tokio::net::TcpStream::connect(listener.local_addr()?).await?;
    /// assert_eq!(listener.accept().await?.0.transport(), Transport::Tcp);
    ///
    /// let any_server = tokio::net::TcpListener::bind("127.0.0.1:0").await?;
    /// assert_eq!(TcpStream::connect(any_server.local_addr()?).await?.transport(), Transport::Tcp);
    /// # Ok(()) }
    /// ```
    pub fn transport(&self) -> Transport {
        match self.carrier {
            Penstock(_) => Transport::Penstock,
            Tcp(_) => Transport::Tcp,
        }
    }

    /// Waits until the peer has acknowledged all that was written, and the shutdown if there was one.
    ///
    /// On Windows, await this before `process::exit`, which there does not wait for unsent bytes.
    ///
    /// Over TCP only Linux tells, and any failure is `ConnectionReset`. Elsewhere this returns at
    /// once, and the kernel delivers the rest even after the process has exited.
    pub async fn acknowledged(&self) -> io::Result<()> {
        match &self.carrier {
            Penstock(handle) => handle.acknowledged().await,
            Tcp(tcp) => tcp.acknowledged().await,
        }
    }

    /// The round-trip time, windows, rate, losses and path MTU.
    ///
    /// Over TCP on Linux they are the kernel's figures, with the segment size as `mtu` and resent
    /// segments as `packets_lost`. Elsewhere there are only the bytes written and read, and the state
    /// as far as this end's calls have shown it. What TCP lacks is zero.
    pub fn stats(&self) -> StreamStats {
        match &self.carrier {
            Penstock(handle) => handle.stats(),
            Tcp(tcp) => tcp.stats(),
        }
    }

    /// Hands over the next bytes in the buffer that they were received into, or `None` at the end
    /// of the stream. Chunks do not follow the peer's writes. It is safe to cancel.
    pub async fn read_chunk(&mut self) -> io::Result<Option<Bytes>> {
        self.read_chunk_shared().await
    }

    /// Writes all of `chunk`, which the send buffer shares instead of copying, bar TCP's. If the call
    /// fails or is cancelled, `chunk` holds what was not written.
    pub async fn write_chunk(&mut self, chunk: &mut Bytes) -> io::Result<()> {
        self.write_chunk_shared(chunk).await
    }

    /// Wraps the stream in the `futures::io` traits.
    ///
    /// The stream does not have them itself, because `read` and `write` would then be ambiguous
    /// in a program that imports both tokio's extension traits and those of `futures`.
    pub fn into_futures_io(self) -> Compat<Self> {
        self.compat()
    }
}

/// The forms that the halves use, which need no exclusive borrow.
impl TcpStream {
    pub(super) async fn read_chunk_shared(&self) -> io::Result<Option<Bytes>> {
        let chunk: Bytes = poll_fn(|cx| self.poll_read_chunk(cx)).await?;
        Ok((!chunk.is_empty()).then_some(chunk))
    }

    /// The chunk is empty at the end of the stream.
    pub(crate) fn poll_read_chunk(&self, cx: &mut Context<'_>) -> Poll<io::Result<Bytes>> {
        match &self.carrier {
            Penstock(handle) => handle.poll_read_bytes(cx),
            Tcp(tcp) => tcp.poll_read_bytes(cx),
        }
    }

    /// Whether a copy of its first flight may have opened another connection.
    #[cfg(feature = "rustls-0_23")]
    pub(crate) fn is_in_doubt(&self) -> bool {
        matches!(&self.carrier, Penstock(handle) if handle.is_in_doubt())
    }

    pub(super) async fn write_chunk_shared(&self, chunk: &mut Bytes) -> io::Result<()> {
        while !chunk.is_empty() {
            poll_fn(|cx| match &self.carrier {
                Penstock(handle) => handle.poll_write_bytes(cx, chunk),
                Tcp(tcp) => tcp.poll_write_bytes(cx, chunk),
            })
            .await?;
        }
        Ok(())
    }

    fn poll_read_shared(
        &self,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        match &self.carrier {
            Penstock(handle) => {
                handle.poll_read(cx, buf.remaining(), &mut filling(buf)).map_ok(drop)
            }
            Tcp(tcp) => tcp.poll_read(cx, buf).map_ok(drop),
        }
    }

    pub(crate) fn poll_write_vectored_shared(
        &self,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        match &self.carrier {
            Penstock(handle) => handle.poll_write(cx, bufs, true),
            Tcp(tcp) => tcp.poll_write_vectored(cx, bufs),
        }
    }

    pub(crate) fn shutdown_shared(&self) -> io::Result<()> {
        match &self.carrier {
            Penstock(handle) => handle.shutdown(),
            Tcp(tcp) => tcp.shutdown()?,
        }
        Ok(())
    }
}

fn filling(buf: &mut ReadBuf<'_>) -> impl FnMut(&[u8]) -> usize {
    |bytes| {
        let len = bytes.len().min(buf.remaining());
        buf.put_slice(&bytes[..len]);
        len
    }
}

macro_rules! async_read {
    ($($reader:ty),*) => {$(
        impl AsyncRead for $reader {
            fn poll_read(
                self: Pin<&mut Self>,
                cx: &mut Context<'_>,
                buf: &mut ReadBuf<'_>,
            ) -> Poll<io::Result<()>> {
                self.get_mut().as_ref().poll_read_shared(cx, buf)
            }
        }
    )*};
}

macro_rules! async_write {
    ($($writer:ty),*) => {$(
        impl AsyncWrite for $writer {
            fn poll_write(
                self: Pin<&mut Self>,
                cx: &mut Context<'_>,
                buf: &[u8],
            ) -> Poll<io::Result<usize>> {
                match &self.get_mut().as_ref().carrier {
                    Penstock(handle) => handle.poll_write(cx, &[IoSlice::new(buf)], false),
                    Tcp(tcp) => tcp.poll_write(cx, buf),
                }
            }

            fn poll_write_vectored(
                self: Pin<&mut Self>,
                cx: &mut Context<'_>,
                bufs: &[IoSlice<'_>],
            ) -> Poll<io::Result<usize>> {
                self.get_mut().as_ref().poll_write_vectored_shared(cx, bufs)
            }

            fn is_write_vectored(&self) -> bool {
                true
            }

            fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
                if let Penstock(handle) = &self.get_mut().as_ref().carrier {
                    handle.flush();
                }
                Poll::Ready(Ok(()))
            }

            fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
                Poll::Ready(self.get_mut().as_ref().shutdown_shared())
            }
        }
    )*};
}

async_read!(TcpStream, ReadHalf<'_>, OwnedReadHalf);
async_write!(TcpStream, WriteHalf<'_>, OwnedWriteHalf);

impl AsRef<Self> for TcpStream {
    fn as_ref(&self) -> &Self {
        self
    }
}

impl fmt::Debug for TcpStream {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.carrier {
            Penstock(handle) => f
                .debug_struct("TcpStream")
                .field("addr", &handle.local_addr())
                .field("peer", &handle.peer_addr())
                .finish(),
            Tcp(tcp) => tcp.tokio().fmt(f),
        }
    }
}
