//! Turns what users give as an address into socket addresses, on the current host.

use std::future::{Future, poll_fn};
use std::io::{self, ErrorKind};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV4, SocketAddrV6};
use std::sync::Mutex;

use smallvec::{SmallVec, smallvec};

use self::sealed::{Describe, Target};
use crate::dialler::Dialler;
use crate::driver::Host;
use crate::lock::lock;
use crate::net::TcpStream;

/// Something that names socket addresses. It is implemented for the same types as tokio's, and
/// inside a simulation it knows the simulated hosts' names.
pub trait ToSocketAddrs: Describe {}

type Addresses = SmallVec<[SocketAddr; 1]>;

mod sealed {
    #[derive(Debug)]
    pub enum Target {
        Addresses(super::Addresses),
        Name(String, u16),
    }

    pub trait Describe {
        fn describe(&self) -> std::io::Result<Target>;
    }
}

macro_rules! describe {
    ($($kind:ty: |$this:ident| $target:expr;)*) => {$(
        impl ToSocketAddrs for $kind {}

        impl Describe for $kind {
            fn describe(&self) -> io::Result<Target> {
                let $this = self;
                $target
            }
        }
    )*};
}

describe! {
    SocketAddr: |address| one(*address);
    SocketAddrV4: |address| one(*address);
    SocketAddrV6: |address| one(*address);
    (IpAddr, u16): |pair| one(*pair);
    (Ipv4Addr, u16): |pair| one(*pair);
    (Ipv6Addr, u16): |pair| one(*pair);
    &[SocketAddr]: |addresses| Ok(Target::Addresses(Addresses::from_slice(addresses)));
    (&str, u16): |pair| host_and_port(pair.0, pair.1);
    (String, u16): |pair| host_and_port(&pair.0, pair.1);
    str: |text| parse(text);
    String: |text| parse(text);
}

impl<T: ToSocketAddrs + ?Sized> ToSocketAddrs for &T {}

impl<T: Describe + ?Sized> Describe for &T {
    fn describe(&self) -> io::Result<Target> {
        (**self).describe()
    }
}

fn one(address: impl Into<SocketAddr>) -> io::Result<Target> {
    Ok(Target::Addresses(smallvec![address.into()]))
}

fn host_and_port(host: &str, port: u16) -> io::Result<Target> {
    host.parse::<IpAddr>()
        .map_or_else(|_| Ok(Target::Name(host.to_owned(), port)), |ip| one((ip, port)))
}

fn parse(text: &str) -> io::Result<Target> {
    if let Ok(address) = text.parse::<SocketAddr>() {
        return one(address);
    }
    let invalid = |problem: &str| {
        io::Error::new(ErrorKind::InvalidInput, format!("the address {text:?} {problem}"))
    };
    let (host, port) = text.rsplit_once(':').ok_or_else(|| invalid("has no port"))?;
    host_and_port(host, port.parse().map_err(|_| invalid("has no port from 0 to 65535"))?)
}

/// Resolves a name and port, or passes addresses through.
pub async fn lookup_host<T: ToSocketAddrs>(
    host: T,
) -> io::Result<impl Iterator<Item = SocketAddr>> {
    let addresses = match host.describe()? {
        Target::Addresses(addresses) => addresses,
        Target::Name(name, port) => {
            // The lock only makes this future `Sync`, as tokio's is.
            let resolving = Mutex::new(Host::current().network().resolve(&name, port));
            poll_fn(move |cx| lock(&resolving).as_mut().poll(cx)).await?.into()
        }
    };
    Ok(addresses.into_iter())
}

/// A name's addresses are raced. Those that the program lists are tried in its order, as by tokio.
pub(crate) async fn connect<A: ToSocketAddrs>(
    dialler: Dialler<'_>,
    to: A,
) -> io::Result<TcpStream> {
    let target: Target = to.describe()?;
    let carrier = match target {
        Target::Name(name, port) => Box::pin(dialler.connect_to_name(&name, port)).await,
        Target::Addresses(list) => {
            try_each_address(&list[..], |remote| dialler.connect_to_address(remote)).await
        }
    };
    carrier.map(TcpStream::new)
}

/// The first success, or else the last error.
pub(crate) async fn try_each_address<A: ToSocketAddrs, T, F: Future<Output = io::Result<T>>>(
    addresses: A,
    mut attempt: impl FnMut(SocketAddr) -> F,
) -> io::Result<T> {
    let mut last_error = None;
    for address in lookup_host(addresses).await? {
        match attempt(address).await {
            Ok(success) => return Ok(success),
            Err(error) => last_error = Some(error),
        }
    }
    Err(last_error.unwrap_or_else(|| {
        io::Error::new(ErrorKind::InvalidInput, "the name resolved to no address")
    }))
}
