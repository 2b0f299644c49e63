//! `penstock listen` and `penstock connect`: standard input and output through one stream.

mod address;
mod copy;
mod progress;

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use clap::Args;
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use penstock::capture::Capture;
use penstock::net::{TcpStream, lookup_host};
use penstock::{Config, Endpoint};

use self::address::AddressArguments;
use self::copy::{Directions, Stream};
use crate::algorithm::AlgorithmFlags;
use crate::key::{self, Key};
use crate::signals::Interruptions;
use crate::{dialling, output, units};

/// The longest wait, once the outcome is known, for the peer to hear of it.
const FAREWELL: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Listen,
    Connect,
}

#[derive(Args, Debug)]
pub struct PipeFlags {
    #[command(flatten)]
    address: AddressArguments,
    #[command(flatten)]
    directions: Directions,
    /// Give up on a peer that is silent for this long [default: 30s to connect, then 45s]
    #[arg(long, value_name = "TIME", allow_hyphen_values = true, value_parser = units::timeout)]
    timeout: Option<Duration>,
    /// Encrypt the stream, and talk only to an end that has the same file, from `penstock keygen`
    #[arg(long, value_name = "FILE", value_parser = key::read)]
    key: Option<Key>,
    /// Write every packet sent and received
    #[arg(long, alias = "pcap", value_name = "FILE.pcap")]
    capture: Option<PathBuf>,
    /// Show only errors: no address, progress bar or word of what is awaited
    #[arg(long, short)]
    quiet: bool,
    #[command(flatten)]
    algorithm: AlgorithmFlags,
}

pub fn run(role: Role, flags: &PipeFlags) -> Result<()> {
    let mut config = flags.algorithm.config()?;
    if let Some(time) = flags.timeout {
        config = config.connect_timeout(time).peer_timeout(time);
    }
    let name: (&str, u16) = flags.address.host_and_port(role)?;
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let outcome = runtime.block_on(session(role, flags, config, name));
    // A read of standard input cannot be cancelled, so it is not waited for.
    runtime.shutdown_background();
    outcome
}

async fn session(role: Role, flags: &PipeFlags, config: Config, name: (&str, u16)) -> Result<()> {
    let mut interruptions = Interruptions::watch()?;
    let opening = async {
        match role {
            Role::Listen => accept(flags, config, name).await,
            Role::Connect => connect(flags, config, name).await,
        }
    };
    let (endpoint, mut stream, capture) = tokio::select! {
        opened = opening => opened?,
        () = interruptions.next() => bail!("interrupted"),
    };
    // Closing refuses further callers at once, and ends when the peer needs nothing more.
    let closing = tokio::spawn(endpoint.close());
    let outcome = tokio::select! {
        outcome = copy::copy(&mut stream, flags.directions, flags.quiet) => outcome,
        () = interruptions.next() => Err(anyhow!("interrupted")),
    };
    if outcome.is_err() {
        // A plain close would tell the peer that it has the whole stream.
        stream.socket().set_zero_linger()?;
    }
    drop(stream);
    let _ = tokio::time::timeout(FAREWELL, closing).await;
    outcome.and(capture.map_or(Ok(()), Capture::finish).context("--capture"))
}

type Opened = (Endpoint, Stream, Option<Capture>);

async fn accept(flags: &PipeFlags, config: Config, name: (&str, u16)) -> Result<Opened> {
    let found = lookup_host(name).await.with_context(|| format!("cannot resolve {:?}", name.0))?;
    let addresses: Vec<SocketAddr> = found.collect();
    let first: &SocketAddr =
        addresses.first().with_context(|| format!("{:?} has no address", name.0))?;
    let endpoint = (Endpoint::bind_with(&addresses[..], config).await)
        .with_context(|| format!("cannot listen on {first}"))?;
    let capture: Option<Capture> = start_capture(flags)?;
    capture.iter().for_each(|capture| endpoint.capture_into(capture));
    if !flags.quiet {
        output::tell(format_args!("listening on {}", endpoint.local_addr()?));
        let warning: Option<String> = key::warning(endpoint.local_addr()?);
        warning.filter(|_| flags.key.is_none()).into_iter().for_each(output::tell);
    }
    let stream =
        first_caller(&endpoint, flags.key.as_ref()).await.context("cannot accept a connection")?;
    Ok((endpoint, stream, capture))
}

/// With a key, the first that shows it.
async fn first_caller(endpoint: &Endpoint, key: Option<&Key>) -> Result<Stream> {
    let Some(key) = key else { return Ok(Stream::Plain(endpoint.accept().await?.0)) };
    let mut handshakes = FuturesUnordered::new();
    loop {
        tokio::select! {
            accepted = endpoint.accept() => {
                let (stream, peer) = accepted?;
                handshakes.push(async move { (peer, key.accept(stream).await) });
            }
            Some((peer, outcome)) = handshakes.next() => match outcome {
                Ok(sealed) => return Ok(Stream::Sealed(sealed)),
                Err(error) => output::tell(format_args!("{peer} refused: {error}")),
            },
        }
    }
}

/// Each address is tried from a socket of its family.
async fn connect(flags: &PipeFlags, config: Config, name: (&str, u16)) -> Result<Opened> {
    let capture: Option<Capture> = start_capture(flags)?;
    let attempt = async |remote: SocketAddr| {
        let endpoint = Endpoint::bind_with(dialling::wildcard_for(remote), config.clone()).await?;
        capture.iter().for_each(|capture| endpoint.capture_into(capture));
        let stream: TcpStream = endpoint.connect(remote).await?;
        Ok((endpoint, stream))
    };
    let (endpoint, stream) =
        dialling::connect(name, (format!("{:?}", name.0), ""), attempt).await?;
    let stream: Stream = match &flags.key {
        Some(key) => Stream::Sealed(key.connect(stream).await?),
        None => Stream::Plain(stream),
    };
    Ok((endpoint, stream, capture))
}

fn start_capture(flags: &PipeFlags) -> Result<Option<Capture>> {
    let Some(path) = &flags.capture else { return Ok(None) };
    let (capture, _) = Capture::start(output::create("--capture", path)?).context("--capture")?;
    Ok(Some(capture))
}
