//! What is left to each runtime, and when the background thread stands in for one that is blocked,
//! parked or gone.
//!
//! A runtime rings its own ports' alarms, once it has a timer for that. A watch on a socket costs the
//! kernel a callback for each packet, and the thread a wake-up. So while a runtime serves any of its
//! ports, it is trusted with all of them.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use penstock_proto::Instant;
use tokio::runtime::Handle;

use crate::driver::port::Port;
use crate::os::ReactorTimer;

/// A runtime that has served no port for this long is idle, or has stopped.
const QUIET: Duration = Duration::from_millis(30);
/// A runtime gets this long to show that it has seen an alarm, or the packet that ended a watch.
const GRACE: Duration = Duration::from_millis(10);
/// One that is at work gets longer, since a second thread would only add to its overload.
const LONGEST_GRACE: Duration = Duration::from_millis(250);
/// Sockets are read between one lot of alarms and the next.
const RUNG_AT_ONCE: usize = 256;
/// On a runtime the program's tasks wait too. Behind a long lot its requests would bunch up, and
/// their acknowledgements would make the next lot longer.
const RUNG_AMONG_TASKS: usize = 8;
/// Alarms that are this late are being starved by those tasks, and get whole lots.
const OVERDUE: Duration = Duration::from_millis(5);

/// When a runtime last served a port.
#[derive(Default)]
pub(super) struct Activity(AtomicU64);

impl Activity {
    pub(super) fn note(&self, now: Instant) {
        // Writing less often keeps the cache line from bouncing between workers.
        if now - self.last() >= Duration::from_millis(1) {
            self.0.store(now.as_nanos(), Ordering::Relaxed);
        }
    }

    fn last(&self) -> Instant {
        Instant::from_nanos(self.0.load(Ordering::Relaxed))
    }
}

/// The ports of one runtime, or those that have no task. Each is named by its address.
#[derive(Default)]
pub(super) struct Watchdog {
    pub(super) ports: usize,
    pub(super) activity: Arc<Activity>,
    /// Until it has been asked to ring the alarms itself.
    pub(super) runtime: Option<Handle>,
    pub(super) timer: Option<Arc<ReactorTimer>>,
    timer_set_for: Option<Instant>,
    pub(super) alarms: BTreeMap<(Instant, usize), Arc<Port>>,
    pub(super) unwatched: BTreeSet<usize>,
    check_at: Option<Instant>,
    /// When work was last found that the runtime had left undone.
    pub(super) neglected_at: Option<Instant>,
}

impl Watchdog {
    pub(super) fn on_unwatched(&mut self, now: Instant, key: usize) {
        self.unwatched.insert(key);
        self.check_at.get_or_insert((now + GRACE).round_up(GRACE));
    }

    /// Whether the runtime has served nothing since work was last found undone.
    pub(super) fn is_stalled(&self) -> bool {
        self.neglected_at > Some(self.activity.last())
    }

    pub(super) fn first_alarm(&self) -> Option<Instant> {
        self.alarms.first_key_value().map(|(&(at, _), _)| at)
    }

    /// Sees that the runtime's timer expires by `at`, or else by the first alarm.
    pub(super) fn set_timer(&mut self, now: Instant, at: Option<Instant>) {
        if let (Some(timer), Some(at)) = (&self.timer, at.or_else(|| self.first_alarm()))
            && self.timer_set_for.is_none_or(|set_for| at < set_for)
        {
            self.timer_set_for = Some(at);
            timer.set(at - now);
        }
    }

    pub(super) fn on_timer_expired(&mut self, now: Instant) {
        self.timer_set_for = None;
        self.activity.note(now);
    }

    pub(super) fn take_rung(&mut self, now: Instant) -> impl Iterator<Item = Arc<Port>> {
        let next =
            move || Some(self.alarms.first_entry().filter(|first| first.key().0 <= now)?.remove());
        std::iter::from_fn(next).take(RUNG_AT_ONCE)
    }

    /// How many the runtime rings before it lets other tasks run.
    pub(super) fn lot_among_tasks(&self, now: Instant) -> usize {
        let is_overdue: bool = self.first_alarm().is_some_and(|at| now - at > OVERDUE);
        if is_overdue { RUNG_AT_ONCE } else { RUNG_AMONG_TASKS }
    }

    /// When the background thread rings an alarm for `at`.
    pub(super) fn stands_in_at(&self, at: Instant) -> Instant {
        match self.timer.is_some() && !self.is_stalled() {
            true => (self.activity.last().max(at) + GRACE).min(at + LONGEST_GRACE),
            false => at,
        }
    }

    pub(super) fn alarm_deadline(&self) -> Option<Instant> {
        self.first_alarm().map(|at| self.stands_in_at(at))
    }

    /// A runtime that has been at work lately needs no check yet.
    pub(super) fn check_deadline(&self) -> Option<Instant> {
        self.check_at.map(|at| at.max(self.activity.last() + QUIET))
    }

    /// The ports of a runtime that has gone quiet. Each is to be served once, and then watched.
    pub(super) fn take_unchecked(&mut self, now: Instant) -> BTreeSet<usize> {
        if self.check_deadline().is_none_or(|at| now < at) {
            return BTreeSet::new();
        }
        self.check_at = None;
        std::mem::take(&mut self.unwatched)
    }
}

/// The runtime's task for alarms then finds that it is not needed.
impl Drop for Watchdog {
    fn drop(&mut self) {
        self.timer.iter().for_each(|timer| timer.set(Duration::ZERO));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_runtime_is_trusted_while_it_serves_and_replaced_when_it_stops() {
        let at = |millis: u64| Instant::ZERO + Duration::from_millis(1000 + millis);
        let mut watchdog = Watchdog::default();
        watchdog.on_unwatched(at(0), 7);
        watchdog.activity.note(at(5));
        assert!(watchdog.take_unchecked(at(34)).is_empty());
        assert_eq!(
            (watchdog.take_unchecked(at(35)), watchdog.check_deadline()),
            ([7].into(), None)
        );

        assert!(!watchdog.is_stalled());
        watchdog.neglected_at = Some(at(110));
        assert!(watchdog.is_stalled());
        watchdog.activity.note(at(130));
        assert!(!watchdog.is_stalled());
    }
}
