//! The buffer to receive into. It belongs to a thread, because a process may hold thousands of sockets.

use std::cell::Cell;
use std::ops::{Deref, DerefMut, Range};

use crate::network::SLOT;

pub(crate) const RECEIVE_SLOTS: usize = 16;
const LEN: usize = RECEIVE_SLOTS * SLOT;
/// The buffer starts on one. A large allocation starts 16 bytes into a page, and on AMD's Zen 3 the
/// kernel's copy from the start of a page to there is several times slower.
const CACHE_LINE: usize = 64;

thread_local! {
    static RECEIVING: Cell<Vec<u8>> = const { Cell::new(Vec::new()) };
}

/// On loan from the thread until dropped. A nested loan, or one from a thread that is ending,
/// gets a new buffer.
pub(crate) struct Scratch {
    bytes: Vec<u8>,
}

impl Scratch {
    #[inline]
    pub(crate) fn for_receiving() -> Self {
        let bytes = RECEIVING.try_with(Cell::take).unwrap_or_default();
        Self { bytes: if bytes.is_empty() { vec![0; LEN + CACHE_LINE] } else { bytes } }
    }

    #[inline]
    fn aligned(&self) -> Range<usize> {
        let start: usize = self.bytes.as_ptr().addr().wrapping_neg() % CACHE_LINE;
        start..start + LEN
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        let _ = RECEIVING.try_with(|home| home.set(std::mem::take(&mut self.bytes)));
    }
}

impl Deref for Scratch {
    type Target = [u8];
    fn deref(&self) -> &[u8] {
        &self.bytes[self.aligned()]
    }
}

impl DerefMut for Scratch {
    fn deref_mut(&mut self) -> &mut [u8] {
        let aligned: Range<usize> = self.aligned();
        &mut self.bytes[aligned]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_loan_has_all_its_slots_and_starts_on_a_cache_line() {
        for mut loan in [Scratch::for_receiving(), Scratch::for_receiving()] {
            assert_eq!((loan.len(), loan.as_ptr().addr() % 64), (RECEIVE_SLOTS * SLOT, 0));
            assert_eq!(loan.as_mut_ptr().addr(), loan.as_ptr().addr());
        }
    }
}
