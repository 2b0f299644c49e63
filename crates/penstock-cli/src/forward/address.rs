//! `tcp://HOST:PORT` and `penstock://HOST:PORT`.

use std::net::{Ipv6Addr, SocketAddr};
use std::str::FromStr;
use std::{fmt, io};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Transport {
    Tcp,
    Penstock,
}

impl fmt::Display for Transport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Tcp => "tcp",
            Self::Penstock => "penstock",
        })
    }
}

#[derive(Clone, Debug)]
pub struct Address {
    pub transport: Transport,
    /// With no brackets, and with nothing that could upset a log.
    pub host: String,
    pub port: u16,
}

impl Address {
    /// At least one address.
    pub async fn resolve(&self) -> io::Result<Vec<SocketAddr>> {
        let found: Vec<SocketAddr> =
            tokio::net::lookup_host((self.host.as_str(), self.port)).await?.collect();
        if found.is_empty() { Err(io::Error::other("the name has no address")) } else { Ok(found) }
    }
}

impl FromStr for Address {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        const FORMS: &str = "write tcp://HOST:PORT or penstock://HOST:PORT";
        let (scheme, rest) =
            text.split_once("://").ok_or_else(|| format!("it needs a scheme: {FORMS}"))?;
        let transport: Transport = match scheme.to_ascii_lowercase().as_str() {
            "tcp" => Transport::Tcp,
            "penstock" => Transport::Penstock,
            _ => return Err(format!("{scheme:?} cannot be forwarded: {FORMS}")),
        };
        let rest: &str = rest.strip_suffix('/').unwrap_or(rest);
        let (host, port) = (rest.rsplit_once(':').filter(|_| !rest.ends_with(']')))
            .ok_or_else(|| format!("it needs a port: {FORMS}"))?;
        let port: u16 =
            port.parse().map_err(|_| format!("{port:?} is not a port from 0 to 65535"))?;
        Ok(Self { transport, host: check_host(host)?.to_owned(), port })
    }
}

fn check_host(host: &str) -> Result<&str, String> {
    let is_name = |text: &str| {
        text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._".contains(&byte))
    };
    let is_ipv6 = |text: &str| {
        let (ip, zone) = text.split_once('%').unwrap_or((text, ""));
        ip.parse::<Ipv6Addr>().is_ok() && is_name(zone)
    };
    match host.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')) {
        Some(inner) if is_ipv6(inner) => Ok(inner),
        _ if host.is_empty() => {
            Err("it needs a host: 127.0.0.1 for this machine alone, or 0.0.0.0 for all".into())
        }
        _ if is_ipv6(host) => Err(format!("an IPv6 address needs brackets: [{host}]")),
        _ if is_name(host) => Ok(host),
        _ => Err(format!("{host:?} is neither a host's name nor an address")),
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { transport, host, port } = self;
        if host.contains(':') {
            write!(f, "{transport}://[{host}]:{port}")
        } else {
            write!(f, "{transport}://{host}:{port}")
        }
    }
}
