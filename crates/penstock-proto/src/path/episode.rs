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

#[cfg(test)]
mod tests {
    use super::*;

    /// It covers batches 10 to 19, and has lost two packets.
    fn begun() -> Episode {
        let mut episode = Episode::default();
        assert!(
            episode.begin_for(Sequence(0), Sequence(10))
                && episode.begin_for(Sequence(10), Sequence(20))
        );
        episode.on_lost(2);
        episode
    }

    #[test]
    fn it_covers_what_was_in_flight_and_any_probes() {
        let mut episode: Episode = begun();
        assert!(!episode.begin_for(Sequence(19), Sequence(30)) && !episode.covers(Sequence(20)));
        episode.extend_to(Sequence(25));
        assert!(episode.covers(Sequence(24)) && !episode.covers(Sequence(25)));
    }

    #[test]
    fn it_is_undone_once_when_all_its_own_losses_turn_up() {
        let mut episode: Episode = begun();
        episode.on_found(Sequence(9), 5);
        episode.on_found(Sequence(10), 1);
        assert!(!episode.take_undo());
        episode.on_found(Sequence(19), 1);
        assert!(episode.take_undo() && !episode.take_undo());
        assert!(episode.covers(Sequence(9)) && !episode.covers(Sequence(10)));

        episode.begin_for(Sequence(10), Sequence(20));
        episode.on_lost(1);
        episode.on_found(Sequence(9), 1);
        assert!(!episode.take_undo());
    }

    #[test]
    fn a_confirmed_one_stays() {
        let mut episode: Episode = begun();
        episode.confirm();
        episode.on_found(Sequence(15), 2);
        assert!(!episode.take_undo());
    }
}
