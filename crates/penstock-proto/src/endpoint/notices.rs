//! Sharing buffers and paths with other endpoints, and the notices that pass between them.

use std::any::Any;
use std::net::IpAddr;
use std::sync::{Arc, Weak};

use super::Endpoint;
use crate::buffer::{Pool, SharedBuffers};
use crate::path::SharedPaths;

/// What the endpoints of one host have in common. They must be on one clock.
#[derive(Debug, Default)]
pub struct Commons {
    buffers: SharedBuffers,
    paths: SharedPaths,
}

impl Endpoint {
    /// Readies the endpoint for a driver that has others, each behind a lock. Blocks then wait for
    /// [`poll_decoding`](Self::poll_decoding). When another endpoint gives this one something to do, its
    /// [`poll_notified`](Self::poll_notified) names `owner`. Returns where to get buffers with no lock held.
    #[doc(hidden)]
    pub fn join(&mut self, commons: &Commons, owner: Weak<dyn Any + Send + Sync>) -> Pool {
        self.decodings.get_or_insert_default();
        self.shared.paths = commons.paths.clone();
        self.shared.notifier.inbox.owner.get_or_init(|| owner);
        self.shared.memory.pool.join(&commons.buffers);
        self.shared.memory.pool.clone()
    }

    /// Says which address the socket has, so that paths from another are kept apart.
    #[doc(hidden)]
    pub fn set_local_ip(&mut self, address: IpAddr) {
        self.shared.local_ip = Some(address).filter(|ip| !ip.to_canonical().is_unspecified());
    }

    /// The owner of another endpoint that now wants to transmit.
    #[doc(hidden)]
    #[inline]
    pub fn poll_notified(&mut self) -> Option<Arc<dyn Any + Send + Sync>> {
        std::iter::from_fn(|| self.shared.notifier.notified.pop())
            .find_map(|inbox| inbox.owner.get()?.upgrade())
    }

    #[inline]
    pub(super) fn read_notices(&mut self) {
        if !self.shared.notifier.inbox.has_notices() {
            return;
        }
        self.shared.notifier.inbox.take(&mut self.notices);
        for (incarnation, notice) in self.notices.drain(..) {
            if let Some(&id) = self.table.by_incarnation.get(&incarnation)
                && let Some(connection) = self.table.get_mut(id)
            {
                connection.handle_notice(notice, &mut self.shared);
                self.table.touch(id);
            }
        }
        self.notices.shrink_to(4);
    }
}
