//! Writes pcap files, for `penstock dump`, tcpdump and Wireshark. Needs the feature `capture`.
//!
//! ```
//! use penstock::Endpoint;
//!
//! # #[tokio::main] async fn main() -> std::io::Result<()> {
//! # let path = std::env::temp_dir().join(format!("penstock-{}.pcap", std::process::id()));
//! let (server, client) = (Endpoint::bind("127.0.0.1:0").await?, Endpoint::bind("127.0.0.1:0").await?);
//! let capture = client.capture(std::fs::File::create(&path)?)?;
//! client.connect(server.local_addr()?).await?;
//! capture.finish()?;
//! assert!(std::fs::metadata(&path)?.len() > 100);
//! # std::fs::remove_file(path) }
//! ```

use std::fmt;
use std::io::{self, BufWriter, Write};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, SystemTime};

use etherparse::{IpEcn, IpHeaders, Ipv4Header, Ipv6Header, PacketBuilder};
use pcap_file::DataLink;
use pcap_file::pcap::{self, PcapHeader, PcapPacket, PcapTsResolution, PcapWriteError};

use crate::seam::Host;
use crate::{Direction, Ecn, Endpoint, Instant};

const HOP_LIMIT: u8 = 64;
/// tcpdump's default, and more than any UDP datagram needs.
const SNAPSHOT_LEN: u32 = 262_144;

impl Endpoint {
    /// Writes every datagram that is sent or received from now on to `writer`, as a pcap file,
    /// until the [`Capture`] is finished or dropped. It takes the place of any
    /// [observer](Self::observe).
    ///
    /// Writes are buffered, but a slow writer slows the endpoint. Inside a simulation the times are
    /// virtual. Where the OS chose the source address, the file has `0.0.0.0` or `::`.
    pub fn capture(&self, writer: impl Write + Send + 'static) -> io::Result<Capture> {
        let (capture, _) = Capture::start(writer)?;
        self.capture_into(&capture);
        Ok(capture)
    }

    /// As [`capture`](Self::capture), into one that other endpoints may share. For Penstock's own crates.
    #[doc(hidden)]
    pub fn capture_into(&self, capture: &Capture) {
        let (feed, clock) = (capture.feed(), wall_clock());
        self.observe(move |seen| {
            let (from, to) = match seen.direction {
                Direction::Sent => (seen.local, seen.remote),
                Direction::Received => (seen.remote, seen.local),
            };
            feed(clock(), from, to, seen.ecn, seen.payload);
        });
    }
}

/// The time since the Unix epoch, on a clock that does not step.
fn wall_clock() -> impl Fn() -> Duration + Send {
    let host = Host::current();
    let (start, wall_start) = if host.network().timer().is_some() {
        (Instant::ZERO, Duration::ZERO)
    } else {
        (host.network().now(), SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default())
    };
    move || wall_start + (host.network().now() - start)
}

/// Writing, finished, or stopped by its first failure.
type State = io::Result<Option<PcapWriter<BufWriter<Box<dyn Write + Send>>>>>;

fn lock(state: &Mutex<State>) -> MutexGuard<'_, State> {
    state.lock().unwrap_or_else(PoisonError::into_inner)
}

/// A running capture, as from [`Endpoint::capture`]. Dropping it ends it, and ignores any failure.
#[must_use = "the capture ends when this is dropped"]
pub struct Capture(Arc<Mutex<State>>);

impl Capture {
    /// A capture, and a function that adds to it as [`PcapWriter::write`] does. For Penstock's own
    /// crates.
    #[doc(hidden)]
    #[expect(clippy::type_complexity, reason = "a closure's type has no name")]
    pub fn start(
        writer: impl Write + Send + 'static,
    ) -> io::Result<(Self, impl Fn(Duration, SocketAddr, SocketAddr, Ecn, &[u8]) + Send)> {
        let writer: Box<dyn Write + Send> = Box::new(writer);
        let pcap = PcapWriter::new(BufWriter::with_capacity(1 << 16, writer))?;
        let capture = Self(Arc::new(Mutex::new(Ok(Some(pcap)))));
        let feed = capture.feed();
        Ok((capture, feed))
    }

