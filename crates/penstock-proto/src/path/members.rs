//! The streams on a shared path, and telling them all what one has learnt.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use penstock_wire::Incarnation;

use super::inbox::{Inbox, Notice, Notifier};
use crate::Instant;

/// Streams are asked to check on their peer this often at most...
const CHECK_INTERVAL: Duration = Duration::from_secs(1);
/// ...and a little less often for each that must send a ping.
const INTERVAL_FOR_EACH: Duration = Duration::from_millis(1);

#[derive(Clone, Debug, Default)]
pub(super) struct Members {
    inboxes: BTreeMap<Incarnation, Arc<Inbox>>,
    /// The time of the latest check, which may be still to come.
    checked_at: Option<Instant>,
}

impl Members {
    pub(super) fn len(&self) -> usize {
        self.inboxes.len()
    }

    pub(super) fn insert(&mut self, member: Incarnation, inbox: &Arc<Inbox>) {
        self.inboxes.insert(member, inbox.clone());
    }

    pub(super) fn remove(&mut self, member: Incarnation) {
        self.inboxes.remove(&member);
    }

    pub(super) fn tell_others(&self, sender: Incarnation, notice: Notice, notifier: &mut Notifier) {
        for (&member, inbox) in self.inboxes.iter().filter(|(member, _)| **member != sender) {
            notifier.send(inbox, member, notice);
        }
    }

    /// A check that comes too soon after the last is put off, and then serves for all that ask meanwhile.
    pub(super) fn ask_others_to_check(
        &mut self,
        now: Instant,
        sender: Incarnation,
        notifier: &mut Notifier,
    ) {
        if self.len() < 2 || self.checked_at > Some(now) {
            return;
        }
        let interval: Duration = CHECK_INTERVAL + INTERVAL_FOR_EACH * self.len() as u32;
        let at: Instant = self.checked_at.map_or(now, |last| now.max(last + interval));
        self.checked_at = Some(at);
        // By a later time the sender's own news may be out of date too.
        let except: Incarnation = if at == now { sender } else { Incarnation::NONE };
        self.tell_others(except, Notice::CheckPeer(at), notifier);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn checks_are_spaced_and_one_that_is_put_off_serves_for_all() {
        let (mut members, mut notifier) = (Members::default(), Notifier::default());
        let inbox: Arc<Inbox> = notifier.inbox.clone();
        (1..=2).for_each(|member| members.insert(Incarnation(member), &inbox));
        let at = |millis: u64| Instant::ZERO + Duration::from_millis(millis);
        for millis in [0, 100, 200] {
            members.ask_others_to_check(at(millis), Incarnation(1), &mut notifier);
        }

        let mut notices = Vec::new();
        inbox.take(&mut notices);
        let check = |(member, millis)| (Incarnation(member), Notice::CheckPeer(at(millis)));
        assert_eq!(notices, [(2, 0), (1, 1002), (2, 1002)].map(check));
    }
}
