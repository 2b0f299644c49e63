//! Storage for stream bytes.

mod fragments;
mod loan;
mod memory;
mod pool;
mod queue;

pub(crate) use fragments::Fragments;
pub use loan::Loan;
pub(crate) use memory::{Memory, RESERVE};
pub(crate) use pool::TRIM_INTERVAL;
pub use pool::{Block, Pool, SharedBuffers};
pub(crate) use queue::{ByteQueue, Cursor};

/// Gives a new deque room for one item, not the usual four: most connections never need more.
#[inline]
pub(crate) fn reserve_first<T>(deque: &mut std::collections::VecDeque<T>) {
    if deque.capacity() == 0 {
        deque.reserve_exact(1);
    }
}