    fn feed(&self) -> impl Fn(Duration, SocketAddr, SocketAddr, Ecn, &[u8]) + Send + use<> {
        let shared: Arc<Mutex<State>> = Arc::clone(&self.0);
        move |time, from, to, ecn, payload: &[u8]| {
            let mut state = lock(&shared);
            if let Ok(Some(pcap)) = &mut *state
                && let Err(error) = pcap.write(time, from, to, ecn, payload)
            {
                *state = Err(error);
            }
        }
    }

    /// Ends the capture and flushes it. Fails if any write did; the traffic was not affected.
    pub fn finish(self) -> io::Result<()> {
        self.end()
    }

    fn end(&self) -> io::Result<()> {
        let state = std::mem::replace(&mut *lock(&self.0), Ok(None));
        state?.map_or(Ok(()), |mut pcap| pcap.flush())
    }
}

impl Drop for Capture {
    fn drop(&mut self) {
        let _ = self.end();
    }
}

impl fmt::Debug for Capture {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Capture").finish_non_exhaustive()
    }
}

/// Writes UDP datagrams as a pcap file of raw IP packets, with times in nanoseconds.
#[derive(Debug)]
pub struct PcapWriter<W: Write> {
    file: pcap::PcapWriter<W>,
    frame: Vec<u8>,
}

impl<W: Write> PcapWriter<W> {
    /// Writes the file's header. The writes are small, so give it a buffered writer.
    pub fn new(writer: W) -> io::Result<Self> {
        let header = PcapHeader {
            snaplen: SNAPSHOT_LEN,
            datalink: DataLink::RAW,
            ts_resolution: PcapTsResolution::NanoSecond,
            ..PcapHeader::default()
        };
        let file = pcap::PcapWriter::with_header(writer, header).map_err(io_error)?;
        Ok(Self { file, frame: Vec::new() })
    }

    /// Adds a datagram, with IP and UDP headers made up for it. `time` counts from the Unix epoch.
    pub fn write(
        &mut self,
        time: Duration,
        from: SocketAddr,
        to: SocketAddr,
        ecn: Ecn,
        payload: &[u8],
    ) -> io::Result<()> {
        self.frame.clear();
        PacketBuilder::ip(ip_header(from.ip(), to.ip(), ecn))
            .udp(from.port(), to.port())
            .write(&mut self.frame, payload)
            .map_err(io::Error::other)?;
        let len = self.frame.len() as u32;
        let record = PcapPacket::new(time, len, &self.frame[..]).map_err(io::Error::other)?;
        self.file.write_packet(&record).map(drop).map_err(io_error)
    }

    /// Flushes the writer.
    pub fn flush(&mut self) -> io::Result<()> {
        self.file.flush().map_err(io_error)
    }
}

fn io_error(error: PcapWriteError) -> io::Error {
    match error {
        PcapWriteError::Io(error) | PcapWriteError::FieldWriteFailed(_, error) => error,
        other => io::Error::other(other),
    }
}

/// A dual-stack socket bound to `::` talks IPv4 with an IPv4 peer.
fn ip_header(from: IpAddr, to: IpAddr, ecn: Ecn) -> IpHeaders {
    let as_v4 = |address: IpAddr| match address.to_canonical() {
        IpAddr::V4(address) => Some(address),
        IpAddr::V6(address) => address.is_unspecified().then_some(Ipv4Addr::UNSPECIFIED),
    };
    let as_v6 = |address: IpAddr| -> Ipv6Addr {
        match address {
            IpAddr::V4(address) => address.to_ipv6_mapped(),
            IpAddr::V6(address) => address,
        }
    };
    if let (Some(from), Some(to)) = (as_v4(from), as_v4(to)) {
        let header = Ipv4Header {
            source: from.octets(),
            destination: to.octets(),
            time_to_live: HOP_LIMIT,
            ecn: IpEcn::try_new(ecn as u8).unwrap_or_default(),
            ..Ipv4Header::default()
        };
        return IpHeaders::Ipv4(header, Default::default());
    }
    let header = Ipv6Header {
        source: as_v6(from).octets(),
        destination: as_v6(to).octets(),
        hop_limit: HOP_LIMIT,
        traffic_class: ecn as u8,
        ..Ipv6Header::default()
    };
    IpHeaders::Ipv6(header, Default::default())
}
