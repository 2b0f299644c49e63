//! Bulk writers that take turns on one thread.
//!
//! A writer that yields has data in flight. Left to its port's task, the acknowledgements would be
//! read only after every other writer's turn, and by then the buffers that they free have left the
//! CPU's cache. So the next writer collects them.

use std::cell::RefCell;
use std::sync::{Arc, Weak};

use penstock_proto::StreamId;
use tokio::task::coop;

use super::port::Port;
use super::waiting::charge_for;

/// A writer that is alone yields after two mebibytes...
const UNIT_ALONE: usize = 16 * 1024;
/// ...and among others after a quarter of that, which fits in a window, so each gets as much.
const UNIT_SHARED: usize = 4 * 1024;
/// A near peer has usually answered by the time that this much more is written.
const BYTES_BETWEEN_VISITS: usize = 128 * 1024;
const MAX_VISITS: u8 = 3;

thread_local! {
    static ROTA: RefCell<Rota> = RefCell::default();
}

#[derive(Default)]
struct Rota {
    /// The last writer to yield.
    last: Option<(Weak<Port>, StreamId)>,
    /// The one before it was another.
    is_shared: bool,
    visits_left: u8,
    written: usize,
}

/// Charges the task for a write. Returns whether that ends its turn, with others waiting for theirs.
pub(super) fn charge(port: &Arc<Port>, id: StreamId, len: usize) -> bool {
    let charge = |rota: &RefCell<Rota>| {
        let mut rota = rota.borrow_mut();
        charge_for(len, if rota.is_shared { UNIT_SHARED } else { UNIT_ALONE });
        !coop::has_budget_remaining() && rota.hand_over(port, id)
    };
    ROTA.try_with(charge).unwrap_or(false)
}

/// Call after a write, with no port locked.
pub(super) fn on_written(port: &Arc<Port>, len: usize) {
    let _ = ROTA.try_with(|rota| {
        let due = rota.borrow_mut().next_visit(port, len);
        if due.is_some_and(|(other, id)| other.collect_for(id)) {
            rota.borrow_mut().visits_left = 0;
        }
    });
}

impl Rota {
    fn hand_over(&mut self, port: &Arc<Port>, id: StreamId) -> bool {
        let before = self.last.replace((Arc::downgrade(port), id));
        self.is_shared =
            before.is_some_and(|(other, its)| (other.as_ptr(), its) != (Arc::as_ptr(port), id));
        (self.visits_left, self.written) = (MAX_VISITS, 0);
        self.is_shared
    }

    fn next_visit(&mut self, writer: &Arc<Port>, len: usize) -> Option<(Arc<Port>, StreamId)> {
        let (port, id) = self.last.as_ref().filter(|_| self.visits_left > 0)?;
        self.written = self.written.saturating_add(len);
        if self.written < BYTES_BETWEEN_VISITS || port.as_ptr() == Arc::as_ptr(writer) {
            return None;
        }
        (self.written, self.visits_left) = (0, self.visits_left - 1);
        Some((port.upgrade()?, *id))
    }
}

impl Port {
    /// Receives, and says whether `id` needs no further visit.
    fn collect_for(&self, id: StreamId) -> bool {
        let Some(mut turn) = self.try_turn() else { return true };
        turn.receive();
        turn.supervision.on_served();
        let is_settled = !turn.endpoint.contains(id) || turn.endpoint.is_acknowledged(id);
        if is_settled {
            turn.postpone_alarm();
        }
        is_settled
    }
}
