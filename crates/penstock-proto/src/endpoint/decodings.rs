//! Decodes the blocks that connections can rebuild, or leaves that to a caller with a lock to let go of.

use penstock_wire::Incarnation;

use super::{Endpoint, StreamId};
use crate::Instant;
use crate::connection::Dropped;
use crate::repair::{Mismatch, Rebuilt, Solvable};

/// A block that waits to be decoded.
#[derive(Clone, Debug)]
pub struct Decoding {
    /// Not a [`StreamId`], which another connection could have by the time this is done.
    owner: Incarnation,
    block: Solvable,
}

/// What a [`Decoding`] gave.
#[derive(Debug)]
pub struct Decoded {
    owner: Incarnation,
    pieces: Result<Rebuilt, Mismatch>,
}

impl Decoding {
    /// Does the work, for which no lock should be held.
    pub fn run(self) -> Decoded {
        Decoded { owner: self.owner, pieces: self.block.solve() }
    }
}

impl Endpoint {
    /// The next block to decode. Call this until it returns `None`, after packets and before sending.
    #[doc(hidden)]
    #[inline]
    pub fn poll_decoding(&mut self) -> Option<Decoding> {
        self.decodings.as_mut()?.pop_front()
    }

    /// Delivers what was rebuilt, if its connection is still there.
    #[doc(hidden)]
    pub fn handle_rebuilt(&mut self, now: Instant, decoded: Decoded) {
        let Some(&id) = self.table.by_incarnation.get(&decoded.owner) else { return };
        let Some(connection) = self.table.get_mut(id) else { return };
        let pieces: Result<Rebuilt, Dropped> = decoded.pieces.map_err(|_| Dropped::Invalid);
        if let Err(reason) =
            pieces.and_then(|pieces| connection.handle_rebuilt(now, pieces, &mut self.shared))
        {
            self.count_dropped(reason);
        }
        self.table.touch(id);
        // Blocks overlap, so these pieces may be what a later one was short of.
        self.rebuild(now, id);
    }

    /// Call when a connection has gained a piece or a symbol.
    pub(super) fn rebuild(&mut self, now: Instant, id: StreamId) {
        let Some(connection) = self.table.get_mut(id) else { return };
        let Some(block) = connection.take_solvable(&mut self.shared.memory) else { return };
        let decoding = Decoding { owner: connection.opening.local, block };
        match &mut self.decodings {
            Some(queue) => queue.push_back(decoding),
            None => self.handle_rebuilt(now, decoding.run()),
        }
    }
}
