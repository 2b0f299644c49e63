//! Takes in a connection's covered segments and repair packets, and delivers what they rebuild.

use penstock_wire::{Data, Repair, ShortNumber};
use tracing::trace;

use super::{Connection, Dropped};
use crate::Instant;
use crate::buffer::Memory;
use crate::repair::{Rebuilt, Solvable};
use crate::shared::Shared;

impl Connection {
    /// Call once the segment that held `data` has been taken.
    pub(crate) fn keep_covered(&mut self, now: Instant, data: &Data<'_>, shared: &mut Shared) {
        if self.may_rebuild(now, &mut shared.memory) && !data.payload.is_empty() {
            let rebuilder = self.rebuilder.get_or_insert_default();
            rebuilder.on_packet(data.payload.len());
            rebuilder.keep(data.offset, data.payload, self.sizer.size(), &mut shared.memory);
        }
    }

    pub(crate) fn owes_ack(&self) -> bool {
        self.acks.is_pending()
    }

    /// Call once the packet has been taken as a segment, with whether an acknowledgement was owed before.
    pub(crate) fn handle_repair(
        &mut self,
        now: Instant,
        (repair, owed_ack): (&Repair<'_>, bool),
        shared: &mut Shared,
    ) {
        if !owed_ack && !repair.data.fin {
            self.acks.cancel_deadline();
        }
        if self.may_rebuild(now, &mut shared.memory) {
            let stream = (self.receive.in_order(), self.sizer.size());
            self.rebuilder.get_or_insert_default().on_repair(repair, stream, &mut shared.memory);
        }
    }

    pub(super) fn stop_rebuilding(&mut self, memory: &mut Memory) {
        if let Some(rebuilder) = self.rebuilder.take() {
            rebuilder.release(memory);
        }
    }

    fn may_rebuild(&mut self, now: Instant, memory: &mut Memory) -> bool {
        let is_of_use: bool =
            self.opening.rebuilds && self.closing.is_untouched() && !self.receive.is_complete();
        match is_of_use {
            true => self.timers.tidy_later(now, false),
            false => self.stop_rebuilding(memory),
        }
        is_of_use
    }

    pub(crate) fn take_solvable(&mut self, memory: &mut Memory) -> Option<Solvable> {
        self.rebuilder.as_mut()?.take_solvable(self.receive.in_order(), memory)
    }

    /// The lost packets stay out of the acknowledged runs, so the sender still counts them as lost.
    /// Only the cumulative offset shows that their bytes have arrived.
    pub(crate) fn handle_rebuilt(
        &mut self,
        now: Instant,
        mut rebuilt: Rebuilt,
        shared: &mut Shared,
    ) -> Result<(), Dropped> {
        // While the block was decoded, the stream may have ended or the pieces have come.
        if !self.may_rebuild(now, &mut shared.memory) {
            return Ok(());
        }
        rebuilt.retain(|(offset, bytes)| {
            let range = *offset..*offset + bytes.len() as u64;
            range.end > self.receive.in_order()
                && !self.rebuilder.as_ref().is_some_and(|rebuilder| rebuilder.holds(&range))
        });
        for (offset, bytes) in rebuilt {
            let data = Data::new(ShortNumber::default(), offset, &bytes);
            self.check_bytes(&data, shared)?;
            shared.totals.bytes_rebuilt += bytes.len() as u64;
            trace!(parent: &self.span, %offset, len = bytes.len(), "rebuilt");
            self.counters.bytes_rebuilt += bytes.len() as u64;
            self.store(&data, None, shared);
            self.acks.send_now();
            // The next block of small messages may take this one in too.
            if let Some(rebuilder) = &mut self.rebuilder {
                rebuilder.keep(offset, &bytes, self.sizer.size(), &mut shared.memory);
            }
        }
        Ok(())
    }
}
