//! The cases, and the few steps that many of them share.

mod addresses;
mod closing;
mod datagrams;
mod halves;
mod opening;
mod options;
mod readiness;
mod rebinding;
mod runtimes;
mod transfers;
mod waiting;

use std::future::poll_fn;
use std::io::ErrorKind::*;
use std::io::{self, IoSlice, IoSliceMut};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use penstock_tests::*;
use tokio::io::{AsyncReadExt, AsyncWriteExt, Interest, ReadBuf};
use tokio::time::{sleep, timeout};

use super::net::{self, TcpListener, TcpSocket, TcpStream, UdpSocket};

const ANY_PORT: SocketAddr = SocketAddr::new(std::net::IpAddr::V4(Ipv4Addr::LOCALHOST), 0);
const SECOND_LOOPBACK: Ipv4Addr = Ipv4Addr::new(127, 0, 0, 2);

async fn listen() -> io::Result<(TcpListener, SocketAddr)> {
    let listener = TcpListener::bind(ANY_PORT).await?;
    let address = listener.local_addr()?;
    Ok((listener, address))
}

/// A client, and the stream that `listener` accepts from it.
async fn pair_through(
    listener: &TcpListener,
    address: impl net::ToSocketAddrs,
) -> io::Result<(TcpStream, TcpStream)> {
    let client = TcpStream::connect(address).await?;
    let (server, _) = listener.accept().await?;
    clear_first_readiness(&server);
    Ok((client, server))
}

/// tokio counts an accepted stream as readable until a read says otherwise. It ignores a read during
/// which another worker handles the socket's first event, so that can take two.
fn clear_first_readiness(stream: &TcpStream) {
    for _ in 0..2 {
        assert_eq!(kind(stream.try_read(&mut [0])), WouldBlock);
    }
}

async fn pair() -> io::Result<(TcpStream, TcpStream)> {
    let (listener, address) = listen().await?;
    pair_through(&listener, address).await
}

/// An address where nothing listens. The streams hold it, so that no other test can take it.
async fn closed_port() -> io::Result<(SocketAddr, (TcpStream, TcpStream))> {
    let streams = pair().await?;
    Ok((streams.0.local_addr()?, streams))
}

/// Writes to a peer that is not reading until no more fits, and returns how much did.
async fn fill(stream: &TcpStream) -> io::Result<usize> {
    let (block, mut total) = (vec![0; 64 * KIB], 0);
    loop {
        match stream.try_write(&block) {
            Ok(len) => total += len,
            Err(error) if error.kind() != WouldBlock => return Err(error),
            Err(_) if stays_pending(stream.writable()).await => return Ok(total),
            Err(_) => {}
        }
        assert!(total < 256 * MIB, "nothing holds the writer back");
    }
}

/// Repeats a `try_*` call, waiting for `ready` whenever it would block.
async fn retry<T, F: Future<Output = io::Result<()>>>(
    ready: impl Fn() -> F,
    mut attempt: impl FnMut() -> io::Result<T>,
) -> io::Result<T> {
    loop {
        ready().await?;
        match attempt() {
            Err(error) if error.kind() == WouldBlock => {}
            result => return result,
        }
    }
}

#[allow(deprecated, reason = "tokio warns that a linger above zero blocks")]
fn set_linger(stream: &TcpStream, linger: Option<Duration>) -> io::Result<()> {
    stream.set_linger(linger)
}

fn reset(stream: TcpStream) -> io::Result<()> {
    stream.set_zero_linger()
}

/// Some containers have no IPv6, and the cases that need it say so and stop.
async fn lacks_ipv6() -> bool {
    let lacks = UdpSocket::bind((Ipv6Addr::LOCALHOST, 0)).await.is_err()
        && std::net::UdpSocket::bind((Ipv6Addr::LOCALHOST, 0)).is_err();
    if lacks {
        penstock_skip::skip("this machine has no IPv6 loopback address");
    }
    lacks
}
