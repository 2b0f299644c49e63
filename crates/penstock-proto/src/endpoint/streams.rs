//! The application's calls on a stream.

use std::net::IpAddr;
use std::time::Duration;

use bytes::Bytes;
use penstock_wire::Incarnation;

use super::{Endpoint, StreamId};
use crate::buffer::{Block, Loan};
use crate::connection::Connection;
use crate::shared::Shared;
use crate::{Error, Route, StreamOptions, StreamStats};

const RELEASED: &str = "the stream was released, or belongs to another endpoint";

/// Calls on a stream. Each panics if given an id that is no longer valid.
impl Endpoint {
    #[inline]
    fn stream(&self, id: StreamId) -> &Connection {
        self.table.get(id).expect(RELEASED)
    }

    /// Runs a call that may give the stream something to send.
    fn change<T>(
        &mut self,
        id: StreamId,
        call: impl FnOnce(&mut Connection, &mut Shared) -> T,
    ) -> T {
        let result = call(self.table.get_mut(id).expect(RELEASED), &mut self.shared);
        self.table.queue_send(id);
        result
    }

    /// Whether `id` is still valid.
    pub fn contains(&self, id: StreamId) -> bool {
        self.table.get(id).is_some()
    }

    /// Whether data can leave: the server has replied, or the attempt is early.
    pub fn is_open(&self, id: StreamId) -> bool {
        let opening = &self.stream(id).opening;
        !opening.is_requesting() || opening.early.is_some()
    }

    /// Whether an earlier copy of a [`Dial::Hello`](crate::Dial::Hello)'s first bytes may have opened
    /// another connection.
    #[doc(hidden)]
    pub fn is_in_doubt(&self, id: StreamId) -> bool {
        self.stream(id).opening.is_in_doubt
    }

    /// Why the stream failed, if it has.
    pub fn error(&self, id: StreamId) -> Option<Error> {
        self.stream(id).outcome()?.err()
    }

    /// Where the stream's packets go.
    pub fn route(&self, id: StreamId) -> Route {
        self.stream(id).addresses.route
    }

    /// The local address at which the peer's packets arrive, once known.
    pub fn local_ip(&self, id: StreamId) -> Option<IpAddr> {
        self.stream(id).addresses.reached_at
    }

    /// This end's incarnation, and its peer's once it is known to be open to this one.
    pub fn incarnations(&self, id: StreamId) -> (Incarnation, Option<Incarnation>) {
        let opening = &self.stream(id).opening;
        (
            opening.local,
            (!opening.is_requesting() && !opening.is_unresolved()).then_some(opening.remote),
        )
    }

    /// The stream's estimates and counters.
    pub fn stream_stats(&self, id: StreamId) -> StreamStats {
        self.stream(id).stats(&self.shared.settings)
    }

    /// The stream's lowest recent round trip.
    #[doc(hidden)]
    #[inline]
    pub fn min_rtt(&self, id: StreamId) -> Duration {
        self.stream(id).min_rtt()
    }

    /// The stream's options.
    pub fn options(&self, id: StreamId) -> StreamOptions {
        self.stream(id).options()
    }

    /// Changes the stream's options.
    pub fn set_options(&mut self, id: StreamId, options: StreamOptions) {
        self.change(id, |stream, shared| stream.set_options(options, &shared.settings));
    }

    /// Takes as much of `bytes` as there is room for, which may be none.
    #[inline]
    pub fn write(&mut self, id: StreamId, bytes: &[u8]) -> Result<usize, Error> {
        self.change(id, |stream, shared| stream.write(bytes, shared))
    }

    /// As [`write`](Self::write), but takes the front of `bytes` without copying it.
    pub fn write_bytes(&mut self, id: StreamId, bytes: &mut Bytes) -> Result<usize, Error> {
        self.change(id, |stream, shared| stream.write_bytes(bytes, shared))
    }

    /// The bytes that a write would take now.
    #[doc(hidden)]
    #[inline]
    pub fn write_room(&self, id: StreamId) -> Result<u64, Error> {
        self.stream(id).write_room(&self.shared)
    }

    /// As [`write`](Self::write), for bytes that are already copied.
    #[doc(hidden)]
    #[inline]
    pub fn write_block(&mut self, id: StreamId, block: Block) -> Result<usize, Error> {
        self.change(id, |stream, shared| stream.write_block(block, shared))
    }

    /// Reads up to `most` bytes by adding them to `loan`, and returns how many.
    #[doc(hidden)]
    #[inline]
    pub fn read_on_loan(&mut self, id: StreamId, most: usize, loan: &mut Loan) -> usize {
        self.after_read(id, |stream, shared| stream.lend_unread(most, loan, shared))
    }

