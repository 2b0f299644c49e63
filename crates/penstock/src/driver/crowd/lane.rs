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

pub(super) fn is_on_this_host(peer: SocketAddr) -> bool {
    peer.ip().to_canonical().is_loopback()
}

/// One stream's part in a lane.
pub(super) struct Seat {
    lane: Arc<Lane>,
    under_way: u64,
    ticket: Option<Ticket>,
}

impl Seat {
    pub(super) fn towards(now: Instant, peer: SocketAddr) -> Self {
        let mut lanes = lock(&BY_PEER);
        let known = lanes.entry(peer).or_default();
        let lane = known.upgrade().unwrap_or_else(|| {
            Arc::new(Lane { peer, line: Mutex::new(Line::new(now, is_on_this_host(peer))) })
        });
        *known = Arc::downgrade(&lane);
        Self { lane, under_way: 0, ticket: None }
    }

    pub(super) fn is_shared(&self) -> bool {
        Arc::strong_count(&self.lane) > 1
    }

    pub(super) fn enter(&mut self, now: Instant, waker: &Waker) -> Option<u32> {
        lock(&self.lane.line).enter(now, &mut self.ticket, self.under_way, waker)
    }

    /// Returns when the line wants a reminder to go on, if it does.
    pub(super) fn update(
        &mut self,
        now: Instant,
        under_way: u64,
        min_rtt: Duration,
        woken: &mut Woken,
    ) -> Option<Instant> {
        let before = std::mem::replace(&mut self.under_way, under_way);
        let mut line = lock(&self.lane.line);
        line.update(now, (before, under_way), min_rtt);
        line.advance(now, woken)
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        let mut woken = Woken::new();
        let mut line = lock(&self.lane.line);
        line.leave(self.ticket, self.under_way, &mut woken);
        // There is no port here to take a reminder. Those of the waiting writers check anyway.
        line.advance(crate::os::now(), &mut woken);
        drop(line);
        woken.into_iter().for_each(Waker::wake);
    }
}

/// The lanes that the keeper keeps moving on a port's behalf.
#[derive(Default)]
pub(in crate::driver) struct Lanes {
    by_peer: BTreeMap<SocketAddr, Weak<Lane>>,
    pub(in crate::driver) reminder: Option<Instant>,
}

impl Lanes {
    pub(super) fn add(&mut self, seat: &Seat) {
        self.by_peer.insert(seat.lane.peer, Arc::downgrade(&seat.lane));
    }

    pub(super) fn remind(&mut self, seat: &Seat, at: Instant) {
        self.add(seat);
        self.reminder = Instant::earliest([self.reminder, Some(at)]);
    }

    /// Returns whether anybody is still waiting.
    pub(in crate::driver) fn advance(&mut self, now: Instant, woken: &mut Woken) -> bool {
        self.reminder.take_if(|at| *at <= now);
        self.by_peer.retain(|_, lane| {
            let Some(lane) = lane.upgrade() else { return false };
            let mut line = lock(&lane.line);
            self.reminder = Instant::earliest([self.reminder, line.advance(now, woken)]);
            line.has_waiting()
        });
        !self.by_peer.is_empty()
    }
}
