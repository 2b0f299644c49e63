//! The task that serves a port from the user's runtime when no call of theirs is doing so.

use std::future::poll_fn;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use penstock_proto::StreamId;
use tokio::runtime::{Handle, RuntimeFlavor};

use super::doorbell::Doorbell;
use super::handoff::Handoff;
use super::paused::{ClockHold, tokio_clock_is_paused};
use super::port::{Port, Turn};
use super::waiting::Woken;
use crate::seam::Socket;

/// The most further receives in one turn of a port that is flooded.
const FLOOD_RECEIVES: usize = 32;

#[derive(Default)]
pub(super) struct TaskLink {
    waker: Option<Waker>,
    is_spawned: bool,
    /// tokio's clock is paused while this port runs on the real one.
    pub(super) clock_is_paused: bool,
    /// The runtime has one thread. With more, a doorbell would put every port's work on one of
    /// them, and a vigil would draw the data away from its reader's.
    pub(super) is_single_threaded: bool,
    doorbell: Option<Waker>,
    pub(super) handoff: Handoff,
    pub(super) hold: ClockHold,
}

impl TaskLink {
    pub(super) fn wake(&mut self, woken: &mut Woken) {
        woken.extend(self.waker.take());
    }

    pub(super) fn is_running(&self) -> bool {
        self.is_spawned
    }
}

pub(super) enum Step {
    /// Run again once the runtime has looked for I/O, and before it counts itself idle.
    Yield,
    Finished,
}

impl Port {
    /// Starts the task on the current runtime, if there is one and the port has no task.
    pub(super) fn attach(self: &Arc<Self>) {
        let (executor, runtime) = (self.host.network().executor(), Handle::try_current().ok());
        if executor.is_none() && runtime.is_none() {
            return;
        }
        let mut state = self.state();
        if std::mem::replace(&mut state.task.is_spawned, true) {
            return;
        }
        state.task.clock_is_paused =
            state.supervision.is_on_real_clock() && tokio_clock_is_paused();
        state.task.is_single_threaded = state.supervision.is_on_real_clock()
            && runtime.as_ref().map(Handle::runtime_flavor) == Some(RuntimeFlavor::CurrentThread);
        drop(state);
        let attachment = Attachment(self.clone());
        let task = async move {
            let serve = |cx: &mut Context<'_>| {
                let port = &attachment.0;
                let Some(mut turn) = port.turn_or_wake(cx.waker()) else { return Poll::Pending };
                if turn.task.doorbell.is_none() && turn.wants_doorbell() {
                    turn.task.doorbell = Some(Doorbell::waker(port, cx.waker()));
                    turn.task.handoff = Handoff::to(cx.waker());
                }
                turn.serve(cx.waker())
            };
            while let Step::Yield = poll_fn(serve).await {
                tokio::task::yield_now().await;
            }
        };
        if let Some(executor) = executor {
            executor.spawn(Box::pin(task));
        } else if let Some(runtime) = runtime {
            runtime.spawn(task);
        }
    }
}

/// Hands the port to the keeper when the task ends, as it does when its runtime is dropped.
struct Attachment(Arc<Port>);

impl Drop for Attachment {
    fn drop(&mut self) {
        let mut turn = self.0.turn();
        turn.task = TaskLink::default();
        if let Some(socket) = &mut turn.socket {
            socket.detach();
            turn.on_abandoned();
        }
    }
}

impl Turn<'_> {
    /// Only tokio's reactor is known to ring it with no lock held.
    fn wants_doorbell(&self) -> bool {
        self.task.is_single_threaded && self.socket.as_deref().and_then(Socket::os).is_some()
    }

    pub(super) fn serve(&mut self, task: &Waker) -> Poll<Step> {
        let cx = &mut Context::from_waker(task);
        // Dropped first, so that this turn's own work does not wake the task again.
        let waker = self.task.waker.take().filter(|waker| waker.will_wake(cx.waker()));
        let state = &mut **self;
        let Some(socket) = &mut state.socket else { return Poll::Ready(Step::Finished) };
        let on_arrival = state.task.doorbell.as_ref().unwrap_or(task);
        match socket.poll_arrival(&mut Context::from_waker(on_arrival)) {
            Ok(arrived) => self.intake.has_more |= arrived,
            Err(error) if error.kind() == std::io::ErrorKind::BrokenPipe => self.fail(error),
            Err(_) => return Poll::Ready(Step::Finished),
        }
        if self.intake.has_more {
            self.receive();
            self.keep_up_with_datagrams();
            let now = self.now();
            self.checks.on_served_by_task(now);
        }
        let is_simulated = !self.supervision.is_on_real_clock();
        if is_simulated {
            self.poll_own_timer(cx);
        }
        // A task that has just connected is about to write, and its data can carry the confirmation.
        let has_connected = self.wake_the_satisfied() && !is_simulated;
        if !has_connected {
            self.flush();
        }
        self.defers_sending = true;
        self.leaves_task_asleep = true;
        self.close_if_finished();
        if self.socket.is_none() {
            return Poll::Ready(Step::Finished);
        }
        let can_send =
            self.endpoint.wants_to_transmit() && !self.outlet.is_blocked() && !has_connected;
        let has_work =
            (is_simulated && self.poll_own_timer(cx)) || can_send || self.intake.has_more;
        if has_work || self.keeps_vigil() || self.holds_paused_clock() {
            return Poll::Ready(Step::Yield);
        }
        self.task.waker = Some(waker.unwrap_or_else(|| cx.waker().clone()));
        Poll::Pending
    }

    /// Nothing slows the senders of datagrams. Left in the socket, they would fill it, and the
    /// kernel would drop the streams' packets with them.
    fn keep_up_with_datagrams(&mut self) {
        for _ in 0..FLOOD_RECEIVES {
            if self.datagrams.is_none() || !self.intake.has_more || self.intake.is_streaming {
                break;
            }
            self.receive();
        }
    }

    /// For a writer that collects its own acknowledgements. Each would also wake an idle worker, so
    /// the socket goes unwatched until the task runs, which it does when the writer yields.
    /// That may be late, so it is not done if anybody else has an interest in the socket.
    pub(super) fn queue_task_behind_caller(&mut self, id: StreamId) {
        let state = &mut **self;
        let has_workers = state.supervision.is_on_real_clock() && !state.task.is_single_threaded;
        let is_alone = state.streams.len() == 1
            && state.datagrams.is_none()
            && !state.entry(id).waiters.has_reader();
        if has_workers
            && is_alone
            && state.task.is_spawned
            && tokio::task::try_id().is_some()
            && let Some(socket) = &mut state.socket
        {
            socket.detach();
            state.task.wake(&mut state.woken);
        }
    }

    /// A reader has found nothing for itself, and is about to wait.
    pub(super) fn hand_vigil_to_task(&mut self) {
        if self.intake.vigil.is_kept() {
            let state = &mut **self;
            state.task.wake(&mut state.woken);
        }
    }

    fn keeps_vigil(&mut self) -> bool {
        if self.intake.vigil.is_kept() {
            let now = self.now();
            self.intake.vigil.end_if_in_vain(now);
        }
        self.intake.vigil.is_kept()
    }
}
