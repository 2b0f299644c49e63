//! What a driver may ask about silent streams.

use std::time::Duration;

use super::{Endpoint, StreamId};
use crate::Instant;
use crate::connection::Connection;

/// A process that is running serves its timers sooner than this.
const ABSENCE: Duration = Duration::from_millis(500);

impl Endpoint {
    /// Whether the network has stopped carrying the stream, or `None` if there is no telling.
    #[doc(hidden)]
    pub fn is_cut_off(&self, id: StreamId) -> Option<bool> {
        self.table.get(id)?.is_cut_off(&self.shared.settings)
    }

    /// Whether a listener has answered the request, but had no room for it.
    #[doc(hidden)]
    pub fn has_met_full_backlog(&self, id: StreamId) -> bool {
        self.table.get(id).is_some_and(Connection::has_met_full_backlog)
    }

    /// Whether a timer is so late that the process cannot have been running.
    #[doc(hidden)]
    #[inline]
    pub fn was_away(&self, now: Instant) -> bool {
        self.table.deadline().is_some_and(|at| now - at > ABSENCE)
    }

    /// The dialled streams that their servers have given up (Rule 10.6). Ask before handing over the
    /// packets that waited, which would pass for signs of life. This looks at every connection.
    #[doc(hidden)]
    pub fn lapsed_streams(&self, now: Instant) -> impl Iterator<Item = StreamId> {
        let lapsed = move |(id, connection): (StreamId, &Connection)| {
            connection.has_lapsed(now, &self.shared.settings).then_some(id)
        };
        self.table.iter().filter_map(lapsed)
    }

    /// Ends one of [`lapsed_streams`](Self::lapsed_streams), if it is still here.
    #[doc(hidden)]
    pub fn end_lapsed(&mut self, id: StreamId) {
        if let Some(connection) = self.table.get_mut(id) {
            connection.end_lapsed(&mut self.shared);
            self.table.touch(id);
        }
    }
}
