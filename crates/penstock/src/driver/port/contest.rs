//! Decides which of several attempts at one connection becomes the stream.

use std::sync::atomic::{AtomicBool, Ordering};

/// A port settles it as the reply arrives, and not when the dialling task next runs. So only the
/// winner confirms, and a server keeps nothing of the others.
#[derive(Default)]
pub(crate) struct Contest {
    is_won: AtomicBool,
    has_met_full_backlog: AtomicBool,
}

impl Contest {
    /// True for the first caller alone.
    pub(crate) fn win(&self) -> bool {
        !self.is_won.swap(true, Ordering::Relaxed)
    }

    pub(super) fn on_full_backlog(&self) {
        self.has_met_full_backlog.store(true, Ordering::Relaxed);
    }

    /// Whether a listener is known to be there, though it has had no room yet.
    pub(crate) fn has_met_full_backlog(&self) -> bool {
        self.has_met_full_backlog.load(Ordering::Relaxed)
    }
}
