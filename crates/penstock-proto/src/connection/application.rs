//! The application's side of a connection: reading and writing.

use bytes::Bytes;
use penstock_wire::StreamOffset;

use super::Connection;
use crate::buffer::{Block, Loan, RESERVE};
use crate::shared::Shared;
use crate::stream::{FAR_FIRST_WINDOW, FIRST_WINDOW};
use crate::{Error, Settings};

/// Few unsent bytes are kept, so that they are still in the CPU's cache when they leave.
const UNSENT_WHILE_FLOWING: u64 = 192 * 1024;
/// As much as kernel TCP takes, for programs that write a lot before their peer starts to read.
const UNSENT_WHILE_STALLED: u64 = 4 << 20;
/// Those two allowances come out of the first eighth, and thirty-second, of the memory budget.
const PART_WHILE_FLOWING: u64 = 8;
const PART_WHILE_STALLED: u64 = 32;
/// A waiting writer is woken for this much room, or for half of what it has buffered.
const WORTH_WAKING: u64 = 64 * 1024;

/// What can be set for each stream. Start from `StreamOptions::default()` and set fields.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct StreamOptions {
    /// Turns Nagle's algorithm off.
    pub nodelay: bool,
    /// Replaces the endpoint's `max_send_window`.
    pub send_buffer: Option<u64>,
    /// Replaces the endpoint's `max_receive_window`.
    pub receive_buffer: Option<u64>,
    /// The stream's packets are marked or routed apart from others. It counts only as it opens.
    #[doc(hidden)]
    pub keeps_own_path: bool,
}

impl StreamOptions {
    pub(crate) fn may_share_path(&self, settings: &Settings) -> bool {
        !self.keeps_own_path && settings.may_share_paths()
    }

    pub(super) fn send_limit(&self, settings: &Settings) -> u64 {
        self.send_buffer.map_or(settings.max_send_window, |size| size.clamp(2048, 1 << 30))
    }

    pub(crate) fn receive_limit(&self, settings: &Settings) -> u64 {
        self.receive_buffer.map_or(settings.max_receive_window, |size| size.clamp(2048, 1 << 30))
    }

    /// `unaccepted` streams have been promised such a window too, and nobody is reading them.
    pub(crate) fn first_window(&self, unaccepted: usize, shared: &Shared) -> u32 {
        self.window_up_to(FIRST_WINDOW, unaccepted, shared)
    }

    pub(crate) fn far_first_window(&self, unaccepted: usize, shared: &Shared) -> u32 {
        self.window_up_to(FAR_FIRST_WINDOW, unaccepted, shared)
    }

    fn window_up_to(&self, most: u64, unaccepted: usize, shared: &Shared) -> u32 {
        let affordable = shared.memory.free() / (4 * (unaccepted as u64 + 1));
        affordable.clamp(RESERVE, most).min(self.receive_limit(&shared.settings)) as u32
    }
}

/// What the application has asked for.
#[derive(Clone, Debug, Default)]
pub(super) struct Demands {
    pub(super) options: StreamOptions,
    /// Bytes below this must not wait for a fuller batch.
    pub(super) pushed: StreamOffset,
    /// Somebody waits for the acknowledgement of the positions below this.
    pub(super) awaited: StreamOffset,
    /// The peer's window has stayed shut, and the unsent bytes have not all left since.
    pub(super) stalled: bool,
    /// The last write took all the room that there was, so more is probably waiting.
    filled_room: bool,
    /// Where the bytes begin that have been written without a pause.
    pub(super) burst_start: StreamOffset,
}

impl Demands {
    pub(super) fn new(options: StreamOptions) -> Self {
        Self { options, ..Self::default() }
    }
}

impl Connection {
    pub(crate) fn options(&self) -> StreamOptions {
        self.demands.options
    }

    pub(crate) fn set_options(&mut self, options: StreamOptions, settings: &Settings) {
        self.demands.options = options;
        self.sizer.limit = options.receive_limit(settings);
    }

    #[inline]
    pub(crate) fn unsent(&self) -> u64 {
        self.send.unsent()
    }

    /// The bytes that a write would take now, or why none ever will.
    pub(crate) fn write_room(&self, shared: &Shared) -> Result<u64, Error> {
        match self.closing.outcome {
            Some(Err(Error::Reset(_))) if self.receive.is_complete() => {
                return Err(Error::WriteClosed);
            }
            Some(Err(error)) => return Err(error),
            _ if self.send.is_finished() => return Err(Error::WriteClosed),
            _ => {}
        }
        let by_limit = self.demands.options.send_limit(&shared.settings);
        let by_limit = by_limit.saturating_sub(self.send.buffered());
        Ok(self.unsent_room(shared).min(by_limit).min(self.send.room(&shared.memory)))
    }

    /// A stream always gets room for what is about to leave. What must wait longer gets only memory
    /// that is to spare, so that streams which are stalled cannot starve those that flow.
    #[inline]
    fn unsent_room(&self, shared: &Shared) -> u64 {
        let (unsent, window) = (self.send.unsent(), self.membership.window());
        let ahead = if self.recovery.rtt.is_short_path() { 0 } else { window / 4 };
        let about_to_leave = window.min(UNSENT_WHILE_FLOWING).max(ahead);
        let needed = about_to_leave.min(self.send.edge() - self.send.next()).max(RESERVE);
        // Half of what is left, so that many writers come to equal shares.
        let spare = UNSENT_WHILE_FLOWING.min(shared.memory.left_of_part(PART_WHILE_FLOWING) / 2);
        let room = needed
            .max(spare)
            .saturating_sub(unsent)
            .min(self.membership.write_room(&self.backlog()));
        if !self.demands.stalled {
            return room;
        }
        let spare = shared.memory.left_of_part(PART_WHILE_STALLED);
        room.max(UNSENT_WHILE_STALLED.saturating_sub(unsent).min(spare))
    }

