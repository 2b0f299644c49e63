//! Lets the halves of a split stream share a socket that keeps one waker for each direction.
//!
//! TLS may have to write in a read, and to read in a write, which would displace the other's waker.

use std::sync::Arc;
use std::task::Wake;

use futures::task::AtomicWaker;

#[derive(Default)]
pub(super) struct Wakers {
    pub(super) reader: AtomicWaker,
    pub(super) writer: AtomicWaker,
}

impl Wake for Wakers {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        self.reader.wake();
        self.writer.wake();
    }
}
