//! The sockets that systems other than Linux use, and those systems' quirks. All of it runs everywhere.

mod clocks;
mod quirks;
mod sockets;
#[cfg(windows)]
mod wine;

use std::io;
use std::io::ErrorKind::*;
use std::time::Duration;

use penstock::net::{TcpListener, TcpStream};
use penstock::seam::{Host, PortableNetwork};
use penstock::{Config, Endpoint};
use penstock_tests::*;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

const ANY_PORT: &str = "127.0.0.1:0";

/// An endpoint on a host of its own.
async fn endpoint(config: Config) -> io::Result<Endpoint> {
    Host::new(PortableNetwork).scope(Endpoint::bind_with(ANY_PORT, config)).await
}

/// A stream's two ends: `client`'s, then `server`'s.
async fn connect(client: &Endpoint, server: &Endpoint) -> io::Result<(TcpStream, TcpStream)> {
    Ok((client.connect(server.local_addr()?).await?, server.accept().await?.0))
}

async fn transfer_both_ways(
    (near, far): &mut (TcpStream, TcpStream),
    len: usize,
) -> io::Result<()> {
    transfer(near, far, len).await?;
    transfer(far, near, len).await
}
