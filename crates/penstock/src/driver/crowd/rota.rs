//! Bulk writers that take turns on one thread.
//!
//! A writer that gives way has data in flight. Left to its port's task, the acknowledgements would
//! be read only after every other writer's stint, and by then the buffers that they free have left
//! the CPU's cache. So the next writer collects them.

use std::cell::RefCell;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Weak};

use penstock_proto::StreamId;

use crate::driver::port::Port;

/// A near peer has usually answered by the time that this much more is written.
const BYTES_BETWEEN_VISITS: usize = 128 * 1024;
const MAX_VISITS: u8 = 3;

thread_local! {
    static LAST_WRITER: RefCell<Option<LastWriter>> = const { RefCell::new(None) };
}

/// The last on this thread to end a stint.
struct LastWriter {
    port: Weak<Port>,
    id: StreamId,
    visits_left: u8,
    /// By others, since the last visit.
    written: usize,
}

/// Notes that a stint has ended, and says whether the one before it was another stream's.
pub(super) fn hand_over(port: &Arc<Port>, id: StreamId) -> bool {
    let writer = LastWriter { port: Arc::downgrade(port), id, visits_left: MAX_VISITS, written: 0 };
    let before = LAST_WRITER.try_with(|last| last.replace(Some(writer))).ok().flatten();
    before.is_some_and(|before| (before.port.as_ptr(), before.id) != (Arc::as_ptr(port), id))
}

/// Call after a bulk write to `port`, with no port locked.
pub(in crate::driver) fn collect_for_last_writer(port: &Arc<Port>, len: usize) {
    let _ = LAST_WRITER.try_with(|last| {
        let due = last.borrow_mut().as_mut().and_then(|last| last.next_visit(port, len));
        if due.is_some_and(|(other, id)| other.collect_for(id))
            && let Some(last) = last.borrow_mut().as_mut()
        {
            last.visits_left = 0;
        }
    });
}

impl LastWriter {
    fn next_visit(&mut self, writer: &Arc<Port>, len: usize) -> Option<(Arc<Port>, StreamId)> {
        self.written = self.written.saturating_add(len);
        if self.written < BYTES_BETWEEN_VISITS || self.port.as_ptr() == Arc::as_ptr(writer) {
            return None;
        }
        (self.written, self.visits_left) = (0, self.visits_left.checked_sub(1)?);
        Some((self.port.upgrade()?, self.id))
    }
}

impl Port {
    /// Receives, and says whether `id` needs no further visit.
    fn collect_for(&self, id: StreamId) -> bool {
        let Some(mut turn) = self.try_turn() else { return true };
        // Its observer may panic. That fails its own port, and is nothing to this writer.
        let visit = AssertUnwindSafe(move || {
            turn.receive();
            turn.checks.on_served();
            let is_settled = !turn.endpoint.contains(id) || turn.endpoint.is_acknowledged(id);
            if is_settled {
                turn.postpone_alarm();
            }
            is_settled
        });
        catch_unwind(visit).unwrap_or(true)
    }
}
