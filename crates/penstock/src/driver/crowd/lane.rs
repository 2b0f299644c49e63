//! A process's bulk writers to one near socket wait in line, so that together they load it as one.
//!
//! Each stream's window suits that stream alone. A hundred of them would bury a busy receiver: its
//! socket overflows, round trips grow, and every byte leaves the CPU's cache before it is read.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex, Weak};
use std::task::Waker;
use std::time::Duration;

use penstock_proto::Instant;

use super::line::{Line, Ticket};
use crate::driver::lock;
use crate::driver::waiting::Woken;

static BY_PEER: Mutex<BTreeMap<SocketAddr, Weak<Lane>>> = Mutex::new(BTreeMap::new());

/// A port's lock may be held while taking a lane's, never the other way round.
struct Lane {
    peer: SocketAddr,
    line: Mutex<Line>,
}

impl Drop for Lane {
    fn drop(&mut self) {
        let mut lanes = lock(&BY_PEER);
        if lanes.get(&self.peer).is_some_and(|known| known.strong_count() == 0) {
            lanes.remove(&self.peer);
        }
    }
}

/// One stream's part in a lane.
pub(in crate::driver) struct Seat {
    lane: Arc<Lane>,
    under_way: u64,
    ticket: Option<Ticket>,
}

impl Seat {
    pub(super) fn towards(peer: SocketAddr) -> Self {
        let mut lanes = lock(&BY_PEER);
        let known = lanes.entry(peer).or_default();
        let lane =
            known.upgrade().unwrap_or_else(|| Arc::new(Lane { peer, line: Mutex::default() }));
        *known = Arc::downgrade(&lane);
        Self { lane, under_way: 0, ticket: None }
    }

    pub(super) fn is_shared(&self) -> bool {
        Arc::strong_count(&self.lane) > 1
    }

    pub(super) fn enter(&mut self, now: Instant, waker: &Waker) -> bool {
        lock(&self.lane.line).enter(now, &mut self.ticket, self.under_way, waker)
    }

    pub(super) fn update(
        &mut self,
        now: Instant,
        under_way: u64,
        min_rtt: Duration,
        woken: &mut Woken,
    ) {
        let before = std::mem::replace(&mut self.under_way, under_way);
        lock(&self.lane.line).update(now, (before, under_way), min_rtt, woken);
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        let mut woken = Woken::new();
        lock(&self.lane.line).leave(self.ticket, self.under_way, &mut woken);
        woken.into_iter().for_each(Waker::wake);
    }
}

/// The lanes in which a port's writers wait, for the keeper to check on.
#[derive(Default)]
pub(in crate::driver) struct Lanes(BTreeMap<SocketAddr, Weak<Lane>>);

impl Lanes {
    pub(in crate::driver) fn add(&mut self, seat: &Seat) {
        self.0.insert(seat.lane.peer, Arc::downgrade(&seat.lane));
    }

    /// Moves those that are stuck. Returns whether anybody is still waiting.
    pub(in crate::driver) fn check(&mut self, now: Instant, woken: &mut Woken) -> bool {
        self.0.retain(|_, lane| {
            lane.upgrade().is_some_and(|lane| lock(&lane.line).check(now, woken))
        });
        !self.0.is_empty()
    }
}