    /// Whether a waiting writer should be woken: not for every crumb of room.
    pub(crate) fn is_writable(&self, shared: &Shared) -> bool {
        let worthwhile = WORTH_WAKING.min(self.send.buffered().div_ceil(2)).max(1);
        self.write_room(shared).map_or(true, |room| room >= worthwhile)
    }

    /// How many of the `offered` bytes a write takes.
    #[inline]
    fn take_room(&mut self, offered: usize, shared: &Shared) -> Result<usize, Error> {
        let room: u64 = self.write_room(shared)?;
        let was_held: bool =
            std::mem::replace(&mut self.demands.filled_room, offered as u64 >= room);
        if !was_held && self.send.unsent() == 0 {
            self.demands.burst_start = self.send.end();
        }
        Ok(room.min(offered as u64) as usize)
    }

    /// Whether the writer is waiting for room, and so has not come to the end of its burst.
    pub(super) fn is_writer_held(&self) -> bool {
        self.demands.filled_room && !self.send.is_finished()
    }

    #[inline]
    pub(crate) fn write(&mut self, bytes: &[u8], shared: &mut Shared) -> Result<usize, Error> {
        let len: usize = self.take_room(bytes.len(), shared)?;
        self.send.write(&bytes[..len], &mut shared.memory);
        Ok(len)
    }

    pub(crate) fn write_bytes(
        &mut self,
        bytes: &mut Bytes,
        shared: &mut Shared,
    ) -> Result<usize, Error> {
        let len: usize = self.take_room(bytes.len(), shared)?;
        self.send.write_shared(bytes.split_to(len), &mut shared.memory);
        Ok(len)
    }

    #[inline]
    pub(crate) fn write_block(
        &mut self,
        block: Block,
        shared: &mut Shared,
    ) -> Result<usize, Error> {
        let len: usize = self.take_room(block.bytes().len(), shared)?;
        Ok(self.send.write_block(block, len, &mut shared.memory))
    }

    #[inline]
    pub(crate) fn lend_unread(
        &mut self,
        most: usize,
        loan: &mut Loan,
        shared: &mut Shared,
    ) -> usize {
        let len = self.unread().min(most as u64);
        self.receive.lend(len, loan);
        self.consume(len as usize, shared);
        len as usize
    }

    pub(crate) fn has_urgent_ack(&self) -> bool {
        self.acks.is_urgent(false)
    }

    pub(crate) fn ping(&mut self) {
        self.duties.ping |= self.opening.is_established();
    }

    /// Whether something is under way that the peer will answer, without waiting for its reader.
    pub(crate) fn awaits_answer(&self) -> bool {
        self.closing.outcome.is_none()
            && (!self.opening.is_established()
                || self.duties.ping
                || self.recovery.packets_in_flight() > 0
                || !self.send.due_in_order().is_empty()
                || self.send.due_again().is_some())
    }

    /// Returns whether that may free something to be sent.
    #[inline]
    pub(crate) fn push(&mut self) -> bool {
        std::mem::replace(&mut self.demands.pushed, self.send.end()) < self.send.end()
            && self.send.unsent() > 0
    }

    pub(crate) fn request_ack(&mut self) {
        let end = self.send.end() + u64::from(self.send.is_finished());
        if std::mem::replace(&mut self.demands.awaited, end) < end {
            self.push();
            self.duties.ping |= self.send.next() == end && !self.is_acknowledged();
        }
    }

    pub(crate) fn flush_ack(&mut self) {
        if self.acks.is_pending() {
            self.acks.send_now();
        }
    }

    pub(crate) fn has_unacknowledged_bytes(&self) -> bool {
        !self.send.bytes_are_acknowledged()
    }

    #[inline]
    pub(crate) fn is_readable(&self) -> bool {
        self.receive.unread() > 0 || self.read_has_ended()
    }

    #[inline]
    pub(crate) fn read_has_ended(&self) -> bool {
        self.receive.is_complete() || self.closing.outcome.is_some()
    }

    /// What a read gets with nothing buffered: whether the stream has ended, or the failure.
    pub(crate) fn end_of_stream(&self) -> Result<bool, Error> {
        match self.closing.outcome {
            _ if self.has_discarded() => Err(Error::Aborted),
            // A stream closed for exit ends cleanly without the peer's end, which will never come.
            Some(outcome) if !self.receive.is_complete() => outcome.and(Err(Error::Aborted)),
            _ => Ok(self.receive.is_complete()),
        }
    }

    pub(crate) fn unread(&self) -> u64 {
        self.receive.unread()
    }

    pub(crate) fn peek(&self, sink: impl FnMut(&[u8]) -> usize) -> usize {
        self.receive.peek(sink)
    }

    #[inline]
    pub(crate) fn consume(&mut self, len: usize, shared: &mut Shared) {
        self.receive.consume(len as u64, &mut shared.memory);
    }

    pub(crate) fn read_chunk(&mut self, shared: &mut Shared) -> Option<Bytes> {
        self.receive.read_chunk(&mut shared.memory)
    }

    /// After a read: queues a window update if one is due, and says so.
    #[inline]
    pub(crate) fn offer_window(&mut self) -> bool {
        let is_due = self.receive.wants_update(self.sizer.size()) && self.closing.outcome.is_none();
        if is_due {
            self.acks.send_now();
            // A peer that has asked more than once may not ask again for long, so this must arrive.
            self.duties.ping |= std::mem::take(&mut self.counters.window_probes) > 1;
        }
        is_due
    }
}
