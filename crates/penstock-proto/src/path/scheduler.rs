//! Whose bytes go next when the path is full: deficit round robin, with sparse streams first (RFC 8290).
//!
//! Only streams that have something to send and no room for it are in the queue, so one that is stalled
//! by its reader holds up nobody. While the queue is empty, any stream may send.
//!
//! On a fast, crowded path, bytes that wait for a hundred turns take memory and have left the CPU's cache
//! when they are sent, which halves the speed. So there a stream queues with only a few. When those leave
//! it gets a *quota*: its writer is woken, and what that writes next goes ahead of the queue.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use penstock_wire::{Incarnation, StreamOffset};

use super::inbox::{Inbox, Notice, Notifier};
use crate::Instant;

/// A stream with no more than this to deliver is sparse.
const SPARSE_BYTES: u64 = 64 * 1024;
/// Sparse streams may go first for this much. They earn it back as the others send, which leaves
/// those half of the turns.
const MOST_CREDIT: u64 = 4 * SPARSE_BYTES;
/// What a stream may hold while it waits for a quota.
const PLACEHOLDER: u64 = 8 * 1024;
/// The bytes of fewer streams than this stay in the cache.
const CROWD: usize = 4;
/// With fewer, one late writer idles the path. With more, their bytes queue and leave the CPU's cache.
const MOST_AWAITED_WRITERS: u64 = 4;
/// How long a writer that was waiting for room is awaited. Given up on as soon as the stream's bytes are
/// acknowledged, one late thread would let in dozens of writers.
const WRITER_PATIENCE: Duration = Duration::from_millis(2);

/// A stream's position in the queue. The lowest goes first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Position(u64);

impl Position {
    const WITH_QUOTA: u64 = 1 << 62;
    const BUSY: u64 = 1 << 63;

    fn is_sparse(self) -> bool {
        self.0 < Self::WITH_QUOTA
    }

    fn is_busy(self) -> bool {
        self.0 >= Self::BUSY
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Quota {
    #[default]
    Unneeded,
    Wanted,
    /// It lasts up to `end`. The writer is awaited until it has written past an offset, or until a time.
    Held {
        end: StreamOffset,
        awaited: Option<(StreamOffset, Instant)>,
    },
}

/// What a stream has to send.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Backlog {
    pub(crate) next: StreamOffset,
    pub(crate) end: StreamOffset,
    /// The bytes that are written and not yet acknowledged.
    pub(crate) buffered: u64,
    /// The writer is waiting for room, so more is coming.
    pub(crate) is_writer_held: bool,
}

/// The sizes that suit the path as it is now.
#[derive(Clone, Copy, Debug)]
pub(super) struct Terms {
    /// What a stream sends before the next one does.
    pub(super) turn: u64,
    /// What it writes and sends at a stretch, if the path is fast enough for the CPU's cache to matter.
    pub(super) quota: Option<u64>,
}

/// One stream's claim on the scheduler.
#[derive(Clone, Debug)]
pub(super) struct Claim {
    member: Incarnation,
    position: Option<Position>,
    quota: Quota,
}

impl Claim {
    pub(super) fn new(member: Incarnation) -> Self {
        Self { member, position: None, quota: Quota::Unneeded }
    }

    #[inline]
    pub(super) fn member(&self) -> Incarnation {
        self.member
    }

    #[inline]
    pub(super) fn is_queued(&self) -> bool {
        self.position.is_some()
    }

    #[inline]
    pub(super) fn wants_quota(&self) -> bool {
        self.quota == Quota::Wanted
    }

    #[inline]
    fn holds_quota(&self) -> bool {
        matches!(self.quota, Quota::Held { .. })
    }

    /// When the scheduler stops awaiting the stream's writer.
    #[inline]
    pub(super) fn deadline(&self) -> Option<Instant> {
        if let Quota::Held { awaited: Some((_, until)), .. } = self.quota {
            Some(until)
        } else {
            None
        }
    }

