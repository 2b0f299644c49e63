//! Has the streams of a crowded, fast path write when their turn comes, and not before.
//!
//! Bytes that wait for a hundred turns take memory, and have left the CPU's cache when they are sent,
//! which halves the speed. So a stream queues with only a few, which keep its place. When they leave, it
//! gets a grant: its writer is woken, and what that writes next goes ahead of the queue.

use std::time::Duration;

use penstock_wire::StreamOffset;

use super::Connection;
use crate::Instant;
use crate::path::{Notifier, Path, Place};

/// What a stream may hold while it waits for a grant.
const PLACEHOLDER: u64 = 8 * 1024;
/// The bytes of fewer streams than this stay in the cache.
const CROWD: usize = 4;
/// How long a writer that was waiting for room is awaited. Given up on as soon as the stream's bytes are
/// acknowledged, one late thread would let in dozens of writers.
const WRITER_PATIENCE: Duration = Duration::from_millis(2);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Grant {
    #[default]
    Unneeded,
    Wanted,
    /// It lasts up to `end`. The path awaits the writer until that has written past `awaited`.
    Held {
        end: StreamOffset,
        awaited: Option<StreamOffset>,
    },
}

impl Connection {
    #[inline]
    pub(super) fn holds_grant(&self) -> bool {
        matches!(self.sharing.grant, Grant::Held { .. })
    }

    /// The most that the application may write for now.
    #[inline]
    pub(super) fn granted_room(&self) -> u64 {
        let least = PLACEHOLDER.saturating_sub(self.send.unsent());
        match self.sharing.grant {
            Grant::Unneeded => u64::MAX,
            Grant::Wanted => least,
            Grant::Held { end, .. } => least.max(end + PLACEHOLDER - self.send.end()),
        }
    }

    /// Whether the next `bytes` must ask for their acknowledgement, because other streams wait for it.
    #[inline]
    pub(super) fn ends_grant(&self, bytes: u64) -> bool {
        matches!(self.sharing.grant, Grant::Held { end, awaited }
            if self.send.next() + bytes >= awaited.unwrap_or(end))
    }

    /// The stream has just been given `place` in the queue.
    pub(super) fn take_place(&mut self, place: Place, path: &mut Path) {
        if self.holds_grant() {
            return self.sharing.place = Some(path.scheduler.promote(place));
        }
        let is_crowded = place.is_busy() && path.scheduler.waiting() >= CROWD;
        self.sharing.grant =
            if is_crowded && path.has_long_turns() { Grant::Wanted } else { Grant::Unneeded };
        self.sharing.place = Some(place);
    }

    /// The stream is about to send.
    #[inline]
    pub(super) fn begin_grant(&mut self, now: Instant, path: &mut Path) {
        match (self.sharing.grant, self.sharing.place) {
            (Grant::Wanted, Some(place)) => {
                let (end, awaited) = (self.send.next() + path.grant(), Some(self.send.end()));
                self.sharing.grant = Grant::Held { end, awaited };
                path.scheduler.awaited_writers += 1;
                self.timers.writer = Some(now + WRITER_PATIENCE);
                self.take_place(place, path);
            }
            (Grant::Wanted, None) => self.sharing.grant = Grant::Unneeded,
            _ => {}
        }
    }

    /// The stream has sent `bytes`.
    #[inline]
    pub(super) fn spend_grant(&mut self, bytes: u64, path: &mut Path, notifier: &mut Notifier) {
        let Grant::Held { end, awaited } = self.sharing.grant else { return };
        path.scheduler.earn_credit(bytes);
        if self.send.next() >= end || awaited.is_some_and(|written| self.send.end() > written) {
            self.stop_awaiting_writer(path, notifier);
        }
        if self.send.next() >= end {
            self.sharing.grant = Grant::Wanted;
            self.leave_queue(path, notifier);
        }
    }

    /// The stream has nothing to send. Once it has nothing in flight either, a writer that was not
    /// waiting for room is not coming.
    #[inline]
    pub(super) fn review_grant(&mut self, path: &mut Path, notifier: &mut Notifier) {
        if self.sharing.grant == Grant::Unneeded || self.recovery.charged() > 0 {
            return;
        }
        if !self.is_writer_held() {
            self.stop_awaiting_writer(path, notifier);
        }
        if self.sharing.grant == Grant::Wanted && path.scheduler.waiting() < CROWD {
            self.sharing.grant = Grant::Unneeded;
        }
    }

    pub(super) fn stop_awaiting_writer(&mut self, path: &mut Path, notifier: &mut Notifier) {
        if let Grant::Held { awaited, .. } = &mut self.sharing.grant
            && awaited.take().is_some()
        {
            path.scheduler.awaited_writers -= 1;
            self.timers.writer = None;
            path.scheduler.call_first(self.sharing.place, notifier);
        }
    }
}
