//! Contiguous stream bytes, addressed by offset.

use std::collections::VecDeque;

use bytes::Bytes;
use penstock_wire::StreamOffset;

use super::memory::{BLOCK, Memory};

/// Below this, a copy costs less than a chunk of its own.
const WORTH_SHARING: usize = 4096;
/// A piece this large, in a stream that has already filled a block, is taken as bulk.
const BULK_PIECE: usize = 512;

#[derive(Clone, Debug)]
enum Storage {
    Owned(Vec<u8>),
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
}

/// Holds no storage while empty, which keeps idle connections small.
#[derive(Clone, Debug, Default)]
pub(crate) struct ByteQueue {
    chunks: VecDeque<Chunk>,
    start: StreamOffset,
    end: StreamOffset,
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

    #[inline]
    pub(crate) fn push(&mut self, mut bytes: &[u8], memory: &mut Memory) {
        memory.charge(bytes.len() as u64);
        let piece = bytes.len();
        while !bytes.is_empty() {
            match self.chunks.back_mut() {
                Some(Chunk { storage: Storage::Owned(last), .. })
                    if last.len() < last.capacity() =>
                {
                    let (fitting, rest) =
                        bytes.split_at(bytes.len().min(last.capacity() - last.len()));
                    last.extend_from_slice(fitting);
                    self.end += fitting.len() as u64;
                    bytes = rest;
                }
                _ => self.grow(piece, memory),
            }
        }
    }

    fn grow(&mut self, piece: usize, memory: &mut Memory) {
        let wanted = piece.max((self.len() / 2).min(BLOCK as u64) as usize);
        let is_bulk = wanted >= BLOCK / 2 || (piece >= BULK_PIECE && self.end.0 >= BLOCK as u64);
        let storage = if is_bulk { memory.take_block() } else { memory.take_small(wanted) };
        super::reserve_first(&mut self.chunks);
        self.chunks.push_back(Chunk { start: self.end, storage: Storage::Owned(storage) });
    }

    pub(crate) fn push_shared(&mut self, bytes: Bytes, memory: &mut Memory) {
        if bytes.len() < WORTH_SHARING {
            return self.push(&bytes, memory);
        }
        // Nothing more can go into the last chunk, so its unused room would be dead weight.
        if let Some(Chunk { storage: Storage::Owned(last), .. }) = self.chunks.back_mut() {
            last.shrink_to_fit();
        }
        let len = bytes.len() as u64;
        memory.charge(len);
        self.chunks.push_back(Chunk { start: self.end, storage: Storage::Shared(bytes) });
        self.end += len;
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
        let offset = offset.clamp(self.start, self.end);
        memory.refund(offset - self.start);
        self.start = offset;
        while self.chunks.front().is_some_and(|first| first.end() <= offset) {
            if let Some(Chunk { storage: Storage::Owned(block), .. }) = self.chunks.pop_front() {
                memory.recycle(block);
            }
        }
        if self.shrinks_when_empty && self.is_empty() {
            self.shrink();
        }
    }

    /// Takes the first chunk, without a copy unless it would pin a mostly empty block.
    pub(crate) fn pop_chunk(&mut self, memory: &mut Memory) -> Option<Bytes> {
        let chunk = self.chunks.pop_front()?;
        let (skip, end) = ((self.start - chunk.start) as usize, chunk.end());
        self.advance(end, memory);
        Some(match chunk.storage {
            Storage::Owned(block) if block.len() - skip < block.capacity() / 4 => {
                let copy = Bytes::copy_from_slice(&block[skip..]);
                memory.recycle(block);
                copy
            }
            Storage::Owned(block) => Bytes::from(block).slice(skip..),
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

impl<'a> Cursor<'a> {
    /// The next `len` bytes where they lie, unless they are in more than `N` pieces.
    pub(crate) fn pieces<const N: usize>(&self, mut len: usize) -> Option<[&'a [u8]; N]> {
        let later = self.chunks.range(self.index..).skip(1).map(Chunk::bytes);
        let mut all = std::iter::once(self.current).chain(later);
        let pieces = std::array::from_fn(|_| {
            let piece = all.next().unwrap_or_default();
            let piece = &piece[..piece.len().min(len)];
            len -= piece.len();
            piece
        });
        (len == 0).then_some(pieces)
    }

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
