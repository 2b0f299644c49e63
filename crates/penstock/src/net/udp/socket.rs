//! Datagrams, on a socket of their own or on an endpoint's port.

use std::fmt;
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
#[cfg(unix)]
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, RawFd};
#[cfg(windows)]
use std::os::windows::io::{AsRawSocket, AsSocket, BorrowedSocket, RawSocket};
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::task::{Context, Poll};

use bytes::{BufMut, Bytes};
use smallvec::SmallVec;
use tokio::io::{Interest, ReadBuf, Ready};

use super::backend::{Backend, DATA_OR_ERROR};
use super::kernel::KernelSocket;
use crate::driver::Host;
use crate::driver::{Binding, DatagramHandle};
use crate::net::{ToSocketAddrs, lookup_host, try_each_address};
use crate::os::datagrams::{self, Addressed};

/// The most datagrams in one system call, so that a long batch lets other tasks run.
const DATAGRAMS_A_CALL: usize = 256;

/// Sends and receives datagrams. They keep their boundaries, and may be lost or reordered.
///
/// One from [`bind`](Self::bind) is plain UDP. One from
/// [`Endpoint::udp_socket`](crate::Endpoint::udp_socket) shares its port with streams.
///
/// ```
/// use penstock::net::UdpSocket;
///
/// # #[tokio::main] async fn main() -> std::io::Result<()> {
/// let (a, b) = (UdpSocket::bind("127.0.0.1:0").await?, UdpSocket::bind("127.0.0.1:0").await?);
/// a.send_to(b"ping", b.local_addr()?).await?;
///
/// let mut buf = [0; 16];
/// let (len, from) = b.recv_from(&mut buf).await?;
/// assert_eq!((&buf[..len], from), (&b"ping"[..], a.local_addr()?));
/// # Ok(()) }
/// ```
pub struct UdpSocket(pub(super) Backend);

impl UnwindSafe for UdpSocket {}
impl RefUnwindSafe for UdpSocket {}

impl UdpSocket {
    pub(crate) fn driven(handle: DatagramHandle) -> Self {
        Self(Backend::Driven(handle))
    }

    fn on_kernel(socket: tokio::net::UdpSocket) -> Self {
        Self(Backend::Kernel(KernelSocket::new(socket, Host::current().settings().offload)))
    }

    /// Binds to the first of `addr`'s addresses that is free.
    pub async fn bind<A: ToSocketAddrs>(addr: A) -> io::Result<UdpSocket> {
        try_each_address(addr, |local| async move {
            let host = Host::current();
            if host.network().is_kernel() {
                return tokio::net::UdpSocket::bind(local).await.map(Self::on_kernel);
            }
            Binding::for_datagrams(host, local).map(Self::driven)
        })
        .await
    }

    /// Takes over a socket that is already non-blocking.
    ///
    /// # Panics
    /// Outside a tokio runtime that has I/O enabled.
    #[track_caller]
    pub fn from_std(socket: std::net::UdpSocket) -> io::Result<UdpSocket> {
        Host::current().network().on_real_socket();
        tokio::net::UdpSocket::from_std(socket).map(Self::on_kernel)
    }

    /// Gives up the socket, still non-blocking. After [`recv_batch`](Self::recv_batch), unread
    /// datagrams are discarded. An endpoint's or a simulated socket gives `Unsupported`.
    pub fn into_std(self) -> io::Result<std::net::UdpSocket> {
        match self.0 {
            Backend::Kernel(kernel) => kernel.into_std(),
            Backend::Driven(_) => Err(io::Error::new(
                ErrorKind::Unsupported,
                "an endpoint's or a simulated socket cannot become a std socket",
            )),
        }
    }

    /// The address that the socket is bound to.
    pub fn local_addr(&self) -> io::Result<SocketAddr> {
        match &self.0 {
            Backend::Kernel(kernel) => kernel.tokio().local_addr(),
            Backend::Driven(handle) => Ok(handle.local_addr()),
        }
    }

