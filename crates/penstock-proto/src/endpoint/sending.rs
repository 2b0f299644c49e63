//! Chooses the connection whose packets are written next.

use super::{Endpoint, StreamId};
use crate::unfinished::Unfinished;
use crate::{Instant, MAX_BATCH_BYTES, MAX_BATCH_PACKETS, Transmit};

impl Endpoint {
    /// Writes the next batch, of at most `max_packets`, to the front of `buffer`. Streams take turns.
    ///
    /// # Panics
    /// If `buffer` is shorter than [`MAX_BATCH_BYTES`].
    pub fn poll_transmit(
        &mut self,
        now: Instant,
        buffer: &mut [u8],
        max_packets: usize,
    ) -> Option<Transmit> {
        self.next_transmit(now, buffer, max_packets, None)
    }

    /// As [`poll_transmit`](Self::poll_transmit), but the batch is left `unfinished`, and its stream
    /// has no other until [`end_transmit`](Self::end_transmit). So several threads can send at once.
    #[doc(hidden)]
    #[inline]
    pub fn begin_transmit(
        &mut self,
        now: Instant,
        buffer: &mut [u8],
        max_packets: usize,
        unfinished: &mut Unfinished,
    ) -> Option<Transmit> {
        self.next_transmit(now, buffer, max_packets, Some(unfinished))
    }

    /// The stream's batch has been sent, or given up.
    #[doc(hidden)]
    #[inline]
    pub fn end_transmit(&mut self, id: StreamId) {
        self.table.end_sending(id);
    }

    fn next_transmit(
        &mut self,
        now: Instant,
        buffer: &mut [u8],
        max_packets: usize,
        mut unfinished: Option<&mut Unfinished>,
    ) -> Option<Transmit> {
        let buffer = &mut buffer[..MAX_BATCH_BYTES];
        let max_packets = max_packets.clamp(1, MAX_BATCH_PACKETS);
        loop {
            if !self.answers.is_empty() {
                self.shared.stats.packets_sent += 1;
                return self.answers.pop(buffer);
            }
            self.read_notices();
            let id = self.table.next_sender()?;
            let connection = self.table.get_mut(id)?;
            if !connection.try_rest(now, &mut self.shared)
                && let Some(transmit) = connection.poll_transmit(
                    now,
                    buffer,
                    (max_packets, unfinished.as_deref_mut()),
                    &mut self.shared,
                )
            {
                let is_at_rest = connection.try_rest(now, &mut self.shared);
                if unfinished.is_some() {
                    self.table.begin_sending(id);
                }
                match is_at_rest {
                    true => self.settle(now, id),
                    false => self.table.queue_send(id),
                }
                self.table.queue_event(id);
                return Some(Transmit { stream: Some(id), ..transmit });
            }
            self.settle(now, id);
        }
    }

    /// Whether [`poll_transmit`](Self::poll_transmit) has anything to look at.
    #[inline]
    pub fn wants_to_transmit(&self) -> bool {
        self.table.has_senders()
            || !self.answers.is_empty()
            || self.shared.notifier.inbox.has_notices()
    }
}
