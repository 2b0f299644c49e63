//! Packet buffers. They belong to a thread, because a process may hold thousands of sockets.

use std::cell::Cell;
use std::ops::{Deref, DerefMut};
use std::thread::LocalKey;

use penstock_proto::MAX_BATCH_BYTES;

use crate::seam::SLOT;

pub(crate) const RECEIVE_SLOTS: usize = 16;

type Home = LocalKey<Cell<Vec<u8>>>;

thread_local! {
    static SENDING: Cell<Vec<u8>> = const { Cell::new(Vec::new()) };
    static RECEIVING: Cell<Vec<u8>> = const { Cell::new(Vec::new()) };
}

/// On loan from the thread until dropped. A nested loan, or one from a thread that is ending,
/// gets a new buffer.
pub(crate) struct Scratch {
    bytes: Vec<u8>,
    home: &'static Home,
}

impl Scratch {
    pub(super) fn for_sending() -> Self {
        Self::borrow(&SENDING, MAX_BATCH_BYTES)
    }

    pub(crate) fn for_receiving() -> Self {
        Self::borrow(&RECEIVING, RECEIVE_SLOTS * SLOT)
    }

    #[inline]
    fn borrow(home: &'static Home, len: usize) -> Self {
        let bytes = home.try_with(Cell::take).unwrap_or_default();
        Self { bytes: if bytes.is_empty() { vec![0; len] } else { bytes }, home }
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        let _ = self.home.try_with(|home| home.set(std::mem::take(&mut self.bytes)));
    }
}

impl Deref for Scratch {
    type Target = [u8];
    fn deref(&self) -> &[u8] {
        &self.bytes
    }
}

impl DerefMut for Scratch {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.bytes
    }
}
