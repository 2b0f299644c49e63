//! An endpoint's memory budget, and where its blocks come from.

use super::stock::Stock;
use crate::Instant;

pub(super) const BLOCK: usize = 64 * 1024;
const SMALLEST_CHUNK: usize = 256;

/// Each direction of each connection may buffer this much whatever the budget, so none starves.
pub(crate) const GUARANTEED: u64 = 64 * 1024;

#[derive(Clone, Debug)]
pub(crate) struct Memory {
    budget: u64,
    used: u64,
    pub(crate) stock: Stock,
    /// A block has gone to the stock since that was last found empty.
    has_spare: bool,
    /// The last small chunk to be freed. A request and its answer can take turns with it.
    small: Vec<u8>,
}

impl Memory {
    pub(crate) fn new(budget: u64) -> Self {
        Self { budget, used: 0, stock: Stock::default(), has_spare: false, small: Vec::new() }
    }

    pub(crate) fn set_budget(&mut self, budget: u64) {
        self.budget = budget;
    }

    pub(crate) fn used(&self) -> u64 {
        self.used
    }

    pub(crate) fn free(&self) -> u64 {
        self.budget.saturating_sub(self.used)
    }

    /// Writers stop early, to leave room for the windows that readers have already offered.
    pub(crate) fn free_for_writers(&self) -> u64 {
        self.free().saturating_sub(self.budget / 4)
    }

    #[inline]
    pub(super) fn charge(&mut self, bytes: u64) {
        self.used += bytes;
    }

    #[inline]
    pub(super) fn refund(&mut self, bytes: u64) {
        self.used -= bytes;
    }

    pub(super) fn take_block(&mut self) -> Vec<u8> {
        self.stock.take().unwrap_or_else(|| Vec::with_capacity(BLOCK))
    }

    #[inline]
    pub(super) fn take_small(&mut self, len: usize) -> Vec<u8> {
        if len <= self.small.capacity() {
            std::mem::take(&mut self.small)
        } else {
            Vec::with_capacity(len.max(SMALLEST_CHUNK))
        }
    }

    #[inline]
    pub(super) fn recycle(&mut self, mut block: Vec<u8>) {
        block.clear();
        if block.capacity() == SMALLEST_CHUNK {
            self.small = block;
        } else if block.capacity() == BLOCK {
            self.stock.put(block, self.free() / BLOCK as u64);
            self.has_spare = true;
        }
    }

    pub(crate) fn has_spare(&self) -> bool {
        self.has_spare
    }

    pub(crate) fn trim(&mut self, now: Instant) {
        self.has_spare = self.stock.trim(now);
    }
}

/// The endpoints that are left may all be idle, and then none would trim.
impl Drop for Memory {
    fn drop(&mut self) {
        if self.has_spare {
            self.stock.clear();
        }
    }
}
