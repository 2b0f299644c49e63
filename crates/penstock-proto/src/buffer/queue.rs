//! Contiguous stream bytes, addressed by offset.

use std::collections::VecDeque;
use std::sync::Arc;

use bytes::{Buf, Bytes};
use penstock_wire::StreamOffset;

use super::loan::{Loan, Piece};
use super::memory::{Memory, RESERVE};
use super::pool::{self, BLOCK, Block, SMALLEST_CHUNK};

/// Below this, a copy costs less than a chunk of its own.
const WORTH_SHARING: usize = 4096;
/// Bytes that fill less than one part in this many of their chunks move to a smaller one.
const SPARSE: u64 = 16;

#[derive(Clone, Debug)]
enum Storage {
    Owned(pool::Storage),
    Shared(Bytes),
}

#[derive(Clone, Debug)]
struct Chunk {
    start: StreamOffset,
    storage: Storage,
}

impl Chunk {
    #[inline]
    fn bytes(&self) -> &[u8] {
        match &self.storage {
            Storage::Owned(bytes) => bytes,
            Storage::Shared(bytes) => bytes,
        }
    }

    fn end(&self) -> StreamOffset {
        self.start + self.bytes().len() as u64
    }

    #[inline]
    fn cost(&self) -> u64 {
        match &self.storage {
            Storage::Owned(bytes) => bytes.capacity() as u64,
            Storage::Shared(bytes) => bytes.len() as u64,
        }
    }
}

/// Holds no storage while empty, which keeps idle connections small.
#[derive(Clone, Debug, Default)]
pub(crate) struct ByteQueue {
    chunks: VecDeque<Chunk>,
    start: StreamOffset,
    end: StreamOffset,
    /// What the chunks take of the budget.
    cost: u64,
    /// Where the last chunk that came ready-made ends.
    copied_from: StreamOffset,
    shrinks_when_empty: bool,
}

impl ByteQueue {
    pub(crate) fn start(&self) -> StreamOffset {
        self.start
    }

    pub(crate) fn end(&self) -> StreamOffset {
        self.end
    }

    pub(crate) fn len(&self) -> u64 {
        self.end - self.start
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.start == self.end
    }

    /// What new chunks may cost, if the budget has `free` for this queue.
    #[inline]
    fn spendable(&self, free: u64) -> u64 {
        free.max(RESERVE.saturating_sub(self.cost)) & !(SMALLEST_CHUNK as u64 - 1)
    }

    /// The bytes that [`push`](Self::push) would take.
    #[inline]
    pub(crate) fn room(&self, free: u64) -> u64 {
        let in_last_chunk = match self.chunks.back() {
            Some(Chunk { storage: Storage::Owned(last), .. }) if Arc::strong_count(last) == 1 => {
                (last.capacity() - last.len()) as u64
            }
            _ => 0,
        };
        self.spendable(free).saturating_add(in_last_chunk)
    }

    /// Appends as much of `bytes` as `free` and the reserve pay for, and returns how much that was.
    #[inline]
    pub(crate) fn push(&mut self, bytes: &[u8], free: u64, memory: &mut Memory) -> usize {
        let (mut rest, mut spendable) = (bytes, self.spendable(free));
        while !rest.is_empty() {
            match self.open_chunk() {
                Some(last) => {
                    let fitting;
                    (fitting, rest) = rest.split_at(rest.len().min(last.capacity() - last.len()));
                    last.extend_from_slice(fitting);
                    self.end += fitting.len() as u64;
                }
                _ if spendable == 0 => break,
                _ => spendable -= self.grow(rest.len(), spendable, memory),
            }
        }
        bytes.len() - rest.len()
    }

    /// The last chunk, if more can go into it.
    #[inline]
    fn open_chunk(&mut self) -> Option<&mut Vec<u8>> {
        match &mut self.chunks.back_mut()?.storage {
            Storage::Owned(last) if last.len() < last.capacity() => Arc::get_mut(last),
            _ => None,
        }
    }

