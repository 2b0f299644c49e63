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

#[cfg(test)]
mod tests {
    use super::*;

    fn at(millis: u64) -> Instant {
        Instant::ZERO + Duration::from_millis(millis)
    }

    fn route(port: u16) -> Route {
        Route::new(SocketAddr::from(([10, 0, 0, 1], port)))
    }

    #[test]
    fn only_the_newest_packet_starts_a_challenge_which_is_repeated_seldom() {
        let mut addresses = Addresses::new(route(1));
        let mut challenge = |time: u64, port: u16, is_newest: bool| {
            addresses.challenge(
                at(time),
                (route(port), is_newest),
                Duration::from_millis(100),
                || time,
            )
        };
        assert_eq!([challenge(1, 2, false), challenge(2, 2, true)], [None, Some(2)]);
        assert_eq!([challenge(101, 2, true), challenge(102, 2, false)], [None, Some(2)]);
        assert_eq!([challenge(103, 3, false), challenge(104, 3, true)], [None, Some(104)]);
    }

    #[test]
    fn only_the_right_value_from_the_right_address_moves_it() {
        let local = |last: u8| Some(IpAddr::from([10, 0, 1, last]));
        for (before, after) in [(None, None), (local(1), local(2))] {
            let (old, new) =
                (Route { local: before, ..route(1) }, Route { local: local(2), ..route(2) });
            let mut addresses = Addresses::new(old);
            addresses.challenge(at(0), (new, true), Duration::ZERO, || 7);
            let responses = [(old, 7), (new, 8), (new, 7), (new, 7)];
            let left = responses.map(|(from, value)| addresses.handle_response(from.remote, value));
            assert_eq!(left, [None, None, Some(old), None]);
            assert_eq!(addresses.route, Route { local: after, ..new });
        }
    }

    #[test]
    fn a_challenged_end_is_unsettled_for_a_while() {
        let mut addresses = Addresses::new(route(1));
        assert!(!addresses.is_unsettled_at(at(0)));
        addresses.on_challenged(at(1000));
        assert!(addresses.is_unsettled_at(at(10_999)) && !addresses.is_unsettled_at(at(11_000)));
    }
}
