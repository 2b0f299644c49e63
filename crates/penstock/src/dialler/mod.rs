//! The one way to open a stream. It races a name's addresses, and for each address the transports.
//!
//! | Module | Job |
//! |---|---|
//! | [`addresses`] | Which of a name's addresses is tried when (RFC 8305) |
//! | [`lookup`] | Finds them, without waiting for a family that is slow |
//! | [`transports`] | Which transport and port is tried when, for one address |
//! | [`probe`] | Finds out whether UDP passes, unseen by the server's program |
//! | [`race`] | Runs attempts side by side |
//! | [`hello`] | Sends a ClientHello with each attempt |
//!
//! The program can write nothing before an attempt has won, so none of its bytes goes out on two.

mod addresses;
mod hello;
mod lookup;
mod probe;
mod race;
mod transports;

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::sync::{Arc, Mutex};

use penstock_proto::{Dial, Settings};

pub(crate) use self::addresses::race_addresses;
pub(crate) use self::hello::Hello;
#[cfg(feature = "rustls-0_23")]
pub(crate) use self::hello::note_answer;
use crate::driver::{Binding, Contest, Host, Presets, StreamHandle, dial, in_family};
use crate::history::Destination;
use crate::lock::lock;
use crate::network::{Open, wildcard_like};
use crate::os::tcp;
use crate::transport::Carrier;

/// Where a connection starts from.
pub(crate) enum Origin<'a> {
    /// A new socket for each attempt.
    NewSocket,
    /// An endpoint's port.
    Shared(&'a Binding, Dial),
    /// The ports that the program has bound. Each serves one attempt.
    Bound(Mutex<Option<Binding>>, Mutex<Option<tcp::Socket>>),
}

pub(crate) struct Dialler<'a> {
    host: Host,
    settings: Settings,
    origin: Origin<'a>,
    /// The local address and the device, as far as they are fixed.
    request: Option<Open>,
    presets: Presets,
    hello: Option<Hello>,
}

impl<'a> Dialler<'a> {
    pub(crate) fn new(host: Host) -> Self {
        let (settings, presets) = (host.settings(), Presets::default());
        Self { host, settings, origin: Origin::NewSocket, request: None, presets, hello: None }
    }

    pub(crate) fn for_endpoint(binding: &'a Binding, dial: Dial) -> Self {
        Self {
            host: binding.host().clone(),
            settings: binding.settings(),
            origin: Origin::Shared(binding, dial),
            request: Some(Open::at(binding.local_addr())),
            presets: Presets::default(),
            hello: None,
        }
    }

    pub(crate) fn for_socket(
        host: Host,
        origin: Origin<'a>,
        request: Open,
        presets: Presets,
    ) -> Self {
        Self { origin, request: Some(request), presets, ..Self::new(host) }
    }

    pub(crate) async fn connect_to_name(&self, name: &str, port: u16) -> io::Result<Carrier> {
        let contest: Arc<Contest> = Arc::default();
        let attempt = |remote: SocketAddr| self.connect(remote, Some(&contest));
        race_addresses(&self.host, (name, port), |remote| self.destination(remote), attempt).await
    }

    pub(crate) async fn connect_to_address(&self, remote: SocketAddr) -> io::Result<Carrier> {
        self.connect(remote, None).await
    }

    async fn connect(
        &self,
        remote: SocketAddr,
        contest: Option<&Arc<Contest>>,
    ) -> io::Result<Carrier> {
        if !self.settings.tcp_fallback {
            return self.dial_usual_port(remote, true, contest).await.map(Carrier::Penstock);
        }
        // Boxed, so that a connection without the fallback moves no larger a future.
        Box::pin(self.race_transports(remote, contest.cloned().unwrap_or_default())).await
    }

    fn device(&self) -> Option<Vec<u8>> {
        self.request.as_ref()?.device.clone()
    }

    fn destination(&self, remote: SocketAddr) -> Destination {
        let fixed = self.request.as_ref().filter(|request| !request.local.ip().is_unspecified());
        let local: Option<SocketAddr> = fixed.map(|request| {
            let mut local: SocketAddr = in_family(request.local, remote.is_ipv4());
            local.set_port(0);
            local
        });
        Destination { remote, local, device: self.device() }
    }

    /// An early stream counts as open before anything is heard, so it would win any race.
    async fn dial_usual_port(
        &self,
        remote: SocketAddr,
        may_be_early: bool,
        contest: Option<&Arc<Contest>>,
    ) -> io::Result<StreamHandle> {
        if let Some(hello) = &self.hello {
            return Box::pin(self.say_hello((remote, hello), may_be_early, contest)).await;
        }
        match &self.origin {
            Origin::NewSocket => {
                let options = (self.presets, self.device());
                dial((&self.host, &self.settings), remote, options, contest).await
            }
            Origin::Shared(binding, dial) => {
                let dial: Dial = if may_be_early { *dial } else { Dial::Handshake };
                binding.connect(remote, dial, contest).await
            }
            Origin::Bound(binding, _) => {
                let binding: Binding = lock(binding).take().ok_or(ErrorKind::AddrInUse)?;
                let shareable: bool = self.request.as_ref().is_some_and(|open| open.beside_others);
                binding.connect_alone(remote, shareable, contest).await
            }
        }
    }

    fn is_shared(&self) -> bool {
        matches!(self.origin, Origin::Shared(..))
    }

    /// Only an endpoint has a choice: other ports are new anyway, or the program's own.
    async fn dial_new_port(
        &self,
        to: &Destination,
        contest: &Arc<Contest>,
    ) -> io::Result<StreamHandle> {
        let (remote, contest) = (to.remote, Some(contest));
        match to.local {
            _ if !self.is_shared() => self.dial_usual_port(remote, false, contest).await,
            None => dial((&self.host, &self.settings), remote, (self.presets, None), contest).await,
            Some(local) => {
                let binding =
                    Binding::new(self.host.clone(), &Open::at(local), self.settings.clone())?;
                binding.connect_alone(remote, false, contest).await
            }
        }
    }

    fn tcp_socket(&self, to: &Destination) -> io::Result<tcp::Socket> {
        let bound: Option<tcp::Socket> = match &self.origin {
            Origin::Bound(_, socket) => lock(socket).take(),
            _ => None,
        };
        bound.map_or_else(|| tcp::Socket::open(&any_port(to)), Ok)
    }
}

/// A request for a socket from which to reach `destination`.
fn any_port(destination: &Destination) -> Open {
    let local: SocketAddr = destination.local.unwrap_or(wildcard_like(destination.remote));
    Open { device: destination.device.clone(), ..Open::at(local) }
}
