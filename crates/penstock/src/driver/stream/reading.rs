//! Reading, straight from the socket where that saves a copy.

use std::io;
use std::task::{Context, Poll};

use bytes::Bytes;
use penstock_proto::Lent;
use tokio::io::Interest;

use super::StreamHandle;
use crate::driver::port::Turn;
use crate::driver::waiting::{Caller, Want, charge_for};

/// Takes what it can of the next bytes, and returns how many that was.
pub(crate) type Sink<'a> = &'a mut dyn FnMut(&[u8]) -> usize;

impl StreamHandle {
    fn readable(&self) -> Want {
        Want::Ready(self.id, Interest::READABLE)
    }

    /// Feeds a sink that has `room`. Returns the bytes taken, which are none at the end of the stream.
    pub(crate) fn poll_read(
        &self,
        cx: &mut Context<'_>,
        room: usize,
        sink: Sink<'_>,
    ) -> Poll<io::Result<usize>> {
        let result = self
            .port
            .poll(cx, (Caller::Poll, self.readable()), |turn| self.read_now(turn, room, sink));
        if let Poll::Ready(Ok(len)) = result {
            charge_for(len);
        }
        result
    }

    pub(crate) fn try_read(&self, room: usize, sink: Sink<'_>) -> io::Result<usize> {
        self.read_now(&mut self.port.turn(), room, sink)
            .unwrap_or(Err(io::ErrorKind::WouldBlock.into()))
    }

    #[inline(always)]
    fn read_now(
        &self,
        turn: &mut Turn<'_>,
        room: usize,
        sink: Sink<'_>,
    ) -> Option<io::Result<usize>> {
        let id = self.id;
        if room > 0
            && !turn.endpoint.is_readable(id)
            && (turn.intake.is_streaming || self.answer_is_due(turn))
        {
            let mut taken = 0;
            let mut counted = |bytes: &[u8]| {
                let len = sink(bytes);
                taken += len;
                len
            };
            turn.receive_into(room, &mut Lent { stream: id, sink: &mut counted });
            turn.checks.on_served();
            turn.mute_if_task_waits();
            if taken > 0 {
                let rest = turn.endpoint.read(id, sink).ok().flatten();
                return Some(Ok(taken + rest.unwrap_or(0)));
            }
            turn.hand_vigil_to_task();
        }
        let is_readable = turn.endpoint.is_readable(id);
        let result = if is_readable { turn.endpoint.read(id, sink).transpose() } else { None };
        self.conclude_read(turn, result)
    }

    /// Whether the last write was so long ago that its answer may be waiting, as when the peer has
    /// had this core meanwhile. Taking it now saves a turn of the reactor. It is tried once a write.
    #[inline(always)]
    fn answer_is_due(&self, turn: &mut Turn<'_>) -> bool {
        let arrivals = turn.intake.arrivals;
        let entry = turn.entry(self.id);
        match entry.last_write.filter(|_| std::mem::take(&mut entry.awaits_answer)) {
            Some((at, then)) if then == arrivals => {
                turn.now() >= at + turn.endpoint.min_rtt(self.id) / 2
            }
            _ => false,
        }
    }

    #[inline(always)]
    fn conclude_read<T>(
        &self,
        turn: &mut Turn<'_>,
        result: Option<Result<T, penstock_proto::Error>>,
    ) -> Option<io::Result<T>> {
        match result {
            Some(Ok(value)) => Some(Ok(value)),
            Some(Err(error)) => {
                turn.entry(self.id).error_was_taken = true;
                Some(Err(turn.explain(self.id, error)))
            }
            None => {
                // Whoever waits to read has, for now, finished writing.
                turn.endpoint.push(self.id);
                None
            }
        }
    }

    pub(crate) fn poll_peek(
        &self,
        cx: &mut Context<'_>,
        sink: Sink<'_>,
    ) -> Poll<io::Result<usize>> {
        self.port.poll(cx, (Caller::Poll, self.readable()), |turn| self.peek_now(turn, sink))
    }

    pub(crate) async fn peek(&self, mut sink: impl FnMut(&[u8]) -> usize) -> io::Result<usize> {
        self.port.until(self.readable(), |turn| self.peek_now(turn, &mut sink)).await
    }

    fn peek_now(&self, turn: &mut Turn<'_>, sink: Sink<'_>) -> Option<io::Result<usize>> {
        let result = turn.endpoint.peek(self.id, sink).transpose();
        self.conclude_read(turn, result)
    }

    /// The next chunk, which is empty at the end of the stream.
    pub(crate) fn poll_read_bytes(&self, cx: &mut Context<'_>) -> Poll<io::Result<Bytes>> {
        self.port.poll(cx, (Caller::Poll, self.readable()), |turn| {
            let result = turn.endpoint.read_bytes(self.id).transpose();
            self.conclude_read(turn, result)
        })
    }
}
