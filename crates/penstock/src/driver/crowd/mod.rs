//! Many streams that write in bulk at once.
//!
//! Each writes for a *stint*, and then gives way: on its thread to the next in the [`rota`], and
//! towards its peer to the next in the [`lane`]. None of this applies on a simulated clock, where
//! work takes no time.

mod lane;
mod line;
mod rota;

use std::sync::Arc;
use std::task::Waker;
use std::time::Duration;

use penstock_proto::{Instant, StreamId};
use tokio::task::coop;

pub(super) use self::lane::Lanes;
use self::lane::{Seat, is_on_this_host};
pub(super) use self::rota::collect_for_last_writer;
use super::port::{Port, PortState, Turn};
use super::waiting::{charge_for, end_task_turn};

/// Long enough that changing streams, which is to cold state, costs only a few percent.
const LONGEST_STINT: u32 = 1 << 20;
/// Also a stream's first, so that many new ones soon fall into line.
const SHORTEST_STINT: u32 = 128 * 1024;
/// On this host, a stream that starts with so large a write is in line from the start.
const BULK_WRITE: usize = 32 * 1024;
/// A writer that stays away for this long of its own accord is sending messages, not bulk.
const PAUSE: Duration = Duration::from_micros(200);

/// One stream's progress through its stints.
pub(super) struct Stints {
    left: u32,
    /// It has made no large write yet.
    is_new: bool,
    /// The last stint is over, and the lane has not yet let the next begin.
    is_between: bool,
    /// When the last write was, unless the writer was made to stop after it.
    free_since: Option<Instant>,
    seat: Option<Box<Seat>>,
}

impl Default for Stints {
    fn default() -> Self {
        Self { left: SHORTEST_STINT, is_new: true, is_between: false, free_since: None, seat: None }
    }
}

impl Stints {
    pub(super) fn is_seated(&self) -> bool {
        self.seat.is_some()
    }
}

impl Turn<'_> {
    /// Whether a large write may go ahead. If not, `waker` is woken when it may.
    pub(super) fn admit_writer(&mut self, id: StreamId, len: usize, waker: &Waker) -> bool {
        let now = self.now();
        if std::mem::take(&mut self.entry(id).stints.is_new) && len >= BULK_WRITE {
            let is_local = self.supervision.is_on_real_clock()
                && is_on_this_host(self.endpoint.route(id).remote);
            self.entry(id).stints.is_between = is_local;
        }
        let stints = &mut self.entry(id).stints;
        if stints.free_since.take().is_some_and(|since| now - since >= PAUSE) {
            stints.left = if stints.is_between { 0 } else { stints.left }.max(SHORTEST_STINT);
            stints.is_between = false;
        }
        if !stints.is_between || self.task.clock_is_paused || self.endpoint.write_has_ended(id) {
            return true;
        }
        let peer = self.endpoint.route(id).remote;
        let state = &mut **self;
        let Stints { left, is_between, seat, .. } = &mut state.streams[id.index()].stints;
        let seat = seat.get_or_insert_with(|| Box::new(Seat::towards(now, peer)));
        if let Some(stint) = seat.enter(now, waker) {
            (*left, *is_between) = (stint.min(*left), false);
            return true;
        }
        state.checks.lanes.add(seat);
        state.checks.check_soon(now);
        state.update_seat(id, now);
        self.is_uneventful = false;
        false
    }

    /// Counts a large write that took `taken` of `len` bytes, and gives way if it ends the stint
    /// and others are waiting.
    pub(super) fn spend_stint(
        &mut self,
        port: &Arc<Port>,
        id: StreamId,
        (taken, len): (usize, usize),
    ) {
        charge_for(taken);
        if !self.supervision.is_on_real_clock() {
            return;
        }
        let now = self.now();
        let stints = &mut self.entry(id).stints;
        stints.left = stints.left.saturating_sub(taken.try_into().unwrap_or(u32::MAX));
        if stints.left == 0 {
            (stints.left, stints.is_between) = (LONGEST_STINT, true);
            let shares_lane = stints.seat.as_ref().is_some_and(|seat| seat.is_shared());
            if rota::hand_over(port, id) || shares_lane {
                // Otherwise the last of the stint would wait for more, and then for a delayed answer.
                self.endpoint.request_ack(id);
                self.defers_sending = false;
                end_task_turn();
            }
        }
        self.entry(id).stints.free_since =
            (taken == len && coop::has_budget_remaining()).then_some(now);
    }
}

impl PortState {
    /// Tells the stream's lane what it now has under way.
    pub(super) fn update_seat(&mut self, id: StreamId, now: Instant) {
        if let Some(seat) = &mut self.streams[id.index()].stints.seat
            && self.endpoint.contains(id)
        {
            let (under_way, min_rtt) = (self.endpoint.under_way(id), self.endpoint.min_rtt(id));
            if let Some(at) = seat.update(now, under_way, min_rtt, &mut self.woken) {
                self.checks.lanes.remind(seat, at);
            }
        }
    }
}
