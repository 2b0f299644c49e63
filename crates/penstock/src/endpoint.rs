//! One UDP port for many streams and for datagrams.

use std::fmt;
use std::io;
use std::net::SocketAddr;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::task::{Context, Poll};

use futures::Stream;
use penstock_proto::{Dial, Settings};

use crate::dialler::Dialler;
use crate::driver::Host;
use crate::fallback::Ports;
use crate::net::{
    Acceptor, TcpStream, ToSocketAddrs, UdpSocket, connect, incoming, try_each_address,
};
use crate::network::Open;
use crate::transport::Carrier;
use crate::{Config, EndpointStats, Observed};

/// One UDP port that accepts streams, opens them, and carries datagrams.
///
/// Its streams share a socket, so they are cheaper to open than those of
/// [`TcpStream::connect`], and they outlive it.
///
/// ```
/// use penstock::Endpoint;
/// use tokio::io::{AsyncReadExt, AsyncWriteExt};
///
/// # #[tokio::main] async fn main() -> std::io::Result<()> {
/// let (server, client) = (Endpoint::bind("127.0.0.1:0").await?, Endpoint::bind("127.0.0.1:0").await?);
/// for _ in 0..2 {
///     // The second time round, the request leaves at once.
///     let mut stream = client.connect_early(server.local_addr()?).await?;
///     stream.write_u8(20).await?;
///
///     let (mut accepted, _) = server.accept().await?;
///     let question = accepted.read_u8().await?;
///     accepted.write_u8(question + 1).await?;
///     assert_eq!(stream.read_u8().await?, 21);
/// }
/// assert_eq!(server.stats().early_accepted, 1);
/// # Ok(()) }
/// ```
pub struct Endpoint(pub(crate) Acceptor);

impl UnwindSafe for Endpoint {}
impl RefUnwindSafe for Endpoint {}

impl Endpoint {
    /// Binds to the first of `addr`'s addresses that is free, and listens.
    pub async fn bind<A: ToSocketAddrs>(addr: A) -> io::Result<Self> {
        Self::bind_checked(addr, Host::current().settings()).await
    }

    /// As [`bind`](Self::bind), with `config`. A value out of range is an `InvalidInput` error.
    pub async fn bind_with<A: ToSocketAddrs>(addr: A, config: Config) -> io::Result<Self> {
        Self::bind_checked(addr, config.validate()?).await
    }

    async fn bind_checked<A: ToSocketAddrs>(addr: A, settings: Settings) -> io::Result<Self> {
        let bind =
            |local| std::future::ready(Ports::bind(&Host::current(), &Open::at(local), &settings));
        Acceptor::listen(try_each_address(addr, bind).await?, None).map(Self)
    }

    /// The address that the endpoint is bound to.
    pub fn local_addr(&self) -> io::Result<SocketAddr> {
        Ok(self.0.binding().local_addr())
    }

    /// Opens a stream, and returns once the server has answered. Addresses and transports are tried as
    /// by [`TcpStream::connect`].
    ///
    /// With [`Config::tcp_fallback`], a stream may get a port of its own, if this one seems blocked.
    pub async fn connect<A: ToSocketAddrs>(&self, addr: A) -> io::Result<TcpStream> {
        connect(Dialler::for_endpoint(self.0.binding(), Dial::Handshake), addr).await
    }

    /// Opens a stream at once if this endpoint has met the server, and otherwise as
    /// [`connect`](Self::connect) does.
    ///
    /// What is written leaves in the first flight, and the server's application gets it at most
    /// once. If the server can no longer prove the request new, a handshake takes over unseen. If
    /// the attempt fails, or the server cannot tell whether it has had the request, the stream's
    /// calls give an error for which [`is_maybe_delivered`](crate::is_maybe_delivered) is true.
    /// That happens once after the address has passed to a server on another host or, off Linux,
    /// in another process.
    ///
    /// A stream that opens at once cannot fall back to TCP, since its bytes have left. If UDP has
    /// been blocked since the last one, it fails, and the next falls back.
    ///
    /// On the BSDs, the promise needs a clock that runs on if the client is suspended mid-attempt.
    pub async fn connect_early<A: ToSocketAddrs>(&self, addr: A) -> io::Result<TcpStream> {
        connect(Dialler::for_endpoint(self.0.binding(), Dial::Early), addr).await
    }

