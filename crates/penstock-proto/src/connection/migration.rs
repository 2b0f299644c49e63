//! Follows a peer to a new address, once it has shown that it receives there.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use crate::{Instant, Route};

/// An end that has been moved without its knowledge expects that again for this long.
const UNSETTLED: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Debug)]
struct Candidate {
    route: Route,
    value: u64,
    challenged_at: Instant,
}

#[derive(Clone, Debug)]
pub(crate) struct Addresses {
    pub(crate) route: Route,
    /// Where the peer's packets arrive. A client reports it but leaves the choice to the OS.
    pub(crate) reached_at: Option<IpAddr>,
    candidate: Option<Box<Candidate>>,
    unsettled_until: Instant,
}

impl Addresses {
    pub(crate) fn new(route: Route) -> Self {
        Self { route, reached_at: route.local, candidate: None, unsettled_until: Instant::ZERO }
    }

    /// The peer has challenged this end, so it sees it at a new address.
    pub(crate) fn on_challenged(&mut self, now: Instant) {
        self.unsettled_until = now + UNSETTLED;
    }

    #[inline]
    pub(crate) fn is_unsettled_at(&self, time: Instant) -> bool {
        time < self.unsettled_until
    }

    /// A good packet came by `route`, which is not the present one. Returns a value to challenge
    /// that address with, unless one went there within `interval`. Only the peer's newest packet
    /// starts a move: an older one may have come by the way that it has left (RFC 9000 §9.3).
    pub(crate) fn challenge(
        &mut self,
        now: Instant,
        (route, is_newest): (Route, bool),
        interval: Duration,
        random: impl FnOnce() -> u64,
    ) -> Option<u64> {
        let value = match self.candidate.as_ref().filter(|known| known.route.remote == route.remote)
        {
            Some(known) if now - known.challenged_at < interval => return None,
            Some(known) => known.value,
            None if is_newest => random(),
            None => return None,
        };
        self.candidate = Some(Box::new(Candidate { route, value, challenged_at: now }));
        Some(value)
    }

    /// Moves to the challenged address if `value` is right and came `from` there. Returns the route
    /// that it left.
    pub(crate) fn handle_response(&mut self, from: SocketAddr, value: u64) -> Option<Route> {
        let is_right =
            |known: &mut Box<Candidate>| (known.route.remote, known.value) == (from, value);
        let proved = self.candidate.take_if(is_right)?.route;
        let local = self.route.local.and(proved.local);
        Some(std::mem::replace(&mut self.route, Route { local, ..proved }))
    }
}
