//! A port's timers, and when the keeper looks in on it.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::task::Context;
use std::time::Duration;

use penstock_proto::Instant;

use super::crowd::{Lanes, Seat};
use super::keeper::Post;
use super::port::{Port, Turn};
use super::pulse::Pulse;
use crate::seam::{Socket, Timer};

/// The keeper looks in on a busy port after one or two of these, so a stalled runtime leaves a
/// packet unread for a few at most. Checks fall on a grid, so that all ports share one wake-up.
const CHECK_INTERVAL: Duration = Duration::from_millis(10);
/// Packets that come closer together than this would wake the keeper more often than checks do.
const CHATTY_GAP: Duration = Duration::from_millis(40);
/// A distant alarm may ring this much late, so that many ports' alarms share a wake-up.
const SLACK: Duration = Duration::from_millis(2);
/// Receives in one visit, so that a flooded port does not hold up the others' timers.
const RECEIVES_A_VISIT: usize = 8;
/// Sockets kept only in case a peer repeats its close. More would eat into the descriptor limit.
const MAX_LINGERING: usize = 32;

static LINGERING: AtomicUsize = AtomicUsize::new(0);

#[derive(Default)]
pub(super) struct Supervision {
    /// On a simulated clock the task runs the timers, and there is no keeper.
    timer: Option<Box<dyn Timer>>,
    post: Option<Post>,
    /// When the keeper, or the task's timer, is next due.
    alarm: Option<Instant>,
    check_at: Option<Instant>,
    /// Receives by the runtime since the last check.
    served: u32,
    /// The runtime is not serving the socket, so the keeper does.
    is_covering: bool,
    pulse: Pulse,
    is_lingering: bool,
    /// When the keeper last began to watch the socket.
    watched_at: Instant,
    /// Until then, packets are expected too soon for watching to pay.
    chatty_until: Instant,
    lanes: Lanes,
}

impl Supervision {
    pub(super) fn new(timer: Option<Box<dyn Timer>>) -> Self {
        Self { timer, ..Self::default() }
    }

    pub(super) fn is_on_real_clock(&self) -> bool {
        self.timer.is_none()
    }

    /// A call has received in place. It may come from any runtime, or none, so it says nothing of
    /// who will receive once the caller waits.
    pub(super) fn on_served(&mut self) {
        self.served = self.served.saturating_add(1);
    }

    pub(super) fn on_served_by_task(&mut self, now: Instant) {
        self.pulse.beat(now);
        self.on_served();
        self.is_covering = false;
    }

    pub(super) fn end(&mut self, socket: Option<&dyn Socket>) {
        if let Some(post) = self.post.take() {
            post.leave(socket.and_then(Socket::os));
        }
        self.stop_lingering();
    }

    pub(super) fn stop_lingering(&mut self) {
        if std::mem::take(&mut self.is_lingering) {
            LINGERING.fetch_sub(1, Ordering::Relaxed);
        }
    }

    fn may_linger(&mut self) -> bool {
        let claim = |count: usize| (count < MAX_LINGERING).then_some(count + 1);
        if !self.is_lingering && self.is_on_real_clock() {
            self.is_lingering =
                LINGERING.fetch_update(Ordering::Relaxed, Ordering::Relaxed, claim).is_ok();
        }
        self.is_lingering || !self.is_on_real_clock()
    }

    pub(super) fn check_on_lane(&mut self, seat: &Seat, now: Instant) {
        self.lanes.add(seat);
        self.check_soon(now);
    }

    fn check_soon(&mut self, now: Instant) {
        self.check_at.get_or_insert_with(|| on_grid(now + CHECK_INTERVAL / 10, CHECK_INTERVAL));
    }
}

fn on_grid(time: Instant, step: Duration) -> Instant {
    Instant::from_nanos(time.as_nanos().next_multiple_of(step.as_nanos() as u64))
}

impl Port {
    pub(super) fn supervise(self: &Arc<Self>, now: Instant) -> io::Result<()> {
        let mut turn = self.turn();
        if turn.supervision.is_on_real_clock() {
            turn.supervision.post = Some(Post::new(self.clone())?);
            turn.supervision.check_soon(now);
        } else {
            // With no keeper, nobody else would answer for a port that is only bound.
            drop(turn);
            self.attach();
        }
        Ok(())
    }

    /// The keeper's visit, for an alarm or because the socket is readable.
    pub(super) fn tend(&self, is_readable: bool) {
        let mut turn = self.turn();
        let now = turn.now();
        if is_readable {
            turn.on_readable(now);
            return;
        }
        turn.supervision.alarm = None;
        // A visit for a timer does for the check too, if it finds the runtime at work.
        let is_served = turn.supervision.served >= 2;
        if turn.supervision.check_at.take_if(|at| *at <= now || is_served).is_some() {
            turn.check_in(now);
            let state = &mut *turn;
            if state.supervision.lanes.check(now, &mut state.woken) {
                state.supervision.check_soon(now);
            }
        }
        turn.run_timers();
    }
}