    /// Opens one stream with a peer that calls this too, with this endpoint's address.
    ///
    /// Each side repeats its request until they meet or the connect timeout passes, which opens a
    /// way through NATs. A name's addresses are tried in turn, since in a race each side could pick
    /// another winner, and there is no fallback to TCP.
    pub async fn rendezvous<A: ToSocketAddrs>(&self, addr: A) -> io::Result<TcpStream> {
        let meet = |remote| self.0.binding().connect(remote, Dial::Rendezvous, None);
        try_each_address(addr, meet).await.map(Carrier::Penstock).map(TcpStream::new)
    }

    /// Waits for a stream that a peer has opened. It is safe to cancel.
    pub async fn accept(&self) -> io::Result<(TcpStream, SocketAddr)> {
        self.0.accept().await
    }

    /// Polls for a stream that a peer has opened. Only the latest caller is woken.
    pub fn poll_accept(&self, cx: &mut Context<'_>) -> Poll<io::Result<(TcpStream, SocketAddr)>> {
        self.0.poll_accept(cx)
    }

    /// The streams that peers open. After [`stop_listening`](Self::stop_listening), or if the
    /// socket fails, it gives one error and ends.
    pub fn incoming(&self) -> impl Stream<Item = io::Result<TcpStream>> + Send + Unpin {
        incoming(&self.0)
    }

    /// As [`incoming`](Self::incoming), but it owns the endpoint.
    pub fn into_incoming(self) -> impl Stream<Item = io::Result<TcpStream>> + Send + Unpin {
        incoming(self.0)
    }

    /// The socket for datagrams on this port. While it lives, a second call gives `AddrInUse`.
    ///
    /// They are plain UDP, unless one could be mistaken for a stream's packet: that is wrapped, and
    /// only another endpoint unwraps it. Datagrams are dropped while there is no such socket.
    /// The mistakable ones start with `0B F7 50` or end in a valid checksum, as random bytes do once in
    /// about 17 million. A plain UDP peer sees their 25-byte wrapper, and its own are taken for packets.
    ///
    /// It differs from a socket of its own in these ways:
    ///
    /// - Its queue holds [`Config::datagram_queue`], so an unread flood takes no buffer from streams.
    /// - `connect` only chooses the peer: a wildcard `local_addr` stays one.
    /// - TTL, TOS and traffic class are for datagrams only; broadcast, multicast and the device are for
    ///   the whole port.
    /// - Its descriptor is the endpoint's, and must not be read.
    /// - Batches are offloaded only for datagrams of up to 1,200 bytes.
    ///
    /// ```
    /// # #[tokio::main] async fn main() -> std::io::Result<()> {
    /// let endpoint = penstock::Endpoint::bind("127.0.0.1:0").await?;
    /// let socket = endpoint.udp_socket()?;
    /// std::net::UdpSocket::bind("127.0.0.1:0")?.send_to(b"ping", endpoint.local_addr()?)?;
    /// assert_eq!(socket.recv_bytes().await?.0, "ping");
    /// # Ok(()) }
    /// ```
    pub fn udp_socket(&self) -> io::Result<UdpSocket> {
        self.0.binding().datagrams(true).map(UdpSocket::driven)
    }

    /// Refuses streams from now on, and resets those that wait for [`accept`](Self::accept), which
    /// then fails. An endpoint that only dials should call this, or strangers can fill its backlog.
    pub fn stop_listening(&self) {
        self.0.stop_listening();
    }

    /// Gauges, and counts of what was dropped and why.
    pub fn stats(&self) -> EndpointStats {
        self.0.stats()
    }

    /// Shows every datagram that is sent or received from now on to `observer`, in place of any
    /// earlier one. Its calls come one at a time and hold up the endpoint, so it must not use the endpoint or its streams.
    pub fn observe(&self, observer: impl FnMut(Observed<'_>) + Send + 'static) {
        self.0.binding().observe(Box::new(observer));
    }

    /// Stops listening, and waits until every stream and the datagram socket have been dropped and
    /// no peer needs anything more. The port is then free. Streams over TCP are the kernel's, and are
    /// not waited for.
    pub async fn close(self) {
        let binding = self.0.into_binding();
        binding.close().await;
    }
}

impl fmt::Debug for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Endpoint").field("addr", &self.0.binding().local_addr()).finish()
    }
}