    /// The address given to [`connect`](Self::connect), or `NotConnected`.
    pub fn peer_addr(&self) -> io::Result<SocketAddr> {
        match &self.0 {
            Backend::Kernel(kernel) => kernel.tokio().peer_addr(),
            Backend::Driven(handle) => handle.peer_addr(),
        }
    }

    /// Makes `addr` the destination of [`send`](Self::send), and the only sender that is heard.
    /// A closed port there then fails a later call with `ConnectionRefused`.
    pub async fn connect<A: ToSocketAddrs>(&self, addr: A) -> io::Result<()> {
        try_each_address(addr, |peer| async move {
            match &self.0 {
                Backend::Kernel(kernel) => kernel.tokio().connect(peer).await,
                Backend::Driven(handle) => handle.connect(peer),
            }
        })
        .await
    }

    /// Takes the error that the next call would have given.
    pub fn take_error(&self) -> io::Result<Option<io::Error>> {
        match &self.0 {
            Backend::Kernel(kernel) => kernel.tokio().take_error(),
            Backend::Driven(handle) => Ok(handle.take_error()),
        }
    }
}

/// Readiness. It can be false: a call that follows may still give `WouldBlock`.
impl UdpSocket {
    /// Waits until any of `interest` holds, and says which. It is safe to cancel.
    pub async fn ready(&self, interest: Interest) -> io::Result<Ready> {
        self.0.ready(interest).await
    }

    /// Waits for a datagram. It is safe to cancel.
    pub async fn readable(&self) -> io::Result<()> {
        self.ready(Interest::READABLE).await.map(drop)
    }

    /// Waits for room to send. It is safe to cancel.
    pub async fn writable(&self) -> io::Result<()> {
        self.ready(Interest::WRITABLE).await.map(drop)
    }

    /// Polls for [`readable`](Self::readable). Only the latest task to poll for receiving is woken.
    pub fn poll_recv_ready(&self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.0.poll_ready(cx, Interest::READABLE)
    }

    /// Polls for [`writable`](Self::writable). Only the latest task to poll for sending is woken.
    pub fn poll_send_ready(&self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.0.poll_ready(cx, Interest::WRITABLE)
    }

    /// Runs `f` if the socket is ready for `interest`, or gives `WouldBlock`. If `f` gives that,
    /// the readiness is cleared.
    pub fn try_io<R>(
        &self,
        interest: Interest,
        f: impl FnOnce() -> io::Result<R>,
    ) -> io::Result<R> {
        match &self.0 {
            Backend::Kernel(kernel) => kernel.tokio().try_io(interest, f),
            Backend::Driven(handle) => handle.try_io(interest, f),
        }
    }

    /// Runs `f` whenever the socket is ready for `interest`, until it gives other than `WouldBlock`.
    pub async fn async_io<R>(
        &self,
        interest: Interest,
        mut f: impl FnMut() -> io::Result<R>,
    ) -> io::Result<R> {
        match &self.0 {
            Backend::Kernel(kernel) => kernel.tokio().async_io(interest, f).await,
            Backend::Driven(handle) => {
                self.0.retry(interest, || handle.try_io(interest, &mut f)).await
            }
        }
    }
}

/// Sending. A datagram leaves whole or not at all, so each future is safe to cancel.
impl UdpSocket {
    /// Sends to the connected peer.
    pub async fn send(&self, buf: &[u8]) -> io::Result<usize> {
        self.0.retry(Interest::WRITABLE, || self.try_send(buf)).await
    }

    /// Polls for [`send`](Self::send).
    pub fn poll_send(&self, cx: &mut Context<'_>, buf: &[u8]) -> Poll<io::Result<usize>> {
        self.0.poll_retry(cx, Interest::WRITABLE, || self.try_send(buf))
    }

