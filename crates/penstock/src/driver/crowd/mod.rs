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

use penstock_proto::{Instant, StreamId};

pub(super) use self::lane::{Lanes, Seat};
pub(super) use self::rota::collect_for_last_writer;
use super::port::{Port, PortState, Turn};
use super::waiting::end_task_turn;

/// Long enough that changing streams, which is to cold state, costs only a few percent.
const STINT: u32 = 1 << 20;
/// Short, so that many new streams soon fall into line.
const FIRST_STINT: u32 = 128 * 1024;

/// One stream's progress through its stints.
pub(super) struct Stints {
    left: u32,
    /// The last stint is over, and the lane has not yet let the next begin.
    is_between: bool,
    seat: Option<Box<Seat>>,
}

impl Default for Stints {
    fn default() -> Self {
        Self { left: FIRST_STINT, is_between: false, seat: None }
    }
}

impl Stints {
    pub(super) fn is_seated(&self) -> bool {
        self.seat.is_some()
    }
}

impl Turn<'_> {
    /// Whether a bulk write may go ahead. If not, `waker` is woken when it may.
    pub(super) fn admit_writer(&mut self, id: StreamId, waker: &Waker) -> bool {
        let is_between = self.entry(id).stints.is_between;
        if !is_between || self.task.clock_is_paused || self.endpoint.write_has_ended(id) {
            return true;
        }
        let (now, peer) = (self.now(), self.endpoint.route(id).remote);
        let state = &mut **self;
        let Stints { is_between, seat, .. } = &mut state.streams[id.index()].stints;
        let seat = seat.get_or_insert_with(|| Box::new(Seat::towards(peer)));
        *is_between = !seat.enter(now, waker);
        if !*is_between {
            return true;
        }
        state.checks.check_on_lane(seat, now);
        state.update_seat(id, now);
        self.is_uneventful = false;
        false
    }

    /// Counts a bulk write, and gives way if it ends the stint and others are waiting.
    pub(super) fn spend_stint(&mut self, port: &Arc<Port>, id: StreamId, len: usize) {
        if !self.supervision.is_on_real_clock() {
            return;
        }
        let stints = &mut self.entry(id).stints;
        stints.left = stints.left.saturating_sub(len.try_into().unwrap_or(u32::MAX));
        if stints.left > 0 {
            return;
        }
        (stints.left, stints.is_between) = (STINT, true);
        let shares_lane = stints.seat.as_ref().is_some_and(|seat| seat.is_shared());
        if rota::hand_over(port, id) || shares_lane {
            // Otherwise the last of the stint would wait for more, and then for a delayed answer.
            self.endpoint.request_ack(id);
            self.defers_sending = false;
            end_task_turn();
        }
    }
}

impl PortState {
    /// Tells the stream's lane what it now has under way.
    pub(super) fn update_seat(&mut self, id: StreamId, now: Instant) {
        if let Some(seat) = &mut self.streams[id.index()].stints.seat
            && self.endpoint.contains(id)
        {
            seat.update(
                now,
                self.endpoint.under_way(id),
                self.endpoint.min_rtt(id),
                &mut self.woken,
            );
        }
    }
}
