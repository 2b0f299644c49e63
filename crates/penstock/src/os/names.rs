//! Looks up one family's addresses, which std cannot.

use std::io;
use std::net::SocketAddr;

use dns_lookup::{AddrFamily, AddrInfoHints, SockType, getaddrinfo};

pub(super) async fn resolve_family(
    name: String,
    port: u16,
    is_ipv6: bool,
) -> io::Result<Vec<SocketAddr>> {
    let family: AddrFamily = if is_ipv6 { AddrFamily::Inet6 } else { AddrFamily::Inet };
    let hints = AddrInfoHints {
        address: family.into(),
        socktype: SockType::Stream.into(),
        ..AddrInfoHints::default()
    };
    let look_up = move || {
        let found = getaddrinfo(Some(&name), Some(&port.to_string()), Some(hints))?;
        found.map(|info| Ok(info?.sockaddr)).collect()
    };
    tokio::task::spawn_blocking(look_up).await?
}
