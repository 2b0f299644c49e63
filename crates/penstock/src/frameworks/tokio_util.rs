//! For servers that are generic over tokio-util's `Listener`.

use std::io;
use std::net::SocketAddr;
use std::task::{Context, Poll};

use tokio_util::net::Listener;

use crate::Endpoint;
use crate::net::{TcpListener, TcpStream};

/// The trait has no way to end. So a listener that has failed gives its error once, and later calls
/// wait for ever.
impl Listener for TcpListener {
    type Io = TcpStream;
    type Addr = SocketAddr;

    fn poll_accept(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<(TcpStream, SocketAddr)>> {
        self.0.poll_accept_until_error(cx)
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        TcpListener::local_addr(self)
    }
}

/// As for [`TcpListener`], and [`stop_listening`](Endpoint::stop_listening) counts as failing.
impl Listener for Endpoint {
    type Io = TcpStream;
    type Addr = SocketAddr;

    fn poll_accept(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<(TcpStream, SocketAddr)>> {
        self.0.poll_accept_until_error(cx)
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        Endpoint::local_addr(self)
    }
}
