//! Lets a silent path be probed once for all its streams, and bounds the probes of all paths together.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use penstock_wire::Incarnation;

use super::inbox::{Inbox, Notice, Notifier};
use crate::Instant;
use crate::lock::lock;

/// A process repeats no more than one probe in this time, until each path waits the longest.
const REPEAT_SPACING: Duration = Duration::from_micros(200);
const LONGEST_REST: Duration = Duration::from_secs(4);

/// When thousands of paths fall silent together, the cause is mostly an overloaded host, and probes
/// would add to its load. This holds the time up to which repeats have been booked.
#[derive(Clone, Debug, Default)]
pub(crate) struct ProbeBudget(Arc<Mutex<Instant>>);

impl ProbeBudget {
    /// A repeated probe has left. Returns the earliest time for its path's next.
    pub(crate) fn book(&self, now: Instant) -> Instant {
        let mut booked_until = lock(&self.0);
        *booked_until = (*booked_until + REPEAT_SPACING).clamp(now, now + LONGEST_REST);
        *booked_until
    }
}

#[derive(Clone, Debug, Default)]
pub(super) struct Probes {
    /// When one last left outside the window.
    probed_at: Option<Instant>,
    /// When the newest packet that has been acknowledged left.
    answered_up_to: Option<Instant>,
    /// The streams whose probes wait for the path to answer.
    waiting: BTreeMap<Incarnation, Arc<Inbox>>,
}

impl Probes {
    /// Whether a probe may leave whatever the window says, because none has during its stream's own
    /// `wait`. So a stream that has only just gone quiet is not held up by those that are long dead.
    pub(super) fn take_exception(&mut self, now: Instant, wait: Duration) -> bool {
        let is_due: bool = self.probed_at.is_none_or(|at| now - at >= wait);
        self.probed_at = if is_due { Some(now) } else { self.probed_at };
        is_due
    }

    /// Whether the path still worked at `time`.
    pub(super) fn was_answered_after(&self, time: Instant) -> bool {
        self.answered_up_to >= Some(time)
    }

    pub(super) fn answered_up_to(&self) -> Instant {
        self.answered_up_to.unwrap_or_default()
    }

    pub(super) fn wait(&mut self, member: Incarnation, notifier: &Notifier) {
        self.waiting.entry(member).or_insert_with(|| notifier.inbox.clone());
    }

    pub(super) fn remove(&mut self, member: Incarnation) {
        self.waiting.remove(&member);
    }

    /// A packet that left at `sent_at` has been acknowledged.
    #[inline]
    pub(super) fn on_answer(&mut self, sent_at: Instant, notifier: &mut Notifier) {
        self.answered_up_to = self.answered_up_to.max(Some(sent_at));
        if !self.waiting.is_empty() && self.answered_up_to >= self.probed_at {
            for (member, inbox) in std::mem::take(&mut self.waiting) {
                notifier.send(&inbox, member, Notice::MaySend);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(millis: u64) -> Instant {
        Instant::ZERO + Duration::from_millis(millis)
    }

    #[test]
    fn repeats_are_spaced_out_up_to_the_longest_rest() {
        let budget = ProbeBudget::default();
        let booked: Vec<Instant> = (0..30_000).map(|_| budget.book(at(1000))).collect();
        assert_eq!([0, 5, 29_999].map(|index| booked[index]), [at(1000), at(1001), at(5000)]);
    }

    #[test]
    fn one_probe_leaves_in_each_wait() {
        let (mut probes, wait) = (Probes::default(), Duration::from_millis(100));
        let taken = [10, 50, 109, 110].map(|time| probes.take_exception(at(time), wait));
        assert_eq!(taken, [true, false, false, true]);
    }

    #[test]
    fn those_that_wait_go_on_once_the_probe_or_a_later_packet_is_answered() {
        let (mut probes, mut notifier) = (Probes::default(), Notifier::default());
        probes.take_exception(at(100), Duration::ZERO);
        (1..=2).for_each(|member| probes.wait(Incarnation(member), &notifier));
        probes.remove(Incarnation(1));
        probes.on_answer(at(99), &mut notifier);
        assert_eq!((probes.waiting.len(), probes.answered_up_to()), (1, at(99)));
        assert!(probes.was_answered_after(at(99)) && !probes.was_answered_after(at(100)));
        probes.on_answer(at(100), &mut notifier);
        assert!(probes.waiting.is_empty());
    }
}