    /// As [`send`](Self::send), but gives `WouldBlock` instead of waiting.
    pub fn try_send(&self, buf: &[u8]) -> io::Result<usize> {
        self.0.try_send(Addressed { bytes: buf, to: None })
    }

    /// Sends to the first of `addr`'s addresses.
    pub async fn send_to<A: ToSocketAddrs>(&self, buf: &[u8], addr: A) -> io::Result<usize> {
        let target = lookup_host(addr).await?.next().ok_or_else(|| {
            io::Error::new(ErrorKind::InvalidInput, "the name resolved to no address")
        })?;
        self.0.retry(Interest::WRITABLE, || self.try_send_to(buf, target)).await
    }

    /// Polls for [`send_to`](Self::send_to).
    pub fn poll_send_to(
        &self,
        cx: &mut Context<'_>,
        buf: &[u8],
        target: SocketAddr,
    ) -> Poll<io::Result<usize>> {
        self.0.poll_retry(cx, Interest::WRITABLE, || self.try_send_to(buf, target))
    }

    /// As [`send_to`](Self::send_to), but gives `WouldBlock` instead of waiting.
    pub fn try_send_to(&self, buf: &[u8], target: SocketAddr) -> io::Result<usize> {
        self.0.try_send(Addressed { bytes: buf, to: Some(target) })
    }
}

/// Receiving. What does not fit in the buffer is discarded. Each future is safe to cancel.
impl UdpSocket {
    /// Waits for a datagram, and returns its length.
    pub async fn recv(&self, buf: &mut [u8]) -> io::Result<usize> {
        Ok(self.recv_from(buf).await?.0)
    }

    /// Waits for a datagram, and returns its length and sender.
    pub async fn recv_from(&self, mut buf: &mut [u8]) -> io::Result<(usize, SocketAddr)> {
        self.recv_buf_from(&mut buf).await
    }

    /// As [`recv`](Self::recv), appending to `buf`.
    pub async fn recv_buf<B: BufMut>(&self, buf: &mut B) -> io::Result<usize> {
        Ok(self.recv_buf_from(buf).await?.0)
    }

    /// As [`recv_from`](Self::recv_from), appending to `buf`.
    pub async fn recv_buf_from<B: BufMut>(&self, buf: &mut B) -> io::Result<(usize, SocketAddr)> {
        self.0.retry(DATA_OR_ERROR, || self.0.try_receive(DATA_OR_ERROR, buf, false)).await
    }

    /// Polls for [`recv`](Self::recv).
    pub fn poll_recv(&self, cx: &mut Context<'_>, buf: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        self.poll_recv_from(cx, buf).map_ok(drop)
    }

    /// Polls for [`recv_from`](Self::recv_from).
    pub fn poll_recv_from(
        &self,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<SocketAddr>> {
        self.0.poll_retry(cx, Interest::READABLE, || Ok(self.try_recv_buf_from(buf)?.1))
    }

    /// As [`recv`](Self::recv), but gives `WouldBlock` instead of waiting.
    pub fn try_recv(&self, buf: &mut [u8]) -> io::Result<usize> {
        Ok(self.try_recv_from(buf)?.0)
    }

    /// As [`recv_from`](Self::recv_from), but gives `WouldBlock` instead of waiting.
    pub fn try_recv_from(&self, mut buf: &mut [u8]) -> io::Result<(usize, SocketAddr)> {
        self.try_recv_buf_from(&mut buf)
    }

    /// As [`try_recv`](Self::try_recv), appending to `buf`.
    pub fn try_recv_buf<B: BufMut>(&self, buf: &mut B) -> io::Result<usize> {
        Ok(self.try_recv_buf_from(buf)?.0)
    }

    /// As [`try_recv_from`](Self::try_recv_from), appending to `buf`.
    pub fn try_recv_buf_from<B: BufMut>(&self, buf: &mut B) -> io::Result<(usize, SocketAddr)> {
        self.0.try_receive(Interest::READABLE, buf, false)
    }
}

/// Peeking, which leaves the datagram for the next receive.
impl UdpSocket {
    /// Waits for a datagram, and returns the length that was copied.
    pub async fn peek(&self, buf: &mut [u8]) -> io::Result<usize> {
        Ok(self.peek_from(buf).await?.0)
    }

