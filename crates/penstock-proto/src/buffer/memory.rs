//! An endpoint's memory budget, and where its chunks come from.
//!
//! Chunks count at their full size. Each connection has a small reserve that nobody else can take,
//! so it can always make progress; everything above that comes from what is [`Memory::free`].
//!
//! | Use | Stops when the budget is this full |
//! |---|---|
//! | Up to 4 MiB written ahead to a peer that is not reading | 1/32 |
//! | Up to 192 KiB written ahead of the congestion window | 1/8 |
//! | Receive windows of streams that nobody is reading | 3/8 |
//! | Writes that can leave at once | 5/8 |
//! | Receive windows of streams that are being read | 7/8 |
//! | New connections, at 1 KiB each | Full |

use std::sync::Arc;

use super::pool::{Pool, SMALLEST_CHUNK, Storage};
use crate::Instant;

/// What each direction of each connection may hold, however full the rest is.
pub(crate) const RESERVE: u64 = 512;
/// A part of the budget this small would be of no use to a writer.
const USEFUL_PART: u64 = 8 << 20;

#[derive(Clone, Debug)]
pub(crate) struct Memory {
    budget: u64,
    used: u64,
    reserved: u64,
    pub(crate) pool: Pool,
    /// A chunk has gone to the pool since that was last found empty.
    has_spare: bool,
    /// The last small chunk to be freed. A request and its answer can take turns with it.
    small: Option<Storage>,
}

impl Memory {
    pub(crate) fn new(budget: u64) -> Self {
        let (pool, small) = Default::default();
        Self { budget, used: 0, reserved: 0, pool, has_spare: false, small }
    }

    pub(crate) fn set_budget(&mut self, budget: u64) {
        self.budget = budget;
    }

    pub(crate) fn used(&self) -> u64 {
        self.used
    }

    /// How many more connections could have their reserves.
    pub(crate) fn room_for_connections(&self) -> u64 {
        self.unclaimed() / (2 * RESERVE)
    }

    pub(crate) fn add_connection(&mut self) {
        self.reserved += 2 * RESERVE;
    }

    pub(crate) fn remove_connection(&mut self) {
        self.reserved -= 2 * RESERVE;
    }

    fn unclaimed(&self) -> u64 {
        self.budget.saturating_sub(self.used + self.reserved)
    }

    /// Streams leave this much, so that new ones can still open when they have filled the rest.
    fn headroom(&self) -> u64 {
        (self.budget / 8).max(32 * 1024)
    }

    pub(crate) fn free(&self) -> u64 {
        self.unclaimed().saturating_sub(self.headroom())
    }

    /// Writers stop early, to leave room for the windows that readers have already offered.
    pub(crate) fn free_for_writers(&self) -> u64 {
        self.free().saturating_sub(self.budget / 4)
    }

    /// Streams that nobody is reading stop earlier still.
    pub(crate) fn free_for_unread(&self) -> u64 {
        self.free().saturating_sub(self.budget / 2)
    }

    /// What is left of the first `1 / divisor` of the budget. Bytes that cannot leave yet are
    /// taken only from such a part, so they never use up what a flowing stream needs.
    pub(crate) fn left_of_part(&self, divisor: u64) -> u64 {
        (self.budget / divisor).max(USEFUL_PART.min(self.budget / 4)).saturating_sub(self.used)
    }

    #[inline]
    pub(crate) fn charge(&mut self, bytes: u64) {
        self.used += bytes;
    }

    #[inline]
    pub(crate) fn refund(&mut self, bytes: u64) {
        self.used -= bytes;
    }

    /// An empty chunk. `size` is a power of two from the smallest chunk to a block.
    #[inline]
    pub(super) fn take_chunk(&mut self, size: usize) -> Storage {
        // The model check clones endpoints, and a chunk that two hold cannot be written to.
        match self.small.take_if(|_| size == SMALLEST_CHUNK) {
            Some(chunk) if Arc::strong_count(&chunk) == 1 => chunk,
            _ => self.pool.take(size),
        }
    }

    #[inline]
    pub(super) fn recycle(&mut self, mut chunk: Storage) {
        match Arc::get_mut(&mut chunk) {
            Some(bytes) if bytes.capacity() == SMALLEST_CHUNK => {
                bytes.clear();
                self.small = Some(chunk);
            }
            Some(_) => {
                self.has_spare |= self.pool.put(chunk, self.headroom().min(self.unclaimed()))
            }
            // Whoever has it on loan puts it in the pool.
            None => self.has_spare = true,
        }
    }

    pub(crate) fn has_spare(&self) -> bool {
        self.has_spare
    }

    pub(crate) fn trim(&mut self, now: Instant) {
        self.has_spare = self.pool.trim(now);
    }
}

/// The endpoints that are left may all be idle, and then none would trim.
impl Drop for Memory {
    fn drop(&mut self) {
        if self.has_spare {
            self.pool.clear();
        }
    }
}
