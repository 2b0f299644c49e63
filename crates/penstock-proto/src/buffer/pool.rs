//! Spare chunks, which several endpoints can share.

use std::sync::{Arc, Mutex, MutexGuard, Weak};
use std::time::Duration;

use crate::Instant;
use crate::lock::lock;

/// Chunks come in the powers of two from this size...
pub(super) const SMALLEST_CHUNK: usize = 256;
/// ...to this one.
pub(super) const BLOCK: usize = 64 * 1024;
const SIZES: usize = (BLOCK / SMALLEST_CHUNK).ilog2() as usize + 1;
const MAX_SPARE_BYTES: u64 = 32 << 20;
pub(crate) const TRIM_INTERVAL: Duration = Duration::from_millis(500);

/// Shared, so that it can be copied from with no lock held. It is changed only while it is not.
pub(super) type Storage = Arc<Vec<u8>>;

/// Bytes that were copied with no lock held, for a stream to take over.
#[derive(Debug)]
pub struct Block(pub(super) Storage);

impl Block {
    /// The most that one holds.
    pub const CAPACITY: usize = BLOCK;
    /// Fewer bytes than this are copied sooner than a lock is released and taken again.
    pub const WORTHWHILE: usize = 8 * 1024;

    pub(crate) fn bytes(&self) -> &[u8] {
        &self.0
    }
}

/// Chunks of one size. The next one out is the one most likely to be in the CPU's cache.
#[derive(Debug, Default)]
struct Stack {
    chunks: Vec<Storage>,
    /// The fewest chunks since the last trim: these were not needed.
    unneeded: usize,
}

#[derive(Debug, Default)]
struct Spares {
    stacks: [Stack; SIZES],
    bytes: u64,
    trimmed_at: Option<Instant>,
}

impl Spares {
    fn stack(&mut self, size: usize) -> Option<&mut Stack> {
        let is_standard = size.is_power_of_two() && size >= SMALLEST_CHUNK;
        is_standard.then(|| self.stacks.get_mut((size / SMALLEST_CHUNK).ilog2() as usize))?
    }
}

/// Lets endpoints reuse each other's buffers, so that a hundred busy ones keep no more of them
/// in the CPU's cache than one would. It holds nothing once those endpoints are gone.
#[derive(Debug, Default)]
pub struct SharedBuffers(Mutex<Weak<Mutex<Spares>>>);

/// Where an endpoint's chunks come from.
#[derive(Clone, Debug, Default)]
pub struct Pool(Arc<Mutex<Spares>>);

impl Pool {
    pub(crate) fn join(&mut self, shared: &SharedBuffers) {
        let mut spares = lock(&shared.0);
        match spares.upgrade() {
            Some(spares) => self.0 = spares,
            None => *spares = Arc::downgrade(&self.0),
        }
    }

    fn spares(&self) -> MutexGuard<'_, Spares> {
        lock(&self.0)
    }

    /// A block with `len` bytes, up to its capacity, which `fill` appends.
    #[inline]
    pub fn block(&self, len: usize, fill: impl FnOnce(&mut Vec<u8>)) -> Block {
        let mut storage = self.take(len.clamp(SMALLEST_CHUNK, BLOCK).next_power_of_two());
        fill(Arc::make_mut(&mut storage));
        Block(storage)
    }

    /// An empty chunk. `size` is a power of two from the smallest chunk to a block.
    pub(super) fn take(&self, size: usize) -> Storage {
        self.take_spare(size).unwrap_or_else(|| Arc::new(Vec::with_capacity(size)))
    }

    fn take_spare(&self, size: usize) -> Option<Storage> {
        let mut spares = self.spares();
        let stack = spares.stack(size)?;
        let chunk = stack.chunks.pop()?;
        stack.unneeded = stack.unneeded.min(stack.chunks.len());
        spares.bytes -= size as u64;
        Some(chunk)
    }

    /// Keeps `chunk` if nobody else has it and the pool then has no more than `affordable` bytes, and says whether it did.
    pub(super) fn put(&self, mut chunk: Storage, affordable: u64) -> bool {
        let Some(bytes) = Arc::get_mut(&mut chunk) else { return false };
        bytes.clear();
        let (mut spares, size) = (self.spares(), chunk.capacity());
        let fits = spares.bytes + size as u64 <= affordable.min(MAX_SPARE_BYTES);
        let Some(stack) = spares.stack(size).filter(|_| fits) else { return false };
        stack.chunks.push(chunk);
        spares.bytes += size as u64;
        true
    }

    pub(super) fn clear(&self) {
        *self.spares() = Spares::default();
    }

    /// Frees the chunks that nobody has needed since the last trim, and says whether any are left.
    pub(super) fn trim(&self, now: Instant) -> bool {
        let spares = &mut *self.spares();
        if spares.trimmed_at.is_none_or(|at| now - at >= TRIM_INTERVAL) {
            spares.trimmed_at = Some(now);
            for stack in &mut spares.stacks {
                let freed = stack.chunks.drain(..stack.unneeded);
                spares.bytes -= freed.map(|chunk| chunk.capacity() as u64).sum::<u64>();
                stack.unneeded = stack.chunks.len();
                if stack.chunks.is_empty() {
                    stack.chunks = Vec::new();
                }
            }
        }
        spares.bytes > 0
    }
}