    /// As [`peek`](Self::peek), with the sender.
    pub async fn peek_from(&self, mut buf: &mut [u8]) -> io::Result<(usize, SocketAddr)> {
        self.0.retry(DATA_OR_ERROR, || self.0.try_receive(DATA_OR_ERROR, &mut buf, true)).await
    }

    /// Waits for a datagram, and returns its sender.
    pub async fn peek_sender(&self) -> io::Result<SocketAddr> {
        Ok(self.peek_from(&mut []).await?.1)
    }

    /// Polls for [`peek`](Self::peek).
    pub fn poll_peek(&self, cx: &mut Context<'_>, buf: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        self.poll_peek_from(cx, buf).map_ok(drop)
    }

    /// Polls for [`peek_from`](Self::peek_from).
    pub fn poll_peek_from(
        &self,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<SocketAddr>> {
        self.0.poll_retry(cx, Interest::READABLE, || {
            Ok(self.0.try_receive(Interest::READABLE, buf, true)?.1)
        })
    }

    /// Polls for [`peek_sender`](Self::peek_sender).
    pub fn poll_peek_sender(&self, cx: &mut Context<'_>) -> Poll<io::Result<SocketAddr>> {
        self.poll_peek_from(cx, &mut ReadBuf::new(&mut []))
    }

    /// As [`peek`](Self::peek), but gives `WouldBlock` instead of waiting.
    pub fn try_peek(&self, buf: &mut [u8]) -> io::Result<usize> {
        Ok(self.try_peek_from(buf)?.0)
    }

    /// As [`peek_from`](Self::peek_from), but gives `WouldBlock` instead of waiting.
    pub fn try_peek_from(&self, mut buf: &mut [u8]) -> io::Result<(usize, SocketAddr)> {
        self.0.try_receive(Interest::READABLE, &mut buf, true)
    }

    /// As [`peek_sender`](Self::peek_sender), but gives `WouldBlock` instead of waiting.
    pub fn try_peek_sender(&self) -> io::Result<SocketAddr> {
        Ok(self.try_peek_from(&mut [])?.1)
    }
}

/// Beyond tokio.
impl UdpSocket {
    /// Waits for a datagram, and returns all of it with its sender. It is safe to cancel.
    pub async fn recv_bytes(&self) -> io::Result<(Bytes, SocketAddr)> {
        self.0.retry(DATA_OR_ERROR, || self.0.try_receive_bytes(DATA_OR_ERROR)).await
    }

    /// Waits for a datagram, appends up to `limit` of them to `batch` with their senders, and
    /// returns how many. A `limit` of zero returns at once. It is safe to cancel.
    ///
    /// Datagrams that arrived together share an allocation of up to 64 KiB. On Linux the first
    /// call turns on receive offload, after which the socket must not be read by its descriptor.
    ///
    /// ```
    /// use penstock::net::UdpSocket;
    ///
    /// # #[tokio::main] async fn main() -> std::io::Result<()> {
    /// let (a, b) = (UdpSocket::bind("127.0.0.1:0").await?, UdpSocket::bind("127.0.0.1:0").await?);
    /// a.connect(b.local_addr()?).await?;
    /// assert_eq!(a.send_batch(&["one", "two", "three"]).await?, 3);
    ///
    /// let mut batch = Vec::new();
    /// while batch.len() < 3 {
    ///     b.recv_batch(&mut batch, 64).await?;
    /// }
    /// assert_eq!(batch[2].0, "three");
    /// # Ok(()) }
    /// ```
    pub async fn recv_batch(
        &self,
        batch: &mut Vec<(Bytes, SocketAddr)>,
        limit: usize,
    ) -> io::Result<usize> {
        if limit == 0 {
            return Ok(0);
        }
        self.0.retry(DATA_OR_ERROR, || self.0.try_receive_batch(batch, limit)).await
    }

