//! Reading, straight from the socket where that saves a copy or a wake-up.

use std::cell::Cell;
use std::io;
use std::task::{Context, Poll};

use bytes::Bytes;
use penstock_proto::{Block, Error, Lent, Loan};
use tokio::io::{Interest, Ready};

use super::StreamHandle;
use crate::driver::handles::waiting;
use crate::driver::port::{Caller, Locked, State, Want};

thread_local! {
    static LOAN: Cell<Loan> = Cell::default();
}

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
        self.poll_transfer(cx, Interest::READABLE, |state| {
            let result = self.read_now(state, room, sink);
            // As in tokio, a short read shows that nothing is left.
            if let Some(Ok(len @ 1..)) = result {
                state.stream(self.id).assume(Ready::READABLE, len == room);
            }
            result
        })
    }

    pub(crate) fn try_read(&self, room: usize, sink: Sink<'_>) -> io::Result<usize> {
        self.read_now(&mut self.port.lock(), room, sink)
            .unwrap_or(Err(io::ErrorKind::WouldBlock.into()))
    }

    fn read_now(
        &self,
        state: &mut Locked<'_>,
        room: usize,
        sink: Sink<'_>,
    ) -> Option<io::Result<usize>> {
        let (id, mut taken) = (self.id, 0);
        if !state.endpoint().is_readable(id) {
            self.catch_up(state);
        }
        if room > 0 && !state.endpoint().is_readable(id) && self.is_worth_receiving(state) {
            let sink = &mut |bytes: &[u8]| {
                let len = sink(bytes);
                taken += len;
                len
            };
            state.receive(Some((room, &mut Lent { stream: id, sink })));
        }
        let buffered = state.endpoint().unread(id).min((room - taken) as u64);
        let result = if taken > 0 && buffered == 0 {
            Ok(None)
        } else if buffered >= Block::WORTHWHILE as u64 {
            Ok(Some(self.copy_unlocked(state, room - taken, sink)))
        } else {
            state.endpoint_mut().read(id, sink)
        };
        let result =
            if taken > 0 { Ok(Some(taken + result.ok().flatten().unwrap_or(0))) } else { result };
        self.conclude_read(state, result)
    }

    fn copy_unlocked(&self, state: &mut Locked<'_>, room: usize, sink: Sink<'_>) -> usize {
        let mut loan = LOAN.try_with(Cell::take).unwrap_or_default();
        let len = state.endpoint_mut().read_on_loan(self.id, room, &mut loan);
        self.ping_with_window_update(state);
        state.unlocked(|| {
            loan.pieces()
                .for_each(|piece| assert_eq!(sink(piece), piece.len(), "the sink has room"));
            loan.end(self.port.pool());
        });
        let _ = LOAN.try_with(|home| home.set(loan));
        len
    }

    /// If a read has opened the window, a paused clock must wait for the peer to use that.
    fn ping_with_window_update(&self, state: &mut State) {
        if state.schedule().clock_is_paused {
            state.endpoint_mut().ping_with_window_update(self.id);
        }
    }

    /// Whether bytes are likely to be at the socket. After a write they are if the peer has had this core
    /// meanwhile, and taking them now saves a turn of the reactor. That is tried once a write.
    fn is_worth_receiving(&self, state: &mut Locked<'_>) -> bool {
        if state.is_streaming() {
            return true;
        }
        let arrivals = state.arrivals();
        let history = &mut state.stream(self.id).history;
        match history.last_write.filter(|_| std::mem::take(&mut history.awaits_answer)) {
            Some((at, then)) if then == arrivals => {
                state.now() >= at + state.endpoint().min_rtt(self.id) / 2
            }
            _ => false,
        }
    }

    fn conclude_read<T>(
        &self,
        state: &mut State,
        result: Result<Option<T>, Error>,
    ) -> Option<io::Result<T>> {
        state.stream(self.id).assume(Ready::READABLE, !matches!(result, Ok(None)));
        match result {
            Ok(Some(value)) => {
                self.ping_with_window_update(state);
                Some(Ok(value))
            }
            Ok(None) => {
                // Whoever waits to read has, for now, finished writing.
                state.endpoint_mut().push(self.id);
                None
            }
            Err(error) => {
                state.stream(self.id).take_error();
                Some(Err(state.explain(self.id, error)))
            }
        }
    }

    pub(crate) fn poll_peek(
        &self,
        cx: &mut Context<'_>,
        sink: Sink<'_>,
    ) -> Poll<io::Result<usize>> {
        waiting::poll(&self.port, cx, (Caller::Poll, self.readable()), |state| {
            self.peek_now(state, sink)
        })
    }

    pub(crate) async fn peek(&self, mut sink: impl FnMut(&[u8]) -> usize) -> io::Result<usize> {
        waiting::until(&self.port, self.readable(), |state| self.peek_now(state, &mut sink)).await
    }

    fn peek_now(&self, state: &mut Locked<'_>, sink: Sink<'_>) -> Option<io::Result<usize>> {
        self.catch_up(state);
        let result = state.endpoint().peek(self.id, sink);
        self.conclude_read(state, result)
    }

    /// The next chunk, which is empty at the end of the stream.
    pub(crate) fn poll_read_bytes(&self, cx: &mut Context<'_>) -> Poll<io::Result<Bytes>> {
        waiting::poll(&self.port, cx, (Caller::Poll, self.readable()), |state| {
            self.catch_up(state);
            let result = state.endpoint_mut().read_bytes(self.id);
            self.conclude_read(state, result)
        })
    }
}
