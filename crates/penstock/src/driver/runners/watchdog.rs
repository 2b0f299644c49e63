//! Which sockets the background thread watches, in case their runtime is blocked, parked or gone.
//!
//! A watch costs the kernel a callback for each packet, and the thread a wake-up. So while a runtime
//! serves any of its ports, it is trusted with all of them.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use penstock_proto::Instant;
use tokio::runtime;

/// A runtime that has served no port for this long is idle, or has stopped.
const QUIET: Duration = Duration::from_millis(30);
/// The runtime has most likely seen the packet that ended a watch, and gets this long to show that.
const GRACE: Duration = Duration::from_millis(10);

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

/// A runtime, or none for the ports that have no task.
pub(super) type Owner = Option<runtime::Id>;

#[derive(Default)]
struct Group {
    activity: Arc<Activity>,
    ports: usize,
    unwatched: BTreeSet<usize>,
    check_at: Option<Instant>,
    /// When packets were last found that the runtime had left unread.
    neglected_at: Option<Instant>,
}

#[derive(Default)]
pub(super) struct Watchdog(HashMap<Owner, Group>);

impl Watchdog {
    /// Adds a port that is not watched.
    pub(super) fn add(&mut self, now: Instant, owner: Owner, key: usize) -> Arc<Activity> {
        let group = self.0.entry(owner).or_default();
        group.ports += 1;
        let activity = group.activity.clone();
        self.on_unwatched(now, owner, key);
        activity
    }

    pub(super) fn on_unwatched(&mut self, now: Instant, owner: Owner, key: usize) {
        if let Some(group) = self.0.get_mut(&owner) {
            group.unwatched.insert(key);
            group.check_at.get_or_insert((now + GRACE).round_up(GRACE));
        }
    }

    pub(super) fn remove(&mut self, owner: Owner, key: usize) {
        let Some(group) = self.0.get_mut(&owner) else { return };
        group.ports -= 1;
        group.unwatched.remove(&key);
        if group.ports == 0 {
            self.0.remove(&owner);
        }
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        self.0.values().filter_map(|group| group.check_at).min()
    }

    /// A runtime that has been at work lately needs no check yet.
    pub(super) fn postpone_checks(&mut self) {
        for Group { check_at, activity, .. } in self.0.values_mut() {
            *check_at = check_at.map(|at| at.max(activity.last() + QUIET));
        }
    }

    /// Whether the runtime has served nothing since packets were last found unread.
    pub(super) fn is_stalled(&self, owner: Owner) -> bool {
        owner.is_none()
            || self
                .0
                .get(&owner)
                .is_some_and(|group| group.neglected_at > Some(group.activity.last()))
    }

    pub(super) fn on_neglect(&mut self, now: Instant, owner: Owner) {
        if let Some(group) = self.0.get_mut(&owner) {
            group.neglected_at = Some(now);
        }
    }

    /// The ports of runtimes that have gone quiet. Each is to be served once, and then watched.
    pub(super) fn take_due(&mut self, now: Instant) -> Vec<usize> {
        let mut due = Vec::new();
        for group in self.0.values_mut().filter(|group| group.check_at.is_some_and(|at| at <= now))
        {
            group.check_at = Some(group.activity.last() + QUIET).filter(|&at| at > now);
            if group.check_at.is_none() {
                due.extend(std::mem::take(&mut group.unwatched));
            }
        }
        due
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_runtime_is_trusted_while_it_serves_and_replaced_when_it_stops() {
        let at = |millis: u64| Instant::ZERO + Duration::from_millis(1000 + millis);
        let runtime = runtime::Builder::new_current_thread().build().unwrap();
        let (mut watchdog, owner) = (Watchdog::default(), Some(runtime.handle().id()));
        let activity = watchdog.add(at(0), owner, 7);
        activity.note(at(5));
        assert_eq!((watchdog.take_due(at(10)), watchdog.deadline()), (vec![], Some(at(35))));
        assert_eq!((watchdog.take_due(at(35)), watchdog.deadline()), (vec![7], None));

        assert!(!watchdog.is_stalled(owner));
        watchdog.on_unwatched(at(100), owner, 7);
        assert_eq!(watchdog.take_due(at(110)), [7]);
        watchdog.on_neglect(at(110), owner);
        assert!(watchdog.is_stalled(owner));
        activity.note(at(130));
        assert!(!watchdog.is_stalled(owner));
    }
}