    /// Sends each of `datagrams` to the connected peer, in few system calls. Runs of equal size
    /// are the fastest.
    ///
    /// Returns how many were sent. That is all of them unless one failed; the failure is an error
    /// only if it was the first, so call again with the rest to learn why. If the call is
    /// cancelled, some may have been sent.
    pub async fn send_batch<D: AsRef<[u8]>>(&self, datagrams: &[D]) -> io::Result<usize> {
        self.send_each(datagrams, |bytes| Addressed { bytes: bytes.as_ref(), to: None }).await
    }

    /// As [`send_batch`](Self::send_batch), with an address for each datagram.
    pub async fn send_batch_to<D: AsRef<[u8]>>(
        &self,
        datagrams: &[(D, SocketAddr)],
    ) -> io::Result<usize> {
        self.send_each(datagrams, |(bytes, to)| Addressed { bytes: bytes.as_ref(), to: Some(*to) })
            .await
    }

    async fn send_each<T>(
        &self,
        items: &[T],
        address: fn(&T) -> Addressed<'_>,
    ) -> io::Result<usize> {
        let mut sent = 0;
        while sent < items.len() {
            let attempt = || {
                let next: SmallVec<[_; 64]> =
                    items[sent..].iter().take(DATAGRAMS_A_CALL).map(address).collect();
                self.0.try_send_batch(&next)
            };
            match self.0.retry(Interest::WRITABLE, attempt).await {
                Ok(count) => sent += count,
                Err(_) if sent > 0 => break,
                Err(error) => return Err(error),
            }
        }
        Ok(sent)
    }

    /// How many datagrams were dropped because the receive queue was full.
    ///
    /// For a socket of its own this is the kernel's count, which only Linux keeps, and in which a
    /// run joined by receive offload may be one.
    pub fn dropped(&self) -> io::Result<u64> {
        match &self.0 {
            Backend::Kernel(_) => datagrams::dropped(&*self.0.os()?),
            Backend::Driven(handle) => Ok(handle.dropped()),
        }
    }
}

impl TryFrom<std::net::UdpSocket> for UdpSocket {
    type Error = io::Error;

    fn try_from(socket: std::net::UdpSocket) -> io::Result<Self> {
        Self::from_std(socket)
    }
}

/// # Panics
/// On a simulated host, where there is no descriptor.
#[cfg(unix)]
impl AsFd for UdpSocket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        match &self.0 {
            Backend::Kernel(kernel) => kernel.tokio().as_fd(),
            Backend::Driven(handle) => {
                handle.os().expect("a simulated socket has no descriptor").as_fd()
            }
        }
    }
}

/// # Panics
/// On a simulated host, where there is no descriptor.
#[cfg(unix)]
impl AsRawFd for UdpSocket {
    fn as_raw_fd(&self) -> RawFd {
        self.as_fd().as_raw_fd()
    }
}

/// # Panics
/// On a simulated host, where there is no handle.
#[cfg(windows)]
impl AsSocket for UdpSocket {
    fn as_socket(&self) -> BorrowedSocket<'_> {
        match &self.0 {
            Backend::Kernel(kernel) => kernel.tokio().as_socket(),
            Backend::Driven(handle) => {
                handle.os().expect("a simulated socket has no handle").as_socket()
            }
        }
    }
}

/// # Panics
/// On a simulated host, where there is no handle.
#[cfg(windows)]
impl AsRawSocket for UdpSocket {
    fn as_raw_socket(&self) -> RawSocket {
        self.as_socket().as_raw_socket()
    }
}

impl fmt::Debug for UdpSocket {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut fields = f.debug_struct("UdpSocket");
        if let Ok(addr) = self.local_addr() {
            fields.field("addr", &addr);
        }
        fields.finish()
    }
}
