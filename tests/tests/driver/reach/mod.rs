//! Reaching every client: the fallback to TCP, a name's addresses, and pools that go stale.

#[cfg(target_os = "linux")]
mod absence;
#[cfg(target_os = "linux")]
mod firewalls;
mod listeners;
#[cfg(target_os = "linux")]
mod names;
mod streams;

use std::net::SocketAddr;

use penstock::Transport::{self, Penstock, Tcp};
use penstock::seam::{Host, OsNetwork};
use tokio::net as kernel;

use crate::*;

fn with_fallback() -> Config {
    Config::new().tcp_fallback(true)
}

/// A host of its own, since the default configuration and the dialler's memory belong to a host.
fn host_with(config: &Config) -> Host {
    let host = Host::new(OsNetwork);
    host.set_default_config(config).expect("it is in range");
    host
}

/// Runs `test` on a host that has the fallback on.
fn falling_back<F: Future<Output = io::Result<()>>>(test: impl FnOnce() -> F + Send + 'static) {
    on_current_thread(async || {
        let _entered = host_with(&with_fallback()).enter();
        test().await
    });
}
