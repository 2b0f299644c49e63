//! How a path reaches its streams, which may belong to other endpoints on other threads.

use std::any::Any;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, OnceLock, Weak};

use penstock_wire::Incarnation;

use crate::Instant;
use crate::lock::lock;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Notice {
    /// The stream is first in the queue, and there may be room.
    MaySend,
    /// A stream has found that an end has moved, or that the peer has lost its memory. Ping at this time.
    CheckPeer(Instant),
    /// The port at this address has been closed since then.
    PortClosed(SocketAddr, Instant),
}

/// The notices for one endpoint's connections.
#[derive(Debug, Default)]
pub(crate) struct Inbox {
    notices: Mutex<Vec<(Incarnation, Notice)>>,
    has_notices: AtomicBool,
    /// Whatever runs the endpoint.
    pub(crate) owner: OnceLock<Weak<dyn Any + Send + Sync>>,
}

impl Inbox {
    #[inline]
    pub(crate) fn has_notices(&self) -> bool {
        self.has_notices.load(Ordering::Acquire)
    }

    /// Swaps the notices for an empty list, so that neither side allocates.
    pub(crate) fn take(&self, empty: &mut Vec<(Incarnation, Notice)>) {
        let mut notices = lock(&self.notices);
        self.has_notices.store(false, Ordering::Release);
        std::mem::swap(&mut *notices, empty);
    }
}

/// An endpoint's own inbox, and the others that it has made non-empty and so must see run.
#[derive(Clone, Debug, Default)]
pub(crate) struct Notifier {
    pub(crate) inbox: Arc<Inbox>,
    pub(crate) notified: Vec<Arc<Inbox>>,
}

impl Notifier {
    pub(super) fn send(&mut self, inbox: &Arc<Inbox>, to: Incarnation, notice: Notice) {
        let mut notices = lock(&inbox.notices);
        notices.push((to, notice));
        if !inbox.has_notices.swap(true, Ordering::AcqRel) && !Arc::ptr_eq(inbox, &self.inbox) {
            self.notified.push(inbox.clone());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn another_endpoint_is_run_once_for_all_that_it_is_sent() {
        let (mut notifier, other) = (Notifier::default(), Arc::<Inbox>::default());
        notifier.send(&notifier.inbox.clone(), Incarnation(1), Notice::MaySend);
        assert!(notifier.notified.is_empty() && !other.has_notices());
        for times_run in [1, 2] {
            (0..3).for_each(|_| notifier.send(&other, Incarnation(2), Notice::MaySend));
            assert!(other.has_notices() && notifier.notified.len() == times_run);
            other.take(&mut Vec::new());
        }
    }
}
