//! A connection of either transport, which ends in a reset unless it is told otherwise.

use std::io::{self, ErrorKind};
use std::time::Duration;

use penstock::net as ours;
use socket2::SockRef;
use tokio::io::Interest;
use tokio::net as kernel;
use tokio_util::either::Either;

use crate::key::Sealed;

const CHUNK: usize = 64 << 10;

/// The kinds of socket have the same methods, but no trait in common.
macro_rules! on_socket {
    ($value:expr, $socket:ident => $action:expr) => {
        match $value {
            Stream::Tcp($socket) => $action,
            Stream::Penstock($socket) => $action,
            Stream::Sealed(sealed) => {
                let $socket: &ours::TcpStream = sealed.socket();
                $action
            }
        }
    };
}

pub enum Stream {
    Tcp(kernel::TcpStream),
    Penstock(ours::TcpStream),
    Sealed(Sealed),
}

pub type Writer<'a> =
    Either<kernel::tcp::WriteHalf<'a>, Either<ours::tcp::WriteHalf<'a>, &'a Sealed>>;

/// All of a stream but its writing.
pub enum Reader<'a> {
    Tcp(kernel::tcp::ReadHalf<'a>),
    Penstock(ours::tcp::ReadHalf<'a>),
    Sealed(&'a Sealed),
}

impl Stream {
    pub fn tcp(stream: kernel::TcpStream) -> io::Result<Self> {
        // Otherwise a peer that vanishes would hold its connection, and the far one, for ever.
        SockRef::from(&stream).set_keepalive(true)?;
        Self::Tcp(stream).armed()
    }

    pub fn penstock(stream: ours::TcpStream) -> io::Result<Self> {
        Self::Penstock(stream).armed()
    }

    pub fn sealed(stream: Sealed) -> io::Result<Self> {
        Self::Sealed(stream).armed()
    }

    /// The reset is armed from the start, since the kernel would end the connections of a killed
    /// process cleanly.
    fn armed(self) -> io::Result<Self> {
        on_socket!(&self, it => it.set_zero_linger().and_then(|()| it.set_nodelay(true)))?;
        Ok(self)
    }

    pub fn split(&mut self) -> (Reader<'_>, Writer<'_>) {
        match self {
            Self::Tcp(stream) => {
                let (reader, writer) = stream.split();
                (Reader::Tcp(reader), Either::Left(writer))
            }
            Self::Penstock(stream) => {
                let (reader, writer) = stream.split();
                (Reader::Penstock(reader), Either::Right(Either::Left(writer)))
            }
            Self::Sealed(stream) => (Reader::Sealed(stream), Either::Right(Either::Right(stream))),
        }
    }

    /// Closes with no reset, so that what is still queued is delivered.
    pub fn close(self) {
        let no_linger: Option<Duration> = None;
        // This fails only where the connection has already gone.
        #[allow(deprecated, reason = "only a linger above zero blocks")]
        let _ = on_socket!(&self, it => it.set_linger(no_linger));
    }
}

macro_rules! on_either {
    ($value:expr, $inner:ident => $action:expr) => {
        match $value {
            Either::Left($inner) => $action,
            Either::Right($inner) => $action,
        }
    };
}

impl Reader<'_> {
    fn socket(&self) -> Either<&kernel::TcpStream, &ours::TcpStream> {
        match self {
            Self::Tcp(reader) => Either::Left(reader.as_ref()),
            Self::Penstock(reader) => Either::Right(reader.as_ref()),
            Self::Sealed(sealed) => Either::Right(sealed.socket()),
        }
    }

    pub fn is_plain_penstock(&self) -> bool {
        matches!(self, Self::Penstock(_))
    }

    /// The next bytes, or none at the end. An idle connection holds no buffer.
    pub async fn read(&self) -> io::Result<Vec<u8>> {
        if let Self::Sealed(sealed) = self {
            return sealed.read(CHUNK).await;
        }
        loop {
            on_either!(self.socket(), it => it.readable().await)?;
            let mut chunk: Vec<u8> = Vec::with_capacity(CHUNK);
            match on_either!(self.socket(), it => it.try_read_buf(&mut chunk)) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                result => return result.map(|_| chunk),
            }
        }
    }

    /// Waits for a failure that no read or write is there to meet.
    pub async fn failure(&self) -> io::Error {
        let taken: io::Result<Option<io::Error>> = on_either!(self.socket(), it => {
            it.ready(Interest::ERROR).await.and_then(|_| it.take_error())
        });
        match taken {
            Ok(Some(error)) | Err(error) => error,
            // A read or a write took it, and reports it.
            Ok(None) => std::future::pending().await,
        }
    }

    /// Waits until the peer has what was written. The kernel does not tell.
    pub async fn acknowledged(&self) -> io::Result<()> {
        match self.socket() {
            Either::Left(_) => Ok(()),
            Either::Right(socket) => socket.acknowledged().await,
        }
    }
}
