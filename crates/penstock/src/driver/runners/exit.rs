//! Holds up the end of the process until peers have what was written to them.
//!
//! The background thread does the work: the exiting thread has already lost its thread-local state.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Condvar, Mutex};
use std::time::Duration;

use penstock_proto::{Instant, Owed, StreamId};

use crate::driver::port::Port;
use crate::lock::lock;
use crate::os::{self, PerProcess};

const LOOK_INTERVAL: Duration = Duration::from_millis(1);
/// The background thread reports in at every look. If it stops, it is stuck behind a lock that will
/// never be released, and the process goes without it.
const THREAD_PATIENCE: Duration = Duration::from_secs(2);
/// The least and most time given to a peer that lacks only the end of a stream.
const CLOSE_WAIT: (Duration, Duration) = (Duration::from_millis(100), Duration::from_secs(3));

#[derive(Default)]
struct Exit {
    has_begun: AtomicBool,
    is_done: Mutex<bool>,
    report: Condvar,
}

fn exit() -> &'static Exit {
    static EXIT: PerProcess<Exit> = PerProcess::new();
    EXIT.get(Exit::default)
}

/// For the exiting thread. `wake_thread` wakes the background thread, and says whether it has any port.
pub(super) fn wait(wake_thread: impl FnOnce() -> bool) {
    let mut is_done = lock(&exit().is_done);
    exit().has_begun.store(true, Ordering::SeqCst);
    if !wake_thread() {
        return;
    }
    while !*is_done {
        match exit().report.wait_timeout(is_done, THREAD_PATIENCE) {
            Ok((guard, wait)) if !wait.timed_out() => is_done = guard,
            _ => return,
        }
    }
}

#[derive(Default)]
pub(super) struct ExitWait {
    /// When the exit began, and the ports that may still owe their peers something.
    closing: Option<(Instant, Vec<ClosingPort>)>,
    next_look: Instant,
}

struct ClosingPort {
    port: Arc<Port>,
    close_deadline: Option<Instant>,
}

impl ExitWait {
    /// Whether the process is exiting, and [`advance`](Self::advance) has yet to notice.
    pub(super) fn is_awaited(&self) -> bool {
        self.closing.is_none() && exit().has_begun.load(Ordering::SeqCst)
    }

    /// Does nothing unless the process is exiting. Returns when to be called again.
    pub(super) fn advance(&mut self, ports: impl FnOnce() -> Vec<Arc<Port>>) -> Option<Instant> {
        if !exit().has_begun.load(Ordering::SeqCst) {
            return None;
        }
        let now = os::now();
        if now < self.next_look {
            return Some(self.next_look);
        }
        let (began_at, closing) = self
            .closing
            .get_or_insert_with(|| (now, ports().into_iter().map(ClosingPort::new).collect()));
        closing.retain_mut(|port| port.is_worth_waiting_for(*began_at, now));
        *lock(&exit().is_done) = closing.is_empty();
        exit().report.notify_all();
        self.next_look = os::now() + LOOK_INTERVAL;
        (!closing.is_empty()).then_some(self.next_look)
    }
}

impl ClosingPort {
    fn new(port: Arc<Port>) -> Self {
        port.vacate();
        let mut state = port.lock();
        for id in state.endpoint().streams().collect::<Vec<StreamId>>() {
            if state.stream(id).settings.linger == Some(Duration::ZERO) {
                state.endpoint_mut().abort(id);
            }
        }
        state.endpoint_mut().begin_exit();
        drop(state);
        exit().report.notify_all();
        Self { port, close_deadline: None }
    }

    fn is_worth_waiting_for(&mut self, began_at: Instant, now: Instant) -> bool {
        // Looking at the socket here spares a short exit the wait for a watch.
        self.port.lock().drain();
        let state = self.port.state();
        let endpoint = state.endpoint();
        let owes = match endpoint.owed() {
            Owed::Bytes => true,
            Owed::Nothing => state.is_sending(),
            Owed::Close => {
                let slowest = || {
                    endpoint
                        .streams()
                        .map(|id| endpoint.stream_stats(id).rtt)
                        .max()
                        .unwrap_or_default()
                };
                now < *self
                    .close_deadline
                    .get_or_insert_with(|| now + (CLOSE_WAIT.0 + slowest() * 10).min(CLOSE_WAIT.1))
            }
        };
        owes && !state.is_closed() && now - began_at < endpoint.settings().exit_wait
    }
}
