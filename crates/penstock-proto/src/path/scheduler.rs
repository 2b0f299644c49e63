//! Whose bytes go next when the path is full: deficit round robin, with sparse streams first (RFC 8290).
//!
//! Only streams that have something to send and no room for it are here, so one that is stalled by
//! its reader holds up nobody. While the queue is empty, any stream may send.

use std::collections::BTreeMap;
use std::sync::Arc;

use penstock_wire::Incarnation;

use super::inbox::{Inbox, Notice, Notifier};

/// A stream with no more than this to deliver is sparse.
const SPARSE_BYTES: u64 = 64 * 1024;
/// Sparse streams may go first for this much. They earn it back as the others send, which leaves
/// those half of the turns.
const MOST_CREDIT: u64 = 4 * SPARSE_BYTES;

/// A stream's place in the queue. The lowest goes first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Place(u64);

impl Place {
    const GRANTED: u64 = 1 << 62;
    const BUSY: u64 = 1 << 63;

    fn is_sparse(self) -> bool {
        self.0 < Self::GRANTED
    }

    pub(crate) fn is_busy(self) -> bool {
        self.0 >= Self::BUSY
    }
}

#[derive(Clone, Debug)]
struct Waiter {
    member: Incarnation,
    inbox: Arc<Inbox>,
    /// What counts against its present turn.
    sent: u64,
    has_begun: bool,
}

#[derive(Clone, Debug)]
pub(crate) struct Scheduler {
    queue: BTreeMap<Place, Waiter>,
    places_given: u64,
    credit: u64,
    /// This stream has a notice that it has not yet acted on.
    called: Option<Place>,
    /// Streams that have been given a grant, and whose writers have yet to use it.
    pub(crate) awaited_writers: u64,
}

impl Default for Scheduler {
    fn default() -> Self {
        Self {
            queue: BTreeMap::new(),
            places_given: 0,
            credit: MOST_CREDIT,
            called: None,
            awaited_writers: 0,
        }
    }
}

impl Scheduler {
    pub(crate) fn waiting(&self) -> usize {
        self.queue.len()
    }

    /// Queues a stream that has `backlog` bytes to deliver.
    pub(crate) fn join(&mut self, member: Incarnation, backlog: u64, notifier: &Notifier) -> Place {
        self.insert(
            Waiter { member, inbox: notifier.inbox.clone(), sent: 0, has_begun: false },
            backlog,
        )
    }

    /// Moves a stream that has a grant ahead of the busy ones.
    pub(crate) fn promote(&mut self, place: Place) -> Place {
        let promoted = Place(place.0 & !Place::BUSY | Place::GRANTED);
        if let Some(waiter) = self.queue.remove(&place) {
            self.queue.insert(promoted, waiter);
        }
        promoted
    }

    fn insert(&mut self, waiter: Waiter, backlog: u64) -> Place {
        self.places_given += 1;
        let is_sparse = backlog <= SPARSE_BYTES && self.credit > 0;
        let place = Place(self.places_given | if is_sparse { 0 } else { Place::BUSY });
        self.queue.insert(place, waiter);
        place
    }

    /// Whether the stream at `place` may send now.
    pub(crate) fn is_first(&mut self, place: Place) -> bool {
        self.called.take_if(|called| *called == place);
        self.first() == Some(place)
    }

    fn first(&self) -> Option<Place> {
        self.queue.first_key_value().map(|(&place, _)| place)
    }

    #[inline]
    pub(crate) fn has_sparse(&self) -> bool {
        self.first().is_some_and(Place::is_sparse)
    }

    /// A stream that is not sparse has sent `bytes`.
    #[inline]
    pub(crate) fn earn_credit(&mut self, bytes: u64) {
        self.credit = (self.credit + bytes).min(MOST_CREDIT);
    }

    /// Whether a busy stream is first among several, and has sent nothing of its turn.
    #[inline]
    pub(crate) fn is_between_turns(&self) -> bool {
        (self.queue.len() > 1 || self.awaited_writers > 0)
            && self
                .queue
                .first_key_value()
                .is_some_and(|(place, first)| place.is_busy() && !first.has_begun)
    }

    /// Whether `bytes` more would end the turn of the stream that is first.
    pub(crate) fn would_end_turn(&self, bytes: u64, turn: u64) -> bool {
        self.queue.len() > 1
            && self.queue.first_key_value().is_some_and(|(_, first)| first.sent + bytes >= turn)
    }

    /// Counts what the first stream has sent, and returns its place after that. A batch is never cut
    /// to fit a turn: the excess counts against the next.
    pub(crate) fn on_sent(
        &mut self,
        bytes: u64,
        turn: u64,
        backlog: u64,
        notifier: &mut Notifier,
    ) -> Option<Place> {
        let has_rivals = self.queue.len() > 1;
        let place = self.first()?;
        if !has_rivals {
            self.credit = MOST_CREDIT;
            return Some(place);
        }
        match place.is_sparse() {
            true => self.credit = self.credit.saturating_sub(bytes),
            false => self.earn_credit(bytes),
        }
        let mut first = self.queue.first_entry()?;
        first.get_mut().sent += bytes;
        first.get_mut().has_begun = true;
        if first.get().sent < turn {
            return Some(place);
        }
        let waiter = first.remove();
        let place = self.insert(
            Waiter { sent: (waiter.sent - turn).min(turn), has_begun: false, ..waiter },
            backlog,
        );
        self.call_first(Some(place), notifier);
        Some(place)
    }

    pub(crate) fn leave(&mut self, place: Place, notifier: &mut Notifier) {
        let was_first = self.first() == Some(place);
        self.queue.remove(&place);
        if was_first {
            self.call_first(None, notifier);
        }
    }

    /// Tells the first stream to try again, unless it is the `caller`, which is about to.
    pub(crate) fn call_first(&mut self, caller: Option<Place>, notifier: &mut Notifier) {
        if let Some((&place, first)) = self.queue.first_key_value()
            && caller != Some(place)
            && self.called.replace(place) != Some(place)
        {
            notifier.send(&first.inbox, first.member, Notice::MaySend);
        }
    }

    /// An emptied tree keeps its root.
    pub(crate) fn shrink(&mut self) {
        if self.queue.is_empty() {
            self.queue = BTreeMap::new();
        }
    }
}
