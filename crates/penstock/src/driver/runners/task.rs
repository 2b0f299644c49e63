//! The task that serves a port from the application's runtime.

use std::future::poll_fn;
use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use penstock_proto::Instant;
use tokio::runtime::Handle;

use super::background;
use super::paused::{ClockHold, tokio_clock_is_paused};
use super::wake_mode::WakeMode;
use super::watchdog::Activity;
use crate::driver::port::{Locked, Port};
use crate::network::{Network, Timer};

/// The most receives in one step for a port that is flooded with users' datagrams.
const FLOOD_RECEIVES: usize = 32;

/// Starts `port`'s task on the current runtime, if there is one and the port has no task.
pub(in crate::driver) fn spawn_task(port: &Arc<Port>, network: &dyn Network) {
    let mut state = port.state();
    if state.schedule().has_task() {
        return;
    }
    let (executor, runtime) = (network.executor(), Handle::try_current().ok());
    if executor.is_none() && runtime.is_none() {
        return;
    }
    let is_on_real_clock = state.schedule().is_on_real_clock();
    state.schedule().set_has_task(true);
    state.schedule().clock_is_paused = is_on_real_clock && tokio_clock_is_paused();
    drop(state);

    let clock = match network.timer() {
        Some(timer) => Clock::Simulated(timer),
        None => Clock::Real(background::assign(port, runtime.clone()), ClockHold::default()),
    };
    let task =
        Task { port: port.clone(), clock, mode: WakeMode::Reactor, resumed_at: Instant::ZERO }
            .run();
    match (executor, runtime) {
        (Some(executor), _) => executor.spawn(Box::pin(task)),
        (None, runtime) => drop(runtime.map(|runtime| runtime.spawn(task))),
    }
}

struct Task {
    port: Arc<Port>,
    clock: Clock,
    mode: WakeMode,
    resumed_at: Instant,
}

enum Clock {
    /// Alarms run the timers.
    Real(Arc<Activity>, ClockHold),
    Simulated(Box<dyn Timer>),
}

enum Next {
    /// Run again once the runtime has looked for I/O, and before it counts itself idle.
    Yield,
    End,
}

impl Task {
    async fn run(mut self) {
        let mut has_yielded = false;
        while let Next::Yield = poll_fn(|cx| self.step(cx, std::mem::take(&mut has_yielded))).await
        {
            tokio::task::yield_now().await;
            has_yielded = true;
        }
    }

    fn step(&mut self, cx: &mut Context<'_>, has_yielded: bool) -> Poll<Next> {
        let port = &*self.port;
        if has_yielded || self.mode != WakeMode::Reactor {
            self.mode = WakeMode::choose(port.now(), &mut port.state(), self.resumed_at);
        }
        let mode: WakeMode = self.mode;
        let Some(has_arrival) = watch(port, mode, cx) else { return Poll::Ready(Next::End) };
        let mut state = port.lock();
        let waker = state.schedule().on_task_running().filter(|waker| waker.will_wake(cx.waker()));
        let resumed = if has_yielded { state.schedule().take_yielded() } else { Vec::new() };
        state.set_unwatched(false);
        if has_arrival {
            state.set_readable();
        }
        if state.wants_to_receive() {
            receive(&mut state);
        }
        let now = state.now();
        match self.clock {
            // A task that has just connected is about to write, and its data can carry the confirmation.
            Clock::Real(..) if state.find_satisfied() => state.send_later(),
            Clock::Simulated(_) if state.deadline().is_some_and(|at| at <= now) => {
                state.run_timers()
            }
            _ => {}
        }
        state.set_unwatched(mode == WakeMode::Caller);
        drop(state);

        let mut state = port.state();
        let is_busy = match &mut self.clock {
            Clock::Real(activity, hold) => {
                activity.note(now);
                hold.is_needed(now, &mut state)
            }
            Clock::Simulated(timer) => {
                let deadline = state.deadline();
                state.schedule().reset_alarm(deadline);
                timer.poll_until(cx, deadline).is_ready()
            }
        };
        let is_left_to_caller: bool = mode == WakeMode::Caller && !resumed.is_empty();
        let is_busy: bool = is_busy
            || (mode != WakeMode::Caller && (mode == WakeMode::Alarm) != state.is_read_on_alarm());
        if !resumed.is_empty() {
            self.resumed_at = now;
        }
        let next = if state.is_closed() {
            Poll::Ready(Next::End)
        } else if is_busy || (state.has_work() && !is_left_to_caller) {
            Poll::Ready(Next::Yield)
        } else {
            state.schedule().on_task_sleeping(waker.unwrap_or_else(|| cx.waker().clone()));
            Poll::Pending
        };
        drop(state);
        // Only now can their calls wake this task.
        resumed.into_iter().for_each(Waker::wake);
        next
    }
}

/// Whether something may have arrived, or `None` if the socket is of no more use to this task.
fn watch(port: &Port, mode: WakeMode, cx: &mut Context<'_>) -> Option<bool> {
    if mode != WakeMode::Reactor {
        return port.socket().with(|socket| socket.detach()).map(|()| mode == WakeMode::Caller);
    }
    match port.socket().with(|socket| socket.poll_arrival(cx))? {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => {
            port.fail(error);
            None
        }
        result => result.ok(),
    }
}

fn receive(state: &mut Locked<'_>) {
    state.receive(None);
    // Nothing slows the senders of datagrams. Left in the socket, they would fill it, and the kernel
    // would drop the streams' packets with them.
    for _ in 0..FLOOD_RECEIVES {
        if state.datagrams().is_none() || !state.wants_to_receive() || state.is_streaming() {
            break;
        }
        state.receive(None);
    }
}

/// Hands the port to the background thread, as when the runtime is dropped.
impl Drop for Task {
    fn drop(&mut self) {
        self.port.socket().with(|socket| socket.detach());
        let mut state = self.port.lock();
        state.on_task_ended();
        match self.clock {
            _ if state.is_closed() => {}
            Clock::Real(..) => drop(background::assign(&self.port, None)),
            Clock::Simulated(_) => {
                state.fail(
                    io::Error::other("the runtime that drove the socket has shut down"),
                    self.port.socket(),
                );
            }
        }
    }
}
