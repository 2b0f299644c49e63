//! Sharing paths with other endpoints, and the notices that pass between them.

use std::any::Any;
use std::net::IpAddr;
use std::sync::{Arc, Weak};

use super::Endpoint;
use crate::path::SharedPaths;

impl Endpoint {
    /// Shares paths with the other endpoints that use `paths`, which must be on one clock. When one of
    /// them gives this one something to do, its [`poll_notified`](Self::poll_notified) names `owner`.
    #[doc(hidden)]
    pub fn share_paths(&mut self, paths: &SharedPaths, owner: Weak<dyn Any + Send + Sync>) {
        self.shared.paths = paths.clone();
        self.shared.notifier.inbox.owner.get_or_init(|| owner);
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
