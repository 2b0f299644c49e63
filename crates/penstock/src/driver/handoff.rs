//! Has a busy runtime wake its own tasks for what the keeper received.
//!
//! A current-thread runtime takes a task that another thread woke only after some thirty of its
//! own. With many streams to wake, and tasks that keep yielding, the last would wait for seconds.

use std::task::Waker;
use std::time::Duration;

use penstock_proto::Instant;
use tokio::runtime::{self, Handle};

use super::port::Turn;

/// With fewer streams the queue of such tasks stays short.
const MANY_STREAMS: usize = 8;
/// A runtime that has made no call on the port for this long may make no more.
const ATTENTION: Duration = Duration::from_millis(10);

#[derive(Default)]
pub(super) struct Handoff {
    /// The port's task and its runtime, if that has one thread.
    home: Option<(runtime::Id, Waker)>,
    /// That runtime has made a call since the keeper's last visit.
    has_called: bool,
    attended_until: Instant,
}

impl Handoff {
    /// Call from the port's task.
    pub(super) fn to(task: &Waker) -> Self {
        Self {
            home: Handle::try_current().ok().map(|runtime| (runtime.id(), task.clone())),
            ..Self::default()
        }
    }

    pub(super) fn task(&self) -> Option<Waker> {
        self.home.as_ref().map(|(_, task)| task.clone())
    }
}

impl Turn<'_> {
    #[inline]
    pub(super) fn note_call(&mut self) {
        if self.streams.len() >= MANY_STREAMS
            && let Handoff { home: Some((home, _)), has_called: has_called @ false, .. } =
                &mut self.task.handoff
        {
            *has_called = Handle::try_current().is_ok_and(|runtime| runtime.id() == *home);
        }
    }

    /// For the keeper. If the runtime is at work on the port, its next call or the port's task does
    /// this turn's waking. Failing those, the keeper does at its next check.
    pub(super) fn hand_off_waking(&mut self, now: Instant) {
        let handoff = &mut self.task.handoff;
        if std::mem::take(&mut handoff.has_called) {
            handoff.attended_until = now + ATTENTION;
        }
        self.leaves_waking = now < handoff.attended_until;
        if self.leaves_waking {
            self.checks.check_soon(now);
        }
    }
}
