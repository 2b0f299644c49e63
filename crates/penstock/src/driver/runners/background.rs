//! The background thread. It runs every port's timers on the real clock, and serves sockets whose
//! runtime does not. It exists only while some port, or some timer, does.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::{Arc, Mutex, MutexGuard, Once};
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use penstock_proto::Instant;

use super::exit::{self, ExitWait};
use super::watchdog::{Activity, Owner, Watchdog};
use crate::driver::port::{AlarmClock, Port};
use crate::lock::lock;
use crate::network::{Socket, Timer};
use crate::os::{self, PerProcess, Watcher};

/// The thread outlives the last port by this long, in case another is about to open.
const IDLE_LIFE: Duration = Duration::from_millis(200);

/// A port's locks may be held while taking this one, never the other way round.
fn background() -> MutexGuard<'static, Background> {
    static BACKGROUND: PerProcess<Mutex<Background>> = PerProcess::new();
    lock(BACKGROUND.get(Mutex::default))
}

#[derive(Default)]
struct Background {
    /// Present while the thread runs.
    watcher: Option<Arc<Watcher>>,
    /// By the address of the port, which the entry keeps alive.
    ports: BTreeMap<usize, Entry>,
    alarms: BTreeSet<(Instant, usize)>,
    /// The tasks that wait on a [`RealTimer`], with a count that tells apart equal deadlines.
    sleepers: BTreeMap<(Instant, u64), Waker>,
    sleeps: u64,
    watchdog: Watchdog,
    is_asleep: bool,
    wakes_at: Option<Instant>,
    /// If so, the thread has more to wake for than alarms.
    is_exiting: bool,
    emptied_at: Instant,
}

struct Entry {
    port: Arc<Port>,
    alarm: Option<Instant>,
    owner: Owner,
    is_known_to_watcher: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Visit {
    Alarm,
    Serve,
    Unwatch,
}

fn key_of(port: &Port) -> usize {
    std::ptr::from_ref(port).addr()
}

/// Has the thread run `port`'s timers, and serve it whenever its task does not.
pub(in crate::driver) fn register(port: &Arc<Port>) -> io::Result<()> {
    let (mut background, key, now) = (background(), key_of(port), os::now());
    background.start()?;
    background.ports.insert(
        key,
        Entry { port: port.clone(), alarm: None, owner: None, is_known_to_watcher: false },
    );
    background.watchdog.add(now, None, key);
    background.wake_for_watchdog(now);
    drop(background);
    port.state().schedule().set_alarm_clock(Box::new(Key(key)));
    Ok(())
}

/// Says whose task serves `port`, and returns where that task reports.
pub(super) fn assign(port: &Port, owner: Owner) -> Arc<Activity> {
    let (mut background, key, now) = (background(), key_of(port), os::now());
    let Some(entry) = background.ports.get_mut(&key) else { return Arc::default() };
    let before = std::mem::replace(&mut entry.owner, owner);
    background.watchdog.remove(before, key);
    let activity = background.watchdog.add(now, owner, key);
    background.wake_for_watchdog(now);
    activity
}

struct Key(usize);

impl AlarmClock for Key {
    fn set_alarm(&self, at: Instant) {
        background().set_alarm(self.0, at);
    }

