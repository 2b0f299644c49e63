//! The receive window: reassembly, the end of the stream, and the edge offered to the peer.

use bytes::Bytes;
use penstock_wire::{Data, StreamOffset};

use crate::Arq;
use crate::buffer::{Block, ByteQueue, Fragments, Loan, Memory};
use crate::shared::Shared;

/// The edge moves by a packet or more, so the peer is never invited to send crumbs.
fn smallest_step(window: u64) -> u64 {
    (window / 2).min(1200)
}

/// Takes the next bytes of the stream, and returns how many it took.
pub(crate) type Reader<'a> = &'a mut dyn FnMut(&[u8]) -> usize;

/// Why a packet's data was not taken, and so why the packet must not be acknowledged.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Refusal {
    OutOfWindow,
    ContradictsEnd,
    OverBudget,
}

#[derive(Clone, Debug)]
pub(crate) struct ReceiveWindow {
    ready: ByteQueue,
    ahead: Fragments,
    /// The offset after the highest byte seen.
    highest: StreamOffset,
    end: Option<StreamOffset>,
    /// The edge that the peer was last told.
    offered: StreamOffset,
    /// The furthest that the peer may have been told. It never moves back.
    edge: StreamOffset,
    /// The peer obeys an edge that moves back, so data can be turned away without seeming lost.
    pub(crate) may_shrink: bool,
}

impl ReceiveWindow {
    /// `window` is on offer. The handshake may have named as much as `largest`, when more was free.
    pub(crate) fn new(window: u64, largest: u64) -> Self {
        Self {
            ready: ByteQueue::default(),
            ahead: Fragments::default(),
            highest: StreamOffset(0),
            end: None,
            offered: StreamOffset(window),
            edge: StreamOffset(largest),
            may_shrink: false,
        }
    }

    /// As [`new`](Self::new), for a handshake that offers more than was first thought.
    pub(crate) fn widen(&mut self, window: u64, largest: u64) {
        self.offered = self.offered.max(StreamOffset(window));
        self.edge = self.edge.max(StreamOffset(largest));
    }

    pub(crate) fn unread(&self) -> u64 {
        self.ready.len()
    }

    /// The offset after the last byte that the application has read.
    pub(crate) fn consumed(&self) -> StreamOffset {
        self.ready.start()
    }

    /// Whether the peer has sent all that it was told it may.
    pub(crate) fn is_shut(&self) -> bool {
        self.offered <= self.in_order()
    }

    /// The offset after the last byte that has arrived in order.
    pub(crate) fn in_order(&self) -> StreamOffset {
        self.ready.end()
    }

    /// Whether every byte, and the end of the stream, has arrived.
    pub(crate) fn is_complete(&self) -> bool {
        self.end == Some(self.in_order())
    }

    pub(crate) fn cumulative(&self) -> StreamOffset {
        self.in_order() + u64::from(self.is_complete())
    }

    pub(crate) fn check(&self, data: &Data<'_>, memory: &Memory) -> Result<(), Refusal> {
        let end = data.offset + data.payload.len() as u64;
        let contradicts = match self.end {
            Some(known) => end > known || (data.fin && end != known),
            None => data.fin && end < self.highest,
        };
        let is_next = (data.offset..end).contains(&self.in_order());
        if contradicts {
            Err(Refusal::ContradictsEnd)
        } else if end > self.edge {
            Err(Refusal::OutOfWindow)
        } else if !self.may_shrink && is_next && self.ready.room(memory.free()) == 0 {
            Err(Refusal::OverBudget)
        } else {
            Ok(())
        }
    }

    /// Takes data that passed [`check`](Self::check). Bytes that are next in order go to `reader`
    /// first, if there is one. Returns false if memory ran out before the last of them.
    #[inline]
    pub(crate) fn insert(
        &mut self,
        data: &Data<'_>,
        reader: Option<Reader<'_>>,
        shared: &mut Shared,
    ) -> bool {
        let end = data.offset + data.payload.len() as u64;
        self.highest = self.highest.max(end);
        if data.offset > self.in_order() {
            if self.keep_fragment(data, shared) && data.fin {
                self.end = Some(end);
            }
            return true;
        }
        if data.fin {
            self.end = Some(end);
        }
        let memory = &mut shared.memory;
        let mut has_fitted = self.append(self.unseen(data.offset, data.payload), reader, memory);
        while has_fitted
            && !self.ahead.is_empty()
            && let Some((start, run)) = self.ahead.pop_reaching(self.in_order(), memory)
        {
            let new = self.unseen(start, &run);
            has_fitted = self.ready.push(new, memory.free(), memory) == new.len();
        }
        has_fitted
    }

