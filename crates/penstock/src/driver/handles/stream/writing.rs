//! Writing, which sends in the caller's task unless more writes are about to follow.

use std::io::{self, IoSlice};
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use penstock_proto::{Block, Error, MAX_BATCH_BYTES};
use smallvec::SmallVec;
use tokio::io::{Interest, Ready};

use super::StreamHandle;
use crate::driver::handles::waiting;
use crate::driver::port::{Locked, Want};

/// A write this soon after another, with nothing heard between them, is part of the same burst.
const SAME_BURST: Duration = Duration::from_micros(100);

impl StreamHandle {
    pub(crate) fn poll_write(
        &self,
        cx: &mut Context<'_>,
        pieces: &[IoSlice<'_>],
        is_vectored: bool,
    ) -> Poll<io::Result<usize>> {
        let len = pieces.iter().map(|piece| piece.len()).sum();
        self.poll_transfer(cx, Interest::WRITABLE, |state| {
            let result = self.write_now(state, len, |state| self.copy_in(state, pieces, len));
            // As in tokio, a short write shows that no room is left.
            if !is_vectored && matches!(result, Some(Ok(taken)) if taken < len) {
                state.stream(self.id).assume(Ready::WRITABLE, false);
            }
            result
        })
    }

    pub(crate) fn try_write(&self, pieces: &[IoSlice<'_>]) -> io::Result<usize> {
        let len = pieces.iter().map(|piece| piece.len()).sum();
        self.write_now(&mut self.port.lock(), len, |state| self.copy_in(state, pieces, len))
            .unwrap_or(Err(io::ErrorKind::WouldBlock.into()))
    }

    /// Takes the front of `bytes` without copying it.
    pub(crate) fn poll_write_bytes(
        &self,
        cx: &mut Context<'_>,
        bytes: &mut Bytes,
    ) -> Poll<io::Result<usize>> {
        self.poll_transfer(cx, Interest::WRITABLE, |state| {
            self.write_now(state, bytes.len(), |state| {
                state.endpoint_mut().write_bytes(self.id, bytes)
            })
        })
    }

    /// Copies what there is room for of the `len` bytes in `pieces`.
    fn copy_in(
        &self,
        state: &mut Locked<'_>,
        pieces: &[IoSlice<'_>],
        len: usize,
    ) -> Result<usize, Error> {
        let fitting = state.endpoint().write_room(self.id)?.min(len as u64) as usize;
        let mut total = 0;
        if fitting < Block::WORTHWHILE {
            for piece in pieces {
                let taken = state.endpoint_mut().write(self.id, piece)?;
                total += taken;
                if taken < piece.len() {
                    break;
                }
            }
            return Ok(total);
        }
        for (len, block) in state.unlocked(|| self.blocks_of(pieces, fitting)) {
            // The room may have shrunk meanwhile.
            let taken = state.endpoint_mut().write_block(self.id, block)?;
            total += taken;
            if taken < len {
                break;
            }
        }
        Ok(total)
    }

    fn blocks_of(&self, pieces: &[IoSlice<'_>], len: usize) -> SmallVec<[(usize, Block); 4]> {
        let (mut later, mut piece) = (pieces.iter(), &[][..]);
        let mut block = |len: usize| {
            self.port.pool().block(len, |block| {
                while block.len() < len {
                    if piece.is_empty() {
                        piece = later.next().expect("the pieces hold `len` bytes");
                    }
                    let part;
                    (part, piece) = piece.split_at(piece.len().min(len - block.len()));
                    block.extend_from_slice(part);
                }
            })
        };
        let lens = (0..len).step_by(Block::CAPACITY).map(|start| Block::CAPACITY.min(len - start));
        lens.map(|len| (len, block(len))).collect()
    }

    fn write_now(
        &self,
        state: &mut Locked<'_>,
        len: usize,
        write: impl FnOnce(&mut Locked<'_>) -> Result<usize, Error>,
    ) -> Option<io::Result<usize>> {
        let id = self.id;
        self.catch_up(state);
        state.prepare_for(len, self.port.socket());
        let result = write(state);
        let is_full = len > 0 && result == Ok(0);
        state.stream(id).assume(Ready::WRITABLE, !is_full);
        match result {
            Ok(_) if is_full => None,
            Ok(taken) => {
                self.after_write(state);
                Some(Ok(taken))
            }
            // As with TCP, a reset that has been reported leaves a broken pipe.
            Err(Error::Reset(_)) if state.stream(id).error_was_taken() => {
                Some(Err(state.explain(id, Error::WriteClosed)))
            }
            Err(error) => {
                if error != Error::WriteClosed {
                    state.stream(id).take_error();
                }
                Some(Err(state.explain(id, error)))
            }
        }
    }

    fn after_write(&self, state: &mut Locked<'_>) {
        let (now, arrivals) = (state.now(), state.arrivals());
        let history = &mut state.stream(self.id).history;
        history.awaits_answer = true;
        let last_write = history.last_write.replace((now, arrivals));
        let is_in_burst =
            last_write.is_some_and(|(at, then)| then == arrivals && now - at < SAME_BURST);
        if is_in_burst && state.endpoint().unsent(self.id) < MAX_BATCH_BYTES as u64 / 2 {
            state.send_later();
        }
        // A paused clock is held until the answer comes, so that must not be delayed.
        if state.schedule().clock_is_paused {
            state.endpoint_mut().request_ack(self.id);
        }
    }

    /// Sends now what was waiting for further writes to join it.
    pub(crate) fn flush(&self) {
        self.port.lock().endpoint_mut().push(self.id);
    }

    pub(crate) fn shutdown(&self) {
        self.port.lock().endpoint_mut().shutdown(self.id);
    }

    pub(crate) async fn acknowledged(&self) -> io::Result<()> {
        let id = self.id;
        let attempt = |state: &mut Locked<'_>| match state.endpoint().error(id) {
            _ if state.endpoint().is_acknowledged(id) => Some(Ok(())),
            Some(error) => Some(Err(state.explain(id, error))),
            None => {
                state.endpoint_mut().request_ack(id);
                None
            }
        };
        waiting::until(&self.port, Want::Acknowledged(id), attempt).await
    }
}