    fn stop(&self, socket: &dyn Socket) {
        let mut background = background();
        let Some(entry) = background.ports.remove(&self.0) else { return };
        background.watchdog.remove(entry.owner, self.0);
        if let Some(alarm) = entry.alarm {
            background.alarms.remove(&(alarm, self.0));
        }
        if let (true, Some(watcher), Some(socket)) =
            (entry.is_known_to_watcher, &background.watcher, socket.watched())
        {
            watcher.forget(socket);
        }
        background.end_later_if_idle();
    }
}

/// A timer on the real clock. tokio's may be paused, or left out of the runtime.
#[derive(Default)]
pub(in crate::driver) struct RealTimer(Option<(Instant, u64)>);

impl RealTimer {
    fn cancel(&mut self) {
        let Some(key) = self.0.take() else { return };
        let mut background = background();
        let waker: Option<Waker> = background.sleepers.remove(&key);
        background.end_later_if_idle();
        // A waker's own drop may run anything.
        drop(background);
        drop(waker);
    }
}

impl Timer for RealTimer {
    fn poll_until(&mut self, cx: &mut Context<'_>, deadline: Option<Instant>) -> Poll<()> {
        self.cancel();
        let (Some(at), now) = (deadline, os::now()) else { return Poll::Pending };
        if at <= now {
            return Poll::Ready(());
        }
        let (waker, mut background) = (cx.waker().clone(), background());
        if background.start().is_err() {
            // With no thread to be had, the task must watch the clock itself.
            drop(background);
            waker.wake();
            return Poll::Pending;
        }
        background.sleeps += 1;
        let key: (Instant, u64) = *self.0.insert((at, background.sleeps));
        background.sleepers.insert(key, waker);
        background.wake_by(now, at);
        Poll::Pending
    }
}

impl Drop for RealTimer {
    fn drop(&mut self) {
        self.cancel();
    }
}

impl Background {
    fn is_idle(&self) -> bool {
        self.ports.is_empty() && self.sleepers.is_empty()
    }

    fn end_later_if_idle(&mut self) {
        if self.is_idle() {
            self.emptied_at = os::now();
            self.wake_by(self.emptied_at, self.emptied_at + IDLE_LIFE);
        }
    }

    fn take_rested(&mut self, now: Instant) -> Vec<Waker> {
        let mut rested: Vec<Waker> = Vec::new();
        while let Some(first) = self.sleepers.first_entry().filter(|first| first.key().0 <= now) {
            rested.push(first.remove());
            self.emptied_at = now;
        }
        rested
    }

    fn start(&mut self) -> io::Result<()> {
        static HOOK: Once = Once::new();
        if self.watcher.is_none() {
            let watcher = Arc::new(Watcher::new()?);
            let own = watcher.clone();
            std::thread::Builder::new().name("penstock".to_owned()).spawn(move || run(&own))?;
            (self.watcher, self.wakes_at) = (Some(watcher), None);
            HOOK.call_once(|| os::at_exit(wait_for_peers));
        }
        Ok(())
    }

    fn set_alarm(&mut self, key: usize, at: Instant) {
        let Some(entry) = self.ports.get_mut(&key) else { return };
        let old = entry.alarm.replace(at);
        if let Some(old) = old {
            self.alarms.remove(&(old, key));
        }
        self.alarms.insert((at, key));
        if old.is_some_and(|old| old < at) && self.is_asleep {
            self.sleep_longer();
        } else {
            self.wake_by(os::now(), at);
        }
    }

    fn next_duty(&mut self) -> Option<Instant> {
        self.watchdog.postpone_checks();
        Instant::earliest([
            self.alarms.first().map(|&(at, _)| at),
            self.sleepers.first_key_value().map(|(&(at, _), _)| at),
            self.watchdog.deadline(),
        ])
    }

    fn sleep_longer(&mut self) {
        let next = self.next_duty();
        if let Some(watcher) =
            self.watcher.as_ref().filter(|_| next > self.wakes_at && !self.is_exiting)
        {
            self.wakes_at = next;
            watcher.set_deadline(next);
        }
    }

    fn wake_for_watchdog(&mut self, now: Instant) {
        self.watchdog.deadline().into_iter().for_each(|at| self.wake_by(now, at));
    }

    /// A thread that is awake looks at the alarms before it sleeps. One that has overslept by far has a
    /// timer that stood still while the machine was suspended.
    fn wake_by(&mut self, now: Instant, at: Instant) {
        if let Some(watcher) = self.watcher.as_ref().filter(|_| self.is_asleep)
            && self.wakes_at.is_none_or(|wakes_at| at < wakes_at || now - wakes_at > IDLE_LIFE)
        {
            self.wakes_at = Instant::earliest([self.wakes_at, Some(at)]);
            watcher.set_deadline(self.wakes_at);
        }
    }

