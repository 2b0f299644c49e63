//! Keeps each peer's packets coming to this socket while it shares its port with a process that
//! would not pass them on.

use std::collections::HashSet;
use std::net::SocketAddr;
use std::time::Duration;

use penstock_proto::{Endpoint, Instant, StreamId};

use super::socket::PortSocket;

/// The pins of streams that have ended are kept for this long, or until there are many.
const REVIEW_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct Pins {
    /// How many more peers may be pinned before the next review.
    allowed: u32,
    review_at: Option<Instant>,
}

impl Pins {
    pub(super) fn add(
        &mut self,
        now: Instant,
        id: StreamId,
        endpoint: &Endpoint,
        socket: &PortSocket,
    ) {
        match self.allowed.checked_sub(1) {
            Some(allowed) => self.allowed = allowed,
            None => self.review(now, endpoint, socket),
        }
        socket.change(|socket| socket.pin(endpoint.route(id)));
        self.review_at.get_or_insert(now + REVIEW_INTERVAL);
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        self.review_at
    }

    pub(super) fn clear(&mut self, socket: &PortSocket) {
        socket.change(|socket| socket.retain_pins(&|_| false));
        *self = Self::default();
    }

    /// Pins the peers that have moved, and unpins those that have gone.
    pub(super) fn review(&mut self, now: Instant, endpoint: &Endpoint, socket: &PortSocket) {
        let routes = || endpoint.streams().map(|id| endpoint.route(id));
        let peers: HashSet<SocketAddr> = routes().map(|route| route.remote).collect();
        let pins = socket.change(|socket| {
            routes().for_each(|route| socket.pin(route));
            socket.retain_pins(&|peer| peers.contains(&peer)) as u32
        });
        let pins = pins.unwrap_or(0);
        self.allowed = 16 + pins / 2;
        self.review_at = (pins > 0).then(|| now + REVIEW_INTERVAL * (1 + pins / 10_000));
    }
}
