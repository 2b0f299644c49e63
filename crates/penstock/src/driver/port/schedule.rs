//! Makes sure that somebody comes back to a port: its task for work, its alarm clock for deadlines.

use std::task::Waker;
use std::time::Duration;

use penstock_proto::Instant;

use super::waiters::Woken;
use crate::network::Socket;

/// An alarm that is distant or not urgent may ring this much late, so that many share a wake-up.
const SLACK: Duration = Duration::from_millis(2);
/// Work that the task has not done in this time is done when the alarm rings: the runtime may be blocked.
const TASK_PATIENCE: Duration = Duration::from_millis(10);

/// Runs a port at a time on the real clock.
pub(crate) trait AlarmClock: Send {
    /// Replaces any earlier alarm.
    fn set_alarm(&self, at: Instant);

    /// The port is about to close `socket`.
    fn stop(&self, socket: &dyn Socket);
}

#[derive(Default)]
pub(crate) struct Schedule {
    /// On a simulated clock there is none, and the task runs the timers.
    alarm_clock: Option<Box<dyn AlarmClock>>,
    alarm: Option<Instant>,
    has_task: bool,
    /// Present while the task sleeps.
    task: Option<Waker>,
    /// Since when work has been left to the task.
    left_at: Option<Instant>,
    /// Callers that have given way to other tasks. The port's task wakes them.
    yielded: Vec<Waker>,
    /// tokio's clock is paused while the port runs on the real one.
    pub(crate) clock_is_paused: bool,
}

impl Schedule {
    pub(crate) fn set_alarm_clock(&mut self, alarm_clock: Box<dyn AlarmClock>) {
        (self.alarm_clock, self.alarm) = (Some(alarm_clock), None);
    }

    pub(crate) fn is_on_real_clock(&self) -> bool {
        self.alarm_clock.is_some()
    }

    pub(crate) fn has_task(&self) -> bool {
        self.has_task
    }

    pub(super) fn has_task_in_real_time(&self) -> bool {
        self.has_task && self.is_on_real_clock() && !self.clock_is_paused
    }

    pub(crate) fn set_has_task(&mut self, has_task: bool) {
        (self.has_task, self.task, self.clock_is_paused) = (has_task, None, false);
    }

    /// The task runs, so nothing need wake it. Returns the waker that it had left.
    pub(crate) fn on_task_running(&mut self) -> Option<Waker> {
        self.left_at = None;
        self.task.take()
    }

    pub(crate) fn on_task_sleeping(&mut self, waker: Waker) {
        self.task = Some(waker);
    }

    /// The alarm has rung, or the task has set its own timer.
    pub(crate) fn reset_alarm(&mut self, to: Option<Instant>) {
        self.alarm = to;
    }

    pub(super) fn wake_task(&mut self, woken: &mut Woken) {
        woken.extend(self.task.take());
    }

    /// Has `waker` woken once the runtime has looked for I/O. tokio's own ways to yield never return
    /// inside another executor's `block_on`.
    pub(crate) fn add_yielded(&mut self, waker: &Waker) {
        self.yielded.push(waker.clone());
    }

    pub(crate) fn has_yielded(&self) -> bool {
        !self.yielded.is_empty()
    }

    pub(crate) fn take_yielded(&mut self) -> Vec<Waker> {
        std::mem::take(&mut self.yielded)
    }

    /// Whether the task has left its work undone for too long.
    pub(super) fn is_task_late(&mut self, now: Instant) -> bool {
        self.left_at.take_if(|at| now - *at >= TASK_PATIENCE).is_some()
    }

    /// Leaves any work to the task, and returns when to check that it was done.
    pub(super) fn leave_work(
        &mut self,
        has_work: bool,
        now: impl FnOnce() -> Instant,
        woken: &mut Woken,
    ) -> Option<Instant> {
        if !has_work {
            self.left_at = None;
            return None;
        }
        self.wake_task(woken);
        let patience = if self.has_task { TASK_PATIENCE } else { Duration::ZERO };
        self.is_on_real_clock().then(|| *self.left_at.get_or_insert_with(now) + patience)
    }

    pub(super) fn needs_alarm(&self, at: Instant) -> bool {
        self.alarm.is_none_or(|alarm| at < alarm)
    }

    pub(super) fn set_alarm(
        &mut self,
        now: Instant,
        at: Instant,
        is_punctual: bool,
        woken: &mut Woken,
    ) {
        self.alarm = Some(at);
        let is_exact = at <= now || (is_punctual && at - now < SLACK * 4);
        match &self.alarm_clock {
            Some(alarm_clock) => {
                alarm_clock.set_alarm(if is_exact { at } else { at.round_up(SLACK) })
            }
            None => self.wake_task(woken),
        }
    }

    pub(super) fn stop(&mut self, socket: &dyn Socket, woken: &mut Woken) {
        self.alarm_clock.iter().for_each(|alarm_clock| alarm_clock.stop(socket));
        self.wake_task(woken);
        woken.extend(self.take_yielded());
    }
}
