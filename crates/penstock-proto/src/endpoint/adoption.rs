//! Moves a stream that its application has dropped to another endpoint, so that its socket can close.

use super::{Endpoint, StreamId};
use crate::connection::Connection;

/// A connection between two endpoints.
#[derive(Debug)]
pub struct Orphan(Box<Connection>);

impl Endpoint {
    /// Takes out a dialled stream that has been released, unless it has ended.
    #[doc(hidden)]
    pub fn give_up(&mut self, id: StreamId) -> Option<Orphan> {
        let connection = self.table.get_mut(id)?;
        if !connection.is_released()
            || connection.outcome().is_some()
            || connection.opening.is_requesting()
        {
            return None;
        }
        connection.detach(&mut self.shared);
        let connection = self.table.remove(id, &mut self.shared.memory)?;
        self.table.by_incarnation.remove(&connection.opening.local);
        Some(Orphan(connection))
    }

    /// Whether the limits leave room for one more orphan.
    #[doc(hidden)]
    pub fn can_adopt(&self) -> bool {
        self.room_for_connections() > 0 && self.shared.memory.free_for_writers() > 0
    }

    /// Goes on with `orphan`, whose peer sees that as a change of port.
    #[doc(hidden)]
    pub fn adopt(&mut self, Orphan(mut connection): Orphan) {
        connection.attach(&mut self.shared);
        self.table.insert(*connection, &mut self.shared.memory);
    }
}
