//! What the driver must do that a comparison with `tokio::net` cannot show: the end of a process,
//! dead peers, faulty sockets, and what it all costs.

#[cfg(target_os = "linux")]
mod background;
#[cfg(target_os = "linux")]
mod coalescing;
mod costs;
mod crowds;
mod endpoints;
mod exit;
#[cfg(target_os = "linux")]
mod faults;
#[cfg(target_os = "linux")]
mod groups;
mod liveness;
#[cfg(target_os = "linux")]
mod namespaces;
#[cfg(target_os = "linux")]
mod networks;
mod paused;
#[cfg(target_os = "linux")]
mod polling;
mod process;
mod reach;
#[cfg(target_os = "linux")]
mod restarts;
mod sharing;
#[cfg(target_os = "linux")]
mod warnings;

use std::io;
use std::io::ErrorKind::*;
use std::time::{Duration, Instant};

use penstock::net::{TcpListener, TcpStream};
use penstock::{Config, Endpoint};
use penstock_tests::relay::Relay;
use penstock_tests::*;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::sleep;

const ANY_PORT: &str = "127.0.0.1:0";

async fn endpoint(config: &Config) -> io::Result<Endpoint> {
    Endpoint::bind_with(ANY_PORT, config.clone()).await
}

/// A stream's two ends: `client`'s, then `server`'s.
async fn connect(client: &Endpoint, server: &Endpoint) -> io::Result<(TcpStream, TcpStream)> {
    Ok((client.connect(server.local_addr()?).await?, server.accept().await?.0))
}

async fn pair(config: &Config) -> io::Result<(TcpStream, TcpStream)> {
    connect(&endpoint(config).await?, &endpoint(config).await?).await
}

async fn relayed_pair(config: &Config) -> io::Result<(TcpStream, TcpStream, Relay)> {
    let (client, server) = (endpoint(config).await?, endpoint(config).await?);
    let relay = Relay::new(server.local_addr()?)?;
    Ok((client.connect(relay.address).await?, server.accept().await?.0, relay))
}

/// Packets of the size that Ethernet carries, so that there are many.
fn small_packets() -> Config {
    Config::new().max_packet_size(1472)
}