    /// If the peer is about to be told of more room, or of anything else urgent, has it answer at once.
    #[doc(hidden)]
    pub fn ping_with_window_update(&mut self, id: StreamId) {
        if self.stream(id).has_urgent_ack() {
            self.change(id, |stream, _| stream.ping());
        }
    }

    /// Whether a write would take a worthwhile amount, or fail.
    pub fn is_writable(&self, id: StreamId) -> bool {
        self.stream(id).is_writable(&self.shared)
    }

    /// Whether every further write will fail.
    pub fn write_has_ended(&self, id: StreamId) -> bool {
        self.stream(id).write_room(&self.shared).is_err()
    }

    /// The bytes written and not yet sent.
    #[inline]
    pub fn unsent(&self, id: StreamId) -> u64 {
        self.stream(id).unsent()
    }

    /// The bytes that have arrived in order and are not yet read.
    pub fn unread(&self, id: StreamId) -> u64 {
        self.stream(id).unread()
    }

    /// Says that no more is coming for now, so what is written should not wait for a fuller batch.
    #[inline]
    pub fn push(&mut self, id: StreamId) {
        if self.table.get_mut(id).expect(RELEASED).push() {
            self.table.queue_send(id);
        }
    }

    /// Sends what is written without delay, and asks the peer to acknowledge it likewise.
    pub fn request_ack(&mut self, id: StreamId) {
        self.change(id, |stream, _| stream.request_ack());
    }

    /// Sends now any acknowledgement that is being delayed.
    pub fn flush_ack(&mut self, id: StreamId) {
        self.change(id, |stream, _| stream.flush_ack());
    }

    /// Whether the peer has acknowledged all that was written, and any shutdown.
    pub fn is_acknowledged(&self, id: StreamId) -> bool {
        self.stream(id).is_acknowledged()
    }

    /// Whether a read would return bytes, the end of the stream or an error.
    #[inline]
    pub fn is_readable(&self, id: StreamId) -> bool {
        self.stream(id).is_readable()
    }

    /// Whether no more bytes will arrive.
    #[inline]
    pub fn read_has_ended(&self, id: StreamId) -> bool {
        self.stream(id).read_has_ended()
    }

    /// Offers the unread bytes to `sink` in pieces, until it takes less than one whole.
    ///
    /// Returns the number taken, `Some(0)` at the end of the stream, or `None` if there is nothing
    /// yet. A failure is reported after the bytes that arrived before it.
    pub fn read(
        &mut self,
        id: StreamId,
        sink: impl FnMut(&[u8]) -> usize,
    ) -> Result<Option<usize>, Error> {
        let taken = self.peek(id, sink)?;
        if let Some(len) = taken {
            self.after_read(id, |stream, shared| stream.consume(len, shared));
        }
        Ok(taken)
    }

    /// As [`read`](Self::read), but the bytes stay unread.
    pub fn peek(
        &self,
        id: StreamId,
        sink: impl FnMut(&[u8]) -> usize,
    ) -> Result<Option<usize>, Error> {
        let stream = self.stream(id);
        if stream.unread() > 0 {
            Ok(Some(stream.peek(sink)))
        } else {
            Ok(stream.end_of_stream()?.then_some(0))
        }
    }

    /// As [`read`](Self::read), but hands over the next chunk. It is empty at the end of the stream.
    pub fn read_bytes(&mut self, id: StreamId) -> Result<Option<Bytes>, Error> {
        match self.after_read(id, Connection::read_chunk) {
            Some(chunk) => Ok(Some(chunk)),
            None => Ok(self.stream(id).end_of_stream()?.then(Bytes::new)),
        }
    }

    fn after_read<T>(
        &mut self,
        id: StreamId,
        read: impl FnOnce(&mut Connection, &mut Shared) -> T,
    ) -> T {
        let stream = self.table.get_mut(id).expect(RELEASED);
        let result = read(stream, &mut self.shared);
        // Settling a stream also starts the timer that frees the blocks which the read gave back.
        if stream.offer_window() || (self.trim_at.is_none() && self.shared.memory.has_spare()) {
            self.table.queue_send(id);
        }
        result
    }

    /// Ends the sending direction after what is written. Reading goes on.
    pub fn shutdown(&mut self, id: StreamId) {
        self.change(id, |stream, _| stream.shutdown());
        self.table.queue_event(id);
    }

    /// Resets the connection, discarding what is not yet delivered.
    pub fn abort(&mut self, id: StreamId) {
        self.change(id, Connection::abort);
        self.table.queue_event(id);
    }

    /// Gives up the id. What was written is still delivered, then the end of the stream; but if
    /// bytes are unread, or more arrive, the connection is reset.
    pub fn release(&mut self, id: StreamId) {
        self.change(id, Connection::release);
    }
}
