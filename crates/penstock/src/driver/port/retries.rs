//! Batches that found the socket full. Each holds up its own stream, and no other.

use std::collections::VecDeque;
use std::time::Duration;

use penstock_proto::Instant;

use super::outbox::Message;

/// A full socket is rare, so it is polled on a timer instead of watched all the time.
const FIRST_RETRY: Duration = Duration::from_micros(250);
const LONGEST_RETRY: Duration = Duration::from_millis(16);
/// A batch that finds no room for this long is lost instead, so that its stream can time out.
const LONGEST_HOLD: Duration = Duration::from_millis(250);
const MOST_HELD: usize = 64;

/// When to try again a socket that has been full `since`: the longer that lasts, the later.
pub(super) fn next_try(now: Instant, since: Instant) -> Instant {
    now + (now - since).clamp(FIRST_RETRY, LONGEST_RETRY)
}

#[derive(Default)]
pub(super) struct Retries {
    held: VecDeque<(Message, Vec<u8>)>,
    /// How many of the first are to be tried now.
    due: usize,
    retry_at: Option<Instant>,
}

impl Retries {
    /// Returns whether the batch is kept. If not, it is lost as a router would lose it.
    pub(super) fn hold(&mut self, now: Instant, mut message: Message, bytes: &[u8]) -> bool {
        let since = *message.held_since.get_or_insert(now);
        let is_kept = self.held.len() < MOST_HELD && now - since < LONGEST_HOLD;
        if is_kept {
            self.held.push_back((message, bytes.to_vec()));
            self.retry_at = Instant::earliest([self.retry_at, Some(next_try(now, since))]);
        }
        is_kept
    }

    pub(super) fn is_empty(&self) -> bool {
        self.held.is_empty()
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        self.retry_at
    }

    pub(super) fn handle_timeout(&mut self, now: Instant) {
        if self.retry_at.take_if(|at| *at <= now).is_some() {
            self.due = self.held.len();
        }
    }

    pub(super) fn has_due(&self) -> bool {
        self.due > 0
    }

    pub(super) fn take_due(&mut self) -> Option<(Message, Vec<u8>)> {
        self.due = self.due.checked_sub(1)?;
        self.held.pop_front()
    }

    pub(super) fn take_all(&mut self) -> impl Iterator<Item = Message> + use<> {
        std::mem::take(self).held.into_iter().map(|(message, _)| message)
    }
}