    /// Adds a chunk about as large as what has been copied in, so that memory follows what is held. Returns its cost.
    fn grow(&mut self, piece: usize, spendable: u64, memory: &mut Memory) -> u64 {
        let round_down = |bytes: u64| 1 << bytes.clamp(SMALLEST_CHUNK as u64, BLOCK as u64).ilog2();
        let wanted: usize = piece
            .min(BLOCK)
            .next_power_of_two()
            .max(round_down(self.end - self.start.max(self.copied_from)));
        let storage = memory.take_chunk(wanted.min(round_down(spendable)));
        self.append(Storage::Owned(storage), memory)
    }

    #[inline]
    fn append(&mut self, storage: Storage, memory: &mut Memory) -> u64 {
        let chunk = Chunk { start: self.end, storage };
        let cost = chunk.cost();
        self.end = chunk.end();
        self.cost += cost;
        memory.charge(cost);
        super::reserve_first(&mut self.chunks);
        self.chunks.push_back(chunk);
        cost
    }

    #[inline]
    fn refund(&mut self, cost: u64, memory: &mut Memory) {
        self.cost -= cost;
        memory.refund(cost);
    }

    /// Takes `bytes`, which must be within the [`room`](Self::room), without a copy if that pays.
    pub(crate) fn push_shared(&mut self, bytes: Bytes, free: u64, memory: &mut Memory) {
        if bytes.len() < WORTH_SHARING || bytes.len() as u64 > free {
            self.push(&bytes, free, memory);
            return;
        }
        self.append(Storage::Shared(bytes), memory);
        self.copied_from = self.end;
    }

    /// Takes the first `len` bytes of `block`, as far as `free` pays, and returns how many that was.
    #[inline]
    pub(crate) fn push_block(
        &mut self,
        block: Block,
        len: usize,
        free: u64,
        memory: &mut Memory,
    ) -> usize {
        if len < block.bytes().len() || block.0.capacity() as u64 > free {
            let taken = self.push(&block.bytes()[..len], free, memory);
            memory.recycle(block.0);
            return taken;
        }
        self.append(Storage::Owned(block.0), memory);
        self.copied_from = self.end;
        len
    }

    /// What the queue takes of the budget.
    pub(crate) fn cost(&self) -> u64 {
        self.cost
    }

    /// Adds the `len` bytes at `offset` to `loan`.
    #[inline]
    pub(crate) fn lend(&self, offset: StreamOffset, len: u64, loan: &mut Loan) {
        let (first, end) =
            (self.chunks.partition_point(|chunk| chunk.end() <= offset), offset + len);
        for chunk in self.chunks.range(first..).take_while(|chunk| chunk.start < end) {
            let range =
                (offset - chunk.start) as usize..(end.min(chunk.end()) - chunk.start) as usize;
            loan.0.push(match &chunk.storage {
                Storage::Owned(storage) => Piece::Owned(storage.clone(), range),
                Storage::Shared(bytes) => Piece::Shared(bytes.slice(range)),
            });
        }
    }

    /// Accounts for bytes that went past the empty queue, straight to the reader.
    #[inline]
    pub(crate) fn bypass(&mut self, len: u64) {
        debug_assert!(self.is_empty());
        self.end += len;
        self.start = self.end;
    }

    /// Drops the bytes below `offset`.
    pub(crate) fn advance(&mut self, offset: StreamOffset, memory: &mut Memory) {
        self.start = offset.clamp(self.start, self.end);
        while self.chunks.front().is_some_and(|first| first.end() <= self.start) {
            self.drop_first_chunk(memory);
        }
        if !self.is_empty() {
            self.trim(memory);
        }
        if self.shrinks_when_empty && self.is_empty() {
            self.shrink();
        }
    }

    #[inline]
    fn drop_first_chunk(&mut self, memory: &mut Memory) {
        if let Some(chunk) = self.chunks.pop_front() {
            self.refund(chunk.cost(), memory);
            if let Storage::Owned(bytes) = chunk.storage {
                memory.recycle(bytes);
            }
        }
    }

