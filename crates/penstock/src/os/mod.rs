//! Every call to the operating system. Linux has a tuned path; the rest use the portable one.

mod arrivals;
#[cfg(any(target_os = "android", target_vendor = "apple"))]
mod clock;
pub(crate) mod datagrams;
pub(crate) mod errors;
#[cfg(target_os = "linux")]
mod linux;
mod names;
#[cfg(not(target_os = "linux"))]
mod no_group;
#[cfg(not(target_os = "linux"))]
mod no_timer;
mod opening;
mod portable;
mod process;
mod route;
pub(crate) mod tcp;
#[cfg(not(target_os = "linux"))]
mod watcher;

use std::io;
use std::sync::OnceLock;
use std::time::Duration;

#[cfg(target_os = "linux")]
pub(crate) use self::linux::{Group, ReactorTimer, Watcher, allow_successor};
#[cfg(not(target_os = "linux"))]
pub(crate) use self::no_group::{Group, allow_successor};
#[cfg(not(target_os = "linux"))]
pub(crate) use self::no_timer::ReactorTimer;
pub use self::portable::PortableNetwork;
pub(crate) use self::process::{PerProcess, at_exit};
#[cfg(not(target_os = "linux"))]
pub(crate) use self::watcher::Watcher;
use crate::network::{Network, Open, Resolving, Socket};
use penstock_proto::Instant;

/// Whether an alarm can be trusted to ring within a millisecond.
pub(crate) const HAS_FINE_TIMERS: bool = cfg!(target_os = "linux");

/// The real monotonic clock, which tokio's paused clock does not affect.
pub(crate) fn now() -> Instant {
    #[cfg(target_os = "linux")]
    let elapsed = linux::since_boot();
    #[cfg(any(target_os = "android", target_vendor = "apple"))]
    let elapsed = clock::since_boot();
    // Windows' clock runs on through a suspend. Those of the BSDs may not.
    #[cfg(not(any(target_os = "android", target_os = "linux", target_vendor = "apple")))]
    let elapsed = {
        static ORIGIN: OnceLock<std::time::Instant> = OnceLock::new();
        ORIGIN.get_or_init(std::time::Instant::now).elapsed()
    };
    Instant::ZERO + elapsed
}

/// How long the machine has been suspended since the first call, where std's clock stops for that.
pub(crate) fn time_asleep() -> Duration {
    static ORIGINS: OnceLock<(Instant, std::time::Instant)> = OnceLock::new();
    let (ours, awake) = *ORIGINS.get_or_init(|| (now(), std::time::Instant::now()));
    (now() - ours).saturating_sub(awake.elapsed())
}

/// The machine's own network.
#[derive(Clone, Copy, Debug)]
pub struct OsNetwork;

impl Network for OsNetwork {
    #[cfg(target_os = "linux")]
    fn open(&self, request: &Open) -> io::Result<Box<dyn Socket>> {
        linux::open(request)
    }

    #[cfg(not(target_os = "linux"))]
    fn open(&self, request: &Open) -> io::Result<Box<dyn Socket>> {
        PortableNetwork.open(request)
    }

    fn resolve(&self, name: &str, port: u16) -> Resolving {
        let name = name.to_owned();
        Box::pin(async move { Ok(tokio::net::lookup_host((name, port)).await?.collect()) })
    }

    fn resolve_family(&self, name: &str, port: u16, is_ipv6: bool) -> Option<Resolving> {
        Some(Box::pin(names::resolve_family(name.to_owned(), port, is_ipv6)))
    }

    fn now(&self) -> Instant {
        now()
    }

    /// From the OS each time, since a generator's state would be the same on both sides of a fork.
    fn seed(&self) -> [u8; 32] {
        let mut seed = [0; 32];
        getrandom::fill(&mut seed).expect("the OS has a source of randomness");
        seed
    }

    fn is_kernel(&self) -> bool {
        true
    }

    fn has_tcp(&self) -> bool {
        true
    }
}
