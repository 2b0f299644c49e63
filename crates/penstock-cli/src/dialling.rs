//! Connects to a host by the library's race of its addresses, and says why each one failed.

use std::cell::RefCell;
use std::fmt::Display;
use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};

use anyhow::{Result, anyhow};
use penstock::seam::race_addresses;

/// In an error, `name` stands for the host and port, and `scheme` comes before each address.
pub async fn connect<T>(
    (host, port): (&str, u16),
    (name, scheme): (impl Display, &str),
    attempt: impl AsyncFn(SocketAddr) -> io::Result<T>,
) -> Result<T> {
    let failures: RefCell<Vec<String>> = RefCell::default();
    let noted = async |address: SocketAddr| {
        let note =
            |error: &io::Error| failures.borrow_mut().push(format!("{scheme}{address}: {error}"));
        attempt(address).await.inspect_err(note)
    };
    let outcome: io::Result<T> = race_addresses((host, port), noted).await;
    outcome.map_err(|error| match &failures.borrow()[..] {
        [] => anyhow!(error).context(format!("cannot resolve {name}")),
        failures => anyhow!("cannot connect to {}", failures.join("; nor to ")),
    })
}

/// Any local address and port from which to reach `remote`.
pub fn wildcard_for(remote: SocketAddr) -> SocketAddr {
    match remote {
        SocketAddr::V4(_) => (Ipv4Addr::UNSPECIFIED, 0).into(),
        SocketAddr::V6(_) => (Ipv6Addr::UNSPECIFIED, 0).into(),
    }
}
