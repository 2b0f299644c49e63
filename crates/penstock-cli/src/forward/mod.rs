//! `penstock forward`: carries each accepted connection to one fixed destination.

mod address;
mod dialer;
mod listener;
mod log;
mod metrics;
mod relay;
mod server;
mod spares;
mod stream;

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::Args;
use penstock::Config;

use self::address::{Address, Transport};
use self::dialer::Dialer;
use self::listener::Listener;
use self::log::Log;
use crate::key::{self, Key};
use crate::signals::Interruptions;
use crate::units;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(30);
/// It only finds mistakes, so it may not hold up the start.
const FIRST_LOOKUP: Duration = Duration::from_millis(500);

#[derive(Args, Debug)]
#[command(after_help = "\
Without --key it neither encrypts nor authenticates: whoever can reach FROM can reach TO.

Example:
  penstock forward penstock://0.0.0.0:4000 tcp://127.0.0.1:22     # on the server
  penstock forward tcp://127.0.0.1:2222 penstock://server:4000    # on the client")]
pub struct ForwardFlags {
    /// Where to listen: tcp://HOST:PORT or penstock://HOST:PORT
    from: Address,
    /// Where to carry each connection, in the same forms
    to: Address,
    /// Give up on connecting, or on a silent Penstock peer, after this long [default: 30s, 45s]
    #[arg(long, value_name = "TIME", allow_hyphen_values = true, value_parser = units::timeout)]
    timeout: Option<Duration>,
    /// After Ctrl-C or SIGTERM, give open connections this long to finish
    #[arg(long, value_name = "TIME", default_value = "30s", allow_hyphen_values = true,
        value_parser = units::duration)]
    drain: Duration,
    /// Encrypt the Penstock side, and talk only to an end that has the same file, from `penstock keygen`
    #[arg(long, value_name = "FILE", value_parser = key::read)]
    key: Option<Key>,
    /// On the Penstock side, use kernel TCP at the same port where UDP is blocked
    #[arg(long)]
    tcp_fallback: bool,
    /// Serve figures to Prometheus at this address and port, over TCP
    #[arg(long, value_name = "ADDRESS")]
    metrics: Option<SocketAddr>,
    /// Log only failures
    #[arg(long, short)]
    quiet: bool,
}

pub fn run(flags: &ForwardFlags) -> Result<()> {
    ensure!(flags.to.port != 0, "the destination {} needs a port other than 0", flags.to);
    ensure!(
        [&flags.from, &flags.to].iter().any(|side| side.transport == Transport::Penstock)
            || (flags.key.is_none() && !flags.tcp_fallback),
        "--key and --tcp-fallback are for Penstock, and no side is penstock://"
    );
    // The usual soft limit is 1,024. If it stays, connections over it fail with a clear error.
    let _ = rlimit::increase_nofile_limit(u64::MAX);
    let log = Log::start(flags.quiet)?;
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let outcome: Result<()> = runtime.block_on(forward(flags, &log));
    // A name's look-up cannot be cancelled, so it is not waited for.
    runtime.shutdown_background();
    log.finish();
    outcome
}

async fn forward(flags: &ForwardFlags, log: &Log) -> Result<()> {
    let ForwardFlags { from, to, .. } = flags;
    let config: Config = match flags.timeout {
        Some(time) => Config::new().connect_timeout(time).peer_timeout(time),
        None => Config::new(),
    };
    let config: Config = config.tcp_fallback(flags.tcp_fallback);
    let local = from.resolve().await.with_context(|| format!("cannot resolve {from}"))?;
    let remote = (tokio::time::timeout(FIRST_LOOKUP, to.resolve()).await)
        .unwrap_or_else(|late| Err(late.into()));
    let interruptions = Interruptions::watch()?;
    let listener: Listener = (Listener::bind(from.transport, &local, config.clone()).await)
        .with_context(|| format!("cannot listen on {from}"))?;
    let local: SocketAddr = listener.local_addr()?;
    let is_loop: bool =
        from.transport == to.transport && remote.iter().flatten().any(|&to| reaches(to, local));
    ensure!(!is_loop, "{from} would forward to itself");

    flags.metrics.map(metrics::serve).transpose()?;

    let guard: &str = if flags.key.is_some() { "a key" } else { "no encryption or authentication" };
    log.note(format_args!("forwarding {}://{local} to {to}, with {guard}", from.transport));
    if from.transport == Transport::Penstock && flags.key.is_none() {
        key::warning(local).into_iter().for_each(|warning| log.note(warning));
    }
    if let Err(error) = remote {
        log.error(format_args!("cannot resolve {to} yet, so each connection will try: {error}"));
    }
    let tcp_timeout: Duration = flags.timeout.unwrap_or(CONNECT_TIMEOUT);
    let dialer = Dialer::new(to.clone(), config, flags.key.clone(), tcp_timeout);
    server::serve((listener, flags.key.as_ref()), dialer, interruptions, flags.drain, log).await
}

/// Whether a call to `remote` plainly comes to a listener at `local`.
fn reaches(remote: SocketAddr, local: SocketAddr) -> bool {
    let (to, at) = (remote.ip(), local.ip());
    let is_covered: bool =
        at.is_unspecified() && to.is_loopback() && (at.is_ipv6() || to.is_ipv4());
    remote.port() == local.port() && (to == at || is_covered)
}