impl Turn<'_> {
    /// The runtime has most likely seen this packet too, so it gets a moment to show that.
    fn on_readable(&mut self, now: Instant) {
        if self.supervision.is_covering {
            // A queued ICMP error keeps the socket readable without failing a receive.
            if !self.drain() {
                self.collect_peer_errors();
            }
            self.watch_socket(now);
        } else {
            self.supervision.served = 0;
            self.supervision.check_soon(now);
            if now - self.supervision.watched_at < CHATTY_GAP {
                self.supervision.chatty_until = now + CHATTY_GAP * 2;
            }
        }
    }

    fn check_in(&mut self, now: Instant) {
        let served = std::mem::take(&mut self.supervision.served);
        let is_chatty = now < self.supervision.chatty_until;
        if is_chatty && served > 0 {
            self.supervision.chatty_until = now + CHATTY_GAP * 2;
        }
        if served >= 2 || (is_chatty && served > 0) {
            let state = &mut **self;
            if let Some(post) = state.supervision.post.as_mut().filter(|_| is_chatty || served > 16)
            {
                post.unwatch(state.socket.as_deref().and_then(Socket::os));
            }
            return self.supervision.check_soon(now + CHECK_INTERVAL);
        }
        let has_found = self.drain();
        if has_found && self.task.is_running() && self.supervision.pulse.is_alive(now) {
            return self.supervision.check_soon(now + CHECK_INTERVAL);
        }
        let was_neglected = has_found && served == 0;
        if is_chatty && !was_neglected && self.task.is_running() {
            return self.supervision.check_soon(now + CHECK_INTERVAL);
        }
        if served == 0 {
            self.collect_peer_errors();
        }
        self.supervision.is_covering |= was_neglected || !self.task.is_running();
        self.watch_socket(now);
    }

    fn drain(&mut self) -> bool {
        let before = self.intake.arrivals;
        for _ in 0..RECEIVES_A_VISIT {
            self.receive();
            self.flush();
            if !self.intake.has_more {
                break;
            }
        }
        self.intake.arrivals != before
    }

    fn watch_socket(&mut self, now: Instant) {
        let state = &mut **self;
        state.supervision.watched_at = now;
        let socket = state
            .socket
            .as_deref()
            .and_then(Socket::os)
            .filter(|_| state.intake.retry_at.is_none());
        let is_watched = socket
            .zip(state.supervision.post.as_mut())
            .is_some_and(|(socket, post)| post.watch(socket).is_ok());
        if !is_watched {
            state.supervision.check_soon(now);
        }
    }

    /// No runtime will serve this port any more.
    pub(super) fn on_abandoned(&mut self) {
        let now = self.now();
        if self.supervision.is_on_real_clock() {
            self.supervision.is_covering = true;
            self.supervision.served = 0;
            self.supervision.check_at = Some(now);
        } else {
            self.fail(io::Error::other("the runtime that drove the socket has shut down"));
        }
    }

    fn run_timers(&mut self) {
        let now = self.now();
        let has_passed = |deadline: Option<Instant>| deadline.is_some_and(|at| at <= now);
        let is_due = has_passed(self.endpoint.poll_timeout());
        // What has already arrived may be the very answer that a timer waits for.
        if is_due || has_passed(self.intake.retry_at) || self.intake.has_more {
            self.drain();
        }
        if is_due {
            let now = self.now();
            self.endpoint.handle_timeout(now);
        }
    }

    /// The port has gone quiet, so the keeper need not come for timers that no longer run.
    pub(super) fn postpone_alarm(&mut self) {
        self.flush();
        let now = self.now();
        self.endpoint.handle_timeout(now);
        self.supervision.alarm = None;
    }

    /// On a simulated clock: runs the timers if they are due, and says whether they were.
    pub(super) fn poll_own_timer(&mut self, cx: &mut Context<'_>) -> bool {
        let deadline = self.deadline();
        self.supervision.alarm = deadline;
        let is_due = self
            .supervision
            .timer
            .as_mut()
            .is_some_and(|timer| timer.poll_until(cx, deadline).is_ready());
        if is_due {
            self.refresh_clock();
            self.run_timers();
        }
        is_due
    }

    fn unwanted_from(&self) -> Option<Instant> {
        let is_held = self.is_owned || self.datagrams.is_some() || self.outlet.is_blocked();
        if is_held { None } else { self.endpoint.idle_from() }
    }

    fn deadline(&self) -> Option<Instant> {
        let state = &**self;
        Instant::earliest([
            state.outlet.retry_at(),
            state.intake.retry_at,
            state.endpoint.poll_timeout(),
            state.supervision.check_at,
            self.unwanted_from(),
        ])
    }

    #[inline]
    pub(super) fn close_if_finished(&mut self) {
        if let Some(from) = self.unwanted_from().filter(|_| self.socket.is_some())
            && (from <= self.now() || !self.supervision.may_linger())
        {
            self.close();
        }
    }

    /// Makes sure that somebody comes back for whatever this turn leaves.
    pub(super) fn schedule(&mut self) {
        self.close_if_finished();
        if self.socket.is_none() {
            return;
        }
        let can_send = self.endpoint.wants_to_transmit() && !self.outlet.is_blocked();
        let mut deadline = None;
        if can_send || self.intake.has_more {
            let (now, leaves_task_asleep) = (self.now(), self.leaves_task_asleep);
            let state = &mut **self;
            if !leaves_task_asleep {
                state.task.wake(&mut state.woken);
            }
            match (state.supervision.is_on_real_clock(), state.supervision.is_covering) {
                (true, true) => deadline = Some(now),
                (true, false) => state.supervision.check_soon(now),
                (false, _) => {}
            }
        }
        let Some(deadline) = deadline.or_else(|| self.deadline()) else { return };
        if self.supervision.alarm.is_none_or(|alarm| deadline < alarm) {
            let is_distant = deadline - self.now() >= SLACK * 4;
            let state = &mut **self;
            state.supervision.alarm = Some(deadline);
            match &state.supervision.post {
                Some(post) if is_distant => post.set_alarm(on_grid(deadline, SLACK)),
                Some(post) => post.set_alarm(deadline),
                None => state.task.wake(&mut state.woken),
            }
        }
    }
}