    fn take_due(&mut self, now: Instant, readable: &[usize], due: &mut Vec<(Arc<Port>, Visit)>) {
        for entry in readable.iter().filter_map(|key| self.ports.get(key)) {
            let is_stalled = self.watchdog.is_stalled(entry.owner);
            due.push((entry.port.clone(), if is_stalled { Visit::Serve } else { Visit::Unwatch }));
        }
        let quiet = self.watchdog.take_due(now);
        due.extend(
            quiet.iter().filter_map(|key| Some((self.ports.get(key)?.port.clone(), Visit::Serve))),
        );
        while let Some(&(at, key)) = self.alarms.first()
            && at <= now
        {
            self.alarms.pop_first();
            if let Some(entry) = self.ports.get_mut(&key) {
                entry.alarm = None;
                due.push((entry.port.clone(), Visit::Alarm));
            }
        }
    }
}

extern "C" fn wait_for_peers() {
    exit::wait(|| {
        let (mut background, now) = (background(), os::now());
        background.is_exiting = true;
        background.wake_by(now, now);
        !background.ports.is_empty()
    });
}

/// The ports, which from now on no runtime is trusted with.
fn take_over_all() -> Vec<Arc<Port>> {
    let ports: Vec<Arc<Port>> =
        background().ports.values().map(|entry| entry.port.clone()).collect();
    ports.iter().for_each(|port| drop(assign(port, None)));
    ports
}

fn run(watcher: &Watcher) {
    let (mut readable, mut due, mut exit_wait) = (Vec::new(), Vec::new(), ExitWait::default());
    loop {
        let next_look = exit_wait.advance(take_over_all);
        let mut state = background();
        let idle_end = state.is_idle().then(|| state.emptied_at + IDLE_LIFE);
        if idle_end.is_some_and(|end| end <= os::now()) {
            state.watcher = None;
            drop(state);
            exit_wait.advance(Vec::new);
            return;
        }
        let next_look = next_look.or(exit_wait.is_awaited().then(os::now));
        let deadline = Instant::earliest([state.next_duty(), idle_end, next_look]);
        (state.is_asleep, state.wakes_at) = (true, deadline);
        watcher.set_deadline(deadline);
        drop(state);

        if let Err(error) = watcher.wait(&mut readable) {
            tracing::warn!(%error, "the background thread could not wait on its sockets");
            std::thread::sleep(Duration::from_millis(10));
        }
        let mut state = background();
        state.is_asleep = false;
        let now = os::now();
        state.take_due(now, &readable, &mut due);
        let rested: Vec<Waker> = state.take_rested(now);
        drop(state);
        rested.into_iter().for_each(Waker::wake);
        due.drain(..).for_each(|(port, visit)| visit_port(visit, &port, watcher));
    }
}

fn visit_port(visit: Visit, port: &Port, watcher: &Watcher) {
    let key = key_of(port);
    if visit != Visit::Unwatch {
        let mut state = port.lock();
        if visit == Visit::Alarm {
            state.schedule().reset_alarm(None);
            state.run_timers();
        } else if state.drain() {
            let mut background = background();
            let owner = background.ports.get(&key).and_then(|entry| entry.owner);
            background.watchdog.on_neglect(os::now(), owner);
        } else {
            state.collect_reports();
        }
        drop(state);
        // A task that has neglected its socket is not trusted with what is left.
        let mut state = port.state();
        if visit == Visit::Serve && state.has_work() && !state.schedule().has_yielded() {
            background().set_alarm(key, os::now());
        }
    }
    if visit != Visit::Alarm {
        let is_wanted = visit == Visit::Serve && !port.state().is_receiving_paused();
        port.socket().with(|socket| set_watch(key, socket, is_wanted, watcher));
    }
}

/// A socket that is not watched, for whatever reason, gets another visit when its runtime is next quiet.
fn set_watch(key: usize, socket: &dyn Socket, is_wanted: bool, watcher: &Watcher) {
    let background = &mut *background();
    let Some(entry) = background.ports.get_mut(&key) else { return };
    let is_watched = socket.watched().is_some_and(|socket| {
        let is_watched =
            is_wanted && watcher.watch_once(socket, key, entry.is_known_to_watcher).is_ok();
        if std::mem::replace(&mut entry.is_known_to_watcher, is_watched) && !is_watched {
            watcher.forget(socket);
        }
        is_watched
    });
    if !is_watched {
        background.watchdog.on_unwatched(os::now(), entry.owner, key);
    }
}