    /// The most that the application may write for now.
    #[inline]
    pub(super) fn write_room(&self, backlog: &Backlog) -> u64 {
        let least: u64 = PLACEHOLDER.saturating_sub(backlog.end - backlog.next);
        match self.quota {
            Quota::Unneeded => u64::MAX,
            Quota::Wanted => least,
            Quota::Held { end, .. } => least.max(end + PLACEHOLDER - backlog.end),
        }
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
pub(super) struct Scheduler {
    queue: BTreeMap<Position, Waiter>,
    positions_given: u64,
    credit: u64,
    /// This stream has a notice that it has not yet acted on.
    called: Option<Position>,
    /// Streams that have been given a quota, and whose writers have yet to use it.
    awaited_writers: u64,
}

impl Default for Scheduler {
    fn default() -> Self {
        let (queue, positions_given, called, awaited_writers) = Default::default();
        Self { queue, positions_given, credit: MOST_CREDIT, called, awaited_writers }
    }
}

impl Scheduler {
    #[inline]
    pub(super) fn waiting(&self) -> usize {
        self.queue.len()
    }

    /// Whether the stream may send now. If others are ahead of it, it queues behind them.
    #[inline]
    pub(super) fn has_turn(
        &mut self,
        claim: &mut Claim,
        asker: (&Backlog, Terms),
        notifier: &Notifier,
    ) -> bool {
        // Were holders of quotas to take turns, each one's bytes would wait for all the others'.
        let passes_queue: bool =
            claim.holds_quota() && !self.first().is_some_and(Position::is_sparse);
        if self.waiting() > 0 && !passes_queue {
            self.join(claim, asker, notifier);
        }
        self.called.take_if(|called| Some(*called) == claim.position);
        claim.position.is_none_or(|position| self.first() == Some(position)) || passes_queue
    }

    /// Whether the next busy stream should wait until its whole quota fits in `room`. Begun in less, it
    /// leaves in pieces that each fill the window, and so each ask for an acknowledgement.
    #[inline]
    pub(super) fn awaits_room(&self, claim: &Claim, terms: Terms, room: u64) -> bool {
        let Some(quota) = terms.quota.filter(|_| !claim.holds_quota()) else { return false };
        let is_next = |(at, first): (&Position, &Waiter)| at.is_busy() && !first.has_begun;
        (self.queue.len() > 1 || self.awaited_writers > 0)
            && self.queue.first_key_value().is_some_and(is_next)
            && (room < quota || self.awaited_writers >= MOST_AWAITED_WRITERS)
    }

    pub(super) fn join(
        &mut self,
        claim: &mut Claim,
        (backlog, terms): (&Backlog, Terms),
        notifier: &Notifier,
    ) {
        if claim.position.is_none() {
            // A stream that is held to a few bytes is not sparse for that.
            let is_held: bool = claim.wants_quota() && backlog.is_writer_held;
            let (member, inbox) = (claim.member, notifier.inbox.clone());
            let waiter = Waiter { member, inbox, sent: 0, has_begun: false };
            self.insert(claim, waiter, (if is_held { u64::MAX } else { backlog.buffered }, terms));
        }
    }

    fn insert(&mut self, claim: &mut Claim, waiter: Waiter, (buffered, terms): (u64, Terms)) {
        self.positions_given += 1;
        let class: u64 = match buffered <= SPARSE_BYTES && self.credit > 0 {
            _ if claim.holds_quota() => Position::WITH_QUOTA,
            true => 0,
            false => Position::BUSY,
        };
        self.queue.insert(*claim.position.insert(Position(self.positions_given | class)), waiter);
        if !claim.holds_quota() {
            let is_crowded: bool = class == Position::BUSY && self.waiting() >= CROWD;
            claim.quota =
                if is_crowded && terms.quota.is_some() { Quota::Wanted } else { Quota::Unneeded };
        }
    }

    /// The stream is about to send, so any quota that it wants begins.
    #[inline]
    pub(super) fn begin_turn(
        &mut self,
        now: Instant,
        claim: &mut Claim,
        (backlog, terms): (&Backlog, Terms),
    ) {
        if !claim.wants_quota() {
            return;
        }
        let Some((position, quota)) = claim.position.zip(terms.quota) else {
            return claim.quota = Quota::Unneeded;
        };
        // A writer that is not waiting for room may have no more to write.
        let awaited = backlog.is_writer_held.then_some((backlog.end, now + WRITER_PATIENCE));
        claim.quota = Quota::Held { end: backlog.next + quota, awaited };
        self.awaited_writers += u64::from(awaited.is_some());
        let promoted = Position(position.0 & !Position::BUSY | Position::WITH_QUOTA);
        if let Some(waiter) = self.queue.remove(&position) {
            self.queue.insert(*claim.position.insert(promoted), waiter);
        }
    }

    /// Whether the stream's next `bytes` end its turn or its quota, so that others wait for their acknowledgement.
    #[inline]
    pub(super) fn would_end_turn(
        &self,
        claim: &Claim,
        (backlog, terms): (&Backlog, Terms),
        bytes: u64,
    ) -> bool {
        match claim.quota {
            Quota::Held { end, awaited } => {
                backlog.next + bytes >= awaited.map_or(end, |(at, _)| at)
            }
            _ => {
                self.queue.len() > 1
                    && self.queue.first_key_value().is_some_and(|(_, first)| {
                        first.sent + bytes >= terms.turn || backlog.next + bytes >= backlog.end
                    })
            }
        }
    }

    /// Counts what a stream has sent in its turn. A batch is never cut to fit one: the excess counts
    /// against the next.
    pub(super) fn on_sent(
        &mut self,
        claim: &mut Claim,
        (backlog, terms): (&Backlog, Terms),
        bytes: u64,
        notifier: &mut Notifier,
    ) {
        if let Quota::Held { end, awaited } = claim.quota {
            self.credit = (self.credit + bytes).min(MOST_CREDIT);
            if backlog.next >= end || awaited.is_some_and(|(written, _)| backlog.end > written) {
                self.stop_awaiting_writer(claim, notifier);
            }
            if backlog.next >= end {
                claim.quota = Quota::Wanted;
                self.leave_queue(claim, notifier);
            }
            return;
        }
        let has_rivals: bool = self.queue.len() > 1;
        let first = self.queue.first_entry().filter(|first| Some(*first.key()) == claim.position);
        let Some(mut first) = first else { return };
        self.credit = match first.key().is_sparse() {
            _ if !has_rivals => return self.credit = MOST_CREDIT,
            true => self.credit.saturating_sub(bytes),
            false => (self.credit + bytes).min(MOST_CREDIT),
        };
        first.get_mut().sent += bytes;
        first.get_mut().has_begun = true;
        if let Some(excess) = first.get().sent.checked_sub(terms.turn) {
            let waiter =
                Waiter { sent: excess.min(terms.turn), has_begun: false, ..first.remove() };
            self.insert(claim, waiter, (backlog.buffered, terms));
            self.call_first(claim, notifier);
        }
    }

    /// The stream has nothing to send. It `is_idle` if it has nothing in flight either.
    #[inline]
    pub(super) fn on_nothing_due(
        &mut self,
        claim: &mut Claim,
        is_idle: bool,
        notifier: &mut Notifier,
    ) {
        self.leave_queue(claim, notifier);
        if is_idle && claim.wants_quota() && self.waiting() < CROWD {
            claim.quota = Quota::Unneeded;
        }
    }

    #[inline]
    pub(super) fn stop_awaiting_writer(&mut self, claim: &mut Claim, notifier: &mut Notifier) {
        if let Quota::Held { awaited, .. } = &mut claim.quota
            && awaited.take().is_some()
        {
            self.awaited_writers -= 1;
            self.call_first(claim, notifier);
        }
    }

    #[inline]
    pub(super) fn leave_queue(&mut self, claim: &mut Claim, notifier: &mut Notifier) {
        if let Some(position) = claim.position.take() {
            let was_first: bool = self.first() == Some(position);
            self.queue.remove(&position);
            if was_first {
                self.call_first(claim, notifier);
            }
        }
    }

    /// The stream gives up all that others could be waiting for.
    pub(super) fn withdraw(&mut self, claim: &mut Claim, notifier: &mut Notifier) {
        self.stop_awaiting_writer(claim, notifier);
        self.leave_queue(claim, notifier);
        self.call_first(claim, notifier);
    }

    fn first(&self) -> Option<Position> {
        self.queue.first_key_value().map(|(&position, _)| position)
    }

    /// Tells the first stream to try again, unless it is the `caller`, which is about to.
    #[inline]
    pub(super) fn call_first(&mut self, caller: &Claim, notifier: &mut Notifier) {
        if let Some((&position, first)) = self.queue.first_key_value()
            && caller.position != Some(position)
            && self.called.replace(position) != Some(position)
        {
            notifier.send(&first.inbox, first.member, Notice::MaySend);
        }
    }

    /// An emptied tree keeps its root.
    pub(super) fn shrink(&mut self) {
        if self.queue.is_empty() {
            self.queue = BTreeMap::new();
        }
    }
}

#[cfg(test)]
mod tests;