    /// Returns whether all of the next `bytes` were read or kept.
    #[inline]
    fn append(
        &mut self,
        mut bytes: &[u8],
        reader: Option<Reader<'_>>,
        memory: &mut Memory,
    ) -> bool {
        if let Some(reader) = reader.filter(|_| self.ready.is_empty() && !bytes.is_empty()) {
            let taken = reader(bytes);
            self.ready.bypass(taken as u64);
            bytes = &bytes[taken..];
        }
        bytes.is_empty() || self.ready.push(bytes, memory.free(), memory) == bytes.len()
    }

    /// Whether `len` bytes at `offset` are simply the next, with room for them.
    #[inline]
    pub(crate) fn expects(&self, offset: StreamOffset, len: u64, memory: &Memory) -> bool {
        offset == self.in_order()
            && offset >= self.highest
            && self.end.is_none()
            && offset + len <= self.edge
            && memory.free() >= 2 * Block::CAPACITY as u64
    }

    /// Takes pieces that it [`expects`](Self::expects).
    #[inline]
    pub(crate) fn insert_in_order<'a>(
        &mut self,
        pieces: impl Iterator<Item = &'a [u8]>,
        mut reader: Option<Reader<'_>>,
        memory: &mut Memory,
    ) {
        for piece in pieces {
            self.append(piece, reader.as_mut().map(|reader| &mut **reader as _), memory);
        }
        self.highest = self.in_order();
    }

    /// Takes bytes that it [`expects`](Self::expects).
    #[inline]
    pub(crate) fn insert_block(&mut self, block: Block, memory: &mut Memory) {
        let len = block.bytes().len();
        self.ready.push_block(block, len, memory.free(), memory);
        self.highest = self.in_order();
    }

    #[inline]
    pub(crate) fn lend(&self, len: u64, loan: &mut Loan) {
        self.ready.lend(self.ready.start(), len, loan);
    }

    /// Takes back what was offered, for want of memory. What arrived ahead will be sent again.
    pub(crate) fn shut(&mut self, memory: &mut Memory) {
        self.offered = self.in_order();
        self.ahead.clear(memory);
    }

    fn unseen<'a>(&self, offset: StreamOffset, bytes: &'a [u8]) -> &'a [u8] {
        &bytes[(self.in_order() - offset).min(bytes.len() as u64) as usize..]
    }

    /// A fragment may be discarded though its packet is acknowledged: the peer notices when the
    /// cumulative offset stops short of it.
    fn keep_fragment(&mut self, data: &Data<'_>, shared: &mut Shared) -> bool {
        if shared.settings.arq != Arq::SelectiveRepeat {
            return false;
        }
        let room = self.edge - self.in_order();
        let may_add = self.ahead.count() < shared.settings.max_fragments;
        // The window bounds the bytes themselves, here and in the queue, but not their bookkeeping.
        let fits = (may_add || self.ahead.adjoins(data.offset))
            && self.ahead.waste() <= room / 2
            && self.ahead.greatest_cost(data.payload.len()) <= shared.memory.free();
        if fits {
            self.ahead.insert(data.offset, data.payload, &mut shared.memory);
        } else {
            shared.stats.dropped_over_limit += 1;
        }
        fits
    }

    pub(crate) fn peek(&self, sink: impl FnMut(&[u8]) -> usize) -> usize {
        self.ready.cursor(self.ready.start()).feed(sink)
    }

    /// Whether data that starts at `offset` follows the furthest seen, with nothing missing between.
    pub(crate) fn is_continued_at(&self, offset: StreamOffset) -> bool {
        offset == self.highest
    }

    pub(crate) fn consume(&mut self, len: u64, memory: &mut Memory) {
        self.ready.advance(self.ready.start() + len, memory);
    }

    pub(crate) fn read_chunk(&mut self, memory: &mut Memory) -> Option<Bytes> {
        self.ready.pop_chunk(memory)
    }

    /// Moves the edge for a window of `size`, and returns the room past the cumulative offset.
    pub(crate) fn advertise(&mut self, size: u64) -> u32 {
        if self.growth(size) >= smallest_step(size) {
            self.offered = self.ready.start() + size;
            self.edge = self.edge.max(self.offered);
        }
        u32::try_from(self.offered - self.cumulative()).unwrap_or(u32::MAX)
    }

    /// Whether reading has made so much room, and the peer has so little, that it must be told now.
    pub(crate) fn wants_update(&self, size: u64) -> bool {
        self.end.is_none_or(|end| self.offered.max(self.in_order()) < end)
            && self.growth(size) >= smallest_step(size).max(size / 4)
            && self.offered - self.highest <= size / 2
    }

    fn growth(&self, size: u64) -> u64 {
        (self.ready.start() + size) - self.offered
    }

    pub(crate) fn discard_fragments(&mut self, memory: &mut Memory) {
        self.ahead.clear(memory);
    }

    pub(crate) fn shrink(&mut self) {
        self.ready.shrink();
        // An emptied tree keeps its root.
        if self.ahead.is_empty() {
            self.ahead = Fragments::default();
        }
    }
}