    /// Stops paying for what lies before the start, where that is possible or worth a copy.
    fn trim(&mut self, memory: &mut Memory) {
        if let Some(Chunk { start, storage: Storage::Shared(bytes) }) = self.chunks.front_mut() {
            let passed = self.start - std::mem::replace(start, self.start);
            bytes.advance(passed as usize);
            self.refund(passed, memory);
        }
        let len = self.len().max(SMALLEST_CHUNK as u64);
        if len <= self.cost / SPARSE {
            let mut compact = memory.take_chunk((len as usize).next_power_of_two());
            let bytes = Arc::make_mut(&mut compact);
            self.cursor(self.start).feed(|piece| {
                bytes.extend_from_slice(piece);
                piece.len()
            });
            while !self.chunks.is_empty() {
                self.drop_first_chunk(memory);
            }
            self.end = self.start;
            self.append(Storage::Owned(compact), memory);
        }
    }

    /// Takes the first chunk, without a copy unless it would pin a mostly empty block.
    pub(crate) fn pop_chunk(&mut self, memory: &mut Memory) -> Option<Bytes> {
        let chunk = self.chunks.pop_front()?;
        let (skip, end) = ((self.start - chunk.start) as usize, chunk.end());
        self.refund(chunk.cost(), memory);
        self.advance(end, memory);
        Some(match chunk.storage {
            Storage::Owned(block) if block.len() - skip < block.capacity() / 4 => {
                let copy = Bytes::copy_from_slice(&block[skip..]);
                memory.recycle(block);
                copy
            }
            Storage::Owned(block) => Bytes::from(Arc::unwrap_or_clone(block)).slice(skip..),
            Storage::Shared(bytes) => bytes.slice(skip..),
        })
    }

    /// The bytes from `offset` on.
    #[inline]
    pub(crate) fn cursor(&self, offset: StreamOffset) -> Cursor<'_> {
        let index = match self.chunks.front() {
            Some(first) if offset < first.end() => 0,
            _ => self.chunks.partition_point(|chunk| chunk.end() <= offset),
        };
        let current =
            self.chunks.get(index).map(|first| &first.bytes()[(offset - first.start) as usize..]);
        Cursor { current: current.unwrap_or_default(), chunks: &self.chunks, index }
    }

    /// Frees the list of chunks, now or once the last has gone.
    pub(crate) fn shrink(&mut self) {
        self.shrinks_when_empty = !self.is_empty();
        if self.is_empty() {
            self.chunks = VecDeque::new();
        }
    }
}

pub(crate) struct Cursor<'a> {
    current: &'a [u8],
    chunks: &'a VecDeque<Chunk>,
    index: usize,
}

impl Cursor<'_> {
    /// Offers pieces to `sink` until it takes less than one whole. Returns the bytes taken.
    #[inline]
    pub(crate) fn feed(&mut self, mut sink: impl FnMut(&[u8]) -> usize) -> usize {
        let mut total = 0;
        loop {
            let taken = if self.current.is_empty() { 0 } else { sink(self.current) };
            total += taken;
            self.current = &self.current[taken..];
            if !self.current.is_empty() {
                return total;
            }
            let Some(next) = self.chunks.get(self.index + 1) else { return total };
            (self.current, self.index) = (next.bytes(), self.index + 1);
        }
    }

    #[inline]
    pub(crate) fn copy_to(&mut self, out: &mut [u8]) {
        if let Some(whole) = self.current.split_off(..out.len()) {
            return out.copy_from_slice(whole);
        }
        let mut filled = 0;
        self.feed(|piece| {
            let len = piece.len().min(out.len() - filled);
            out[filled..filled + len].copy_from_slice(&piece[..len]);
            filled += len;
            len
        });
        assert_eq!(filled, out.len(), "only buffered bytes are sent");
    }
}
