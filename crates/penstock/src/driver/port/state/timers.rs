//! A port's deadlines, and the alarm that brings somebody back for them.

use penstock_proto::Instant;

use super::State;
use crate::driver::port::socket::PortSocket;

impl State {
    pub(crate) fn deadline(&self) -> Option<Instant> {
        Instant::earliest([
            self.endpoint.poll_timeout(),
            self.retries.deadline(),
            self.read_at(),
            self.datagrams.as_ref().and_then(|queue| queue.blocked_until),
            self.pins.deadline(),
            self.unwanted_from(),
        ])
    }

    /// Whether a timer is due for which the socket should first be read: the answer may be there.
    pub(in crate::driver::port) fn must_receive_by(&mut self, now: Instant) -> bool {
        self.endpoint.is_due(now) || self.read_at().is_some_and(|at| at <= now)
    }

    pub(in crate::driver::port) fn handle_timeout(&mut self, now: Instant, socket: &PortSocket) {
        self.guarded(socket, |state| state.endpoint.handle_timeout(now));
        self.retries.handle_timeout(now);
        if let Some(queue) = &mut self.datagrams {
            queue.blocked_until.take_if(|until| *until <= now);
        }
        self.review_pins(now, socket);
        if self.schedule.is_task_late(now) || !self.schedule.has_task() {
            self.woken.extend(self.schedule.take_yielded());
            self.set_unwatched(false);
        }
    }

    /// Whether there is more to do at once.
    pub(crate) fn has_work(&self) -> bool {
        !self.is_closed()
            && (self.wants_to_send() || self.wants_to_receive() || self.schedule.has_yielded())
    }

    /// Sees that somebody comes back for what is left to do, now or later.
    pub(in crate::driver::port) fn schedule_next_run(&mut self, now: impl Fn() -> Instant) {
        if self.is_closed() {
            return;
        }
        let check_at = self.schedule.leave_work(self.has_work(), &now, &mut self.woken);
        if let Some(at) = Instant::earliest([check_at, self.deadline()])
            && self.schedule.needs_alarm(at)
        {
            let is_blocked = self.datagrams.as_ref().is_some_and(|queue| queue.is_blocked());
            let is_punctual: bool = self.endpoint.is_punctual(at)
                || !self.retries.is_empty()
                || is_blocked
                || self.is_read_on_alarm();
            self.schedule.set_alarm(now(), at, is_punctual, &mut self.woken);
        }
    }
}
