//! Weighs reports that the peer's port is closed. Hosts limit those, so a path's streams pool theirs.

use std::net::SocketAddr;

use crate::Instant;

/// Since when the peer's host has said that this port is closed, with no word from the port.
#[derive(Clone, Debug, Default)]
pub(super) struct ClosedPort(Option<(SocketAddr, Instant)>);

impl ClosedPort {
    /// Takes a report to a stream that last heard from `address` at `heard_at`. Returns when the first came.
    pub(super) fn on_report(
        &mut self,
        now: Instant,
        address: SocketAddr,
        heard_at: Instant,
    ) -> Instant {
        self.0.take_if(|(known, since)| *known != address || *since < heard_at);
        self.0.get_or_insert((address, now)).1
    }

    #[inline]
    pub(super) fn on_heard(&mut self, from: SocketAddr) {
        self.0.take_if(|(address, _)| *address == from);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reports_count_from_the_first_since_that_port_was_heard() {
        let at = Instant::from_nanos;
        let [one, other] = [1, 2].map(|port| SocketAddr::from(([10, 0, 0, 1], port)));
        let mut closed = ClosedPort::default();
        assert_eq!(closed.on_report(at(10), one, at(0)), at(10));
        closed.on_heard(other);
        assert_eq!(closed.on_report(at(20), one, at(10)), at(10));
        assert_eq!(closed.on_report(at(30), one, at(11)), at(30));
        assert_eq!(closed.on_report(at(40), other, at(0)), at(40));
        closed.on_heard(other);
        assert_eq!(closed.on_report(at(50), other, at(0)), at(50));
    }
}
