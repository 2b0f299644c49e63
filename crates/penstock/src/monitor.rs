//! What a running program can see of all its sockets, without holding any of them.

use std::net::SocketAddr;
use std::time::Duration;

use crate::driver::Host;
use crate::{StreamStats, Totals};

/// Counts for the whole process since it began or, inside a simulation, for the current host.
///
/// ```
/// # #[tokio::main] async fn main() -> std::io::Result<()> {
/// let listener = penstock::net::TcpListener::bind("127.0.0.1:0").await?;
/// drop(penstock::net::TcpStream::connect(listener.local_addr()?).await?);
/// assert_eq!(penstock::totals().connections_dialled, 1);
/// # Ok(()) }
/// ```
pub fn totals() -> Totals {
    Host::current().totals()
}

/// The process's Penstock connections, as `ss -ti` lists TCP's. Those that the program has dropped
/// are there until their peers need nothing more.
///
/// Ports go on working meanwhile, so a connection that opens or ends during the call may be left out.
/// The calling thread is busy throughout: for many thousands, use `spawn_blocking`.
pub fn connections() -> Vec<ConnectionInfo> {
    let mut all: Vec<ConnectionInfo> = Vec::new();
    Host::current().visit_connections(|local_addr, peer_addr, age, stats| {
        all.push(ConnectionInfo { local_addr, peer_addr, age, stats })
    });
    all
}

/// One of [`connections`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ConnectionInfo {
    /// This end's address.
    pub local_addr: SocketAddr,
    /// The peer's address now.
    pub peer_addr: SocketAddr,
    /// The time since it began to open.
    pub age: Duration,
    /// Its state, round trip, windows, rate and losses. The bytes that it has queued are
    /// `bytes_unread`, and `bytes_written` less `bytes_acknowledged`.
    pub stats: StreamStats,
}

/// Gives [`totals`] to the `metrics` crate's recorder, as `penstock_FIELD_total` and, for the two
/// gauges, `penstock_FIELD`. Call it before each scrape, or on a timer. Needs the feature `metrics-0_24`.
#[cfg(feature = "metrics-0_24")]
pub fn record_metrics() {
    let totals: Totals = totals();
    for (name, count) in totals.counters() {
        metrics_0_24::counter!(format!("penstock_{name}_total")).absolute(count);
    }
    metrics_0_24::gauge!("penstock_connections").set(totals.connections as f64);
    metrics_0_24::gauge!("penstock_buffered_bytes").set(totals.buffered_bytes as f64);
}
