//! An encrypted stream that one task reads, writes and watches at once.

use std::cell::RefCell;
use std::future::poll_fn;
use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use penstock::net::TcpStream;
use penstock::tls::TlsStream;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

pub struct Sealed {
    tls: RefCell<TlsStream>,
    socket: Arc<TcpStream>,
}

impl Sealed {
    pub(super) fn new(tls: TlsStream) -> Self {
        Self { socket: tls.shared_socket(), tls: tls.into() }
    }

    /// For all but reading and writing.
    pub fn socket(&self) -> &TcpStream {
        &self.socket
    }

    /// Up to `most` bytes, or none at the end. No buffer is held while it waits.
    pub async fn read(&self, most: usize) -> io::Result<Vec<u8>> {
        poll_fn(|cx| {
            let mut room: Vec<u8> = Vec::with_capacity(most);
            let mut buffer = ReadBuf::uninit(room.spare_capacity_mut());
            let read = Pin::new(&mut *self.tls.borrow_mut()).poll_read(cx, &mut buffer);
            read.map_ok(|()| buffer.filled().to_vec())
        })
        .await
    }
}

impl AsyncWrite for &Sealed {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut *self.tls.borrow_mut()).poll_write(cx, bytes)
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut *self.tls.borrow_mut()).poll_flush(cx)
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut *self.tls.borrow_mut()).poll_shutdown(cx)
    }
}
