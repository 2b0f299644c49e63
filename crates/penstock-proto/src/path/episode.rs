//! Groups losses into episodes, one to a round trip, and notices when one was a false alarm.

use crate::signals::Sequence;

#[derive(Clone, Debug, Default)]
pub(super) struct Episode {
    /// Packets below this were in flight when the episode began.
    ends_at: Sequence,
    /// Packets below this belong to an earlier episode.
    starts_at: Sequence,
    still_missing: u64,
    can_undo: bool,
}

impl Episode {
    pub(super) fn covers(&self, packet: Sequence) -> bool {
        packet < self.ends_at
    }

    /// Starts an episode unless the present one covers `packet`. Returns whether it did.
    pub(super) fn begin_for(&mut self, packet: Sequence, next: Sequence) -> bool {
        let is_new = !self.covers(packet);
        if is_new {
            *self =
                Self { starts_at: self.ends_at, ends_at: next, still_missing: 0, can_undo: true };
        }
        is_new
    }

    /// Probes lost in the silence after a timeout are no new congestion.
    pub(super) fn extend_to(&mut self, first_answered: Sequence) {
        self.ends_at = self.ends_at.max(first_answered);
    }

    pub(super) fn on_lost(&mut self, packets: u64) {
        self.still_missing += packets;
    }

    /// Congestion is certain, whatever turns up later.
    pub(super) fn confirm(&mut self) {
        self.can_undo = false;
    }

    pub(super) fn on_found(&mut self, packet: Sequence, packets: u64) {
        if packet >= self.starts_at {
            self.still_missing = self.still_missing.saturating_sub(packets);
        }
    }

    /// True once, when nothing that the episode lost is missing any more.
    pub(super) fn take_undo(&mut self) -> bool {
        let undo = self.can_undo && self.still_missing == 0;
        if undo {
            *self = Self { ends_at: self.starts_at, starts_at: self.starts_at, ..Self::default() };
        }
        undo
    }
}
