//! The background thread. It rings the alarms and serves the sockets that no runtime does. It exists
//! only while some port, or some timer, does.

use std::collections::{BTreeMap, HashMap};
use std::future::poll_fn;
use std::io;
use std::sync::{Arc, Mutex, MutexGuard, Once};
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use penstock_proto::Instant;
use tokio::runtime::{self, Handle};

use super::exit::{self, ExitWait};
use super::watchdog::{Activity, Watchdog};
use crate::driver::port::{AlarmClock, Port};
use crate::lock::lock;
use crate::network::{Socket, Timer};
use crate::os::{self, PerProcess, ReactorTimer, Watcher};

/// The thread outlives the last port by this long, in case another is about to open.
const IDLE_LIFE: Duration = Duration::from_millis(200);

/// A port's locks may be held while taking this one, never the other way round.
fn background() -> MutexGuard<'static, Background> {
    static BACKGROUND: PerProcess<Mutex<Background>> = PerProcess::new();
    lock(BACKGROUND.get(Mutex::default))
}

/// A runtime, or none for the ports that have no task.
type Owner = Option<runtime::Id>;

#[derive(Default)]
struct Background {
    /// Present while the thread runs.
    watcher: Option<Arc<Watcher>>,
    /// By the address of the port, which the entry keeps alive.
    ports: HashMap<usize, Entry>,
    watchdogs: HashMap<Owner, Watchdog>,
    /// The tasks that wait on a [`RealTimer`], with a count that tells apart equal deadlines.
    sleepers: BTreeMap<(Instant, u64), Waker>,
    sleeps: u64,
    is_asleep: bool,
    wakes_at: Option<Instant>,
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
    let (mut background, key) = (background(), key_of(port));
    background.start()?;
    background.add(Entry {
        port: port.clone(),
        alarm: None,
        owner: None,
        is_known_to_watcher: false,
    });
    drop(background);
    port.state().schedule().set_alarm_clock(Box::new(Key(key)));
    Ok(())
}

/// Says whose task serves `port`, and returns where that task reports.
pub(super) fn assign(port: &Port, runtime: Option<Handle>) -> Arc<Activity> {
    let mut background = background();
    let Some(entry) = background.remove(key_of(port)) else { return Arc::default() };
    let watchdog = background.add(Entry { owner: runtime.as_ref().map(Handle::id), ..entry });
    if watchdog.ports == 1 {
        watchdog.runtime = runtime;
    }
    watchdog.activity.clone()
}

/// Rings `owner`'s alarms on its own threads, where its ports' state is in the cache and their locks are free.
async fn ring_alarms(owner: Owner) {
    let Ok(timer) = ReactorTimer::new().map(Arc::new) else { return };
    background()
        .watchdogs
        .get_mut(&owner)
        .map(|watchdog| watchdog.timer.get_or_insert(timer.clone()));
    let mut rung: Vec<Arc<Port>> = Vec::new();
    loop {
        let is_more_due: bool = {
            let (mut background, now) = (background(), os::now());
            let is_ours = |known: &Arc<ReactorTimer>| Arc::ptr_eq(known, &timer);
            let watchdog = background.watchdogs.get_mut(&owner);
            let Some(watchdog) = watchdog.filter(|found| found.timer.iter().any(is_ours)) else {
                return;
            };
            let lot: usize = watchdog.lot_among_tasks(now);
            rung.extend(watchdog.take_rung(now).take(lot));
            watchdog.on_timer_expired(now);
            let is_more_due: bool = watchdog.first_alarm().is_some_and(|at| at <= now);
            if !is_more_due {
                watchdog.set_timer(now, None);
            }
            is_more_due
        };
        for port in rung.drain(..) {
            port.ring();
        }
        if is_more_due {
            tokio::task::yield_now().await;
        } else if poll_fn(|cx| timer.poll_expiry(cx)).await.is_err() {
            return;
        }
    }
}

struct Key(usize);

impl AlarmClock for Key {
    fn set_alarm(&self, at: Instant) {
        background().set_alarm(self.0, at);
    }

    fn stop(&self, socket: &dyn Socket) {
        let mut background = background();
        let Some(entry) = background.remove(self.0) else { return };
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

    /// The port starts out unwatched.
    fn add(&mut self, entry: Entry) -> &mut Watchdog {
        let (key, owner, alarm, now) = (key_of(&entry.port), entry.owner, entry.alarm, os::now());
        self.ports.insert(key, entry);
        let watchdog: &mut Watchdog = self.watchdogs.entry(owner).or_default();
        watchdog.ports += 1;
        watchdog.on_unwatched(now, key);
        watchdog.check_deadline().into_iter().for_each(|at| self.wake_by(now, at));
        alarm.into_iter().for_each(|at| self.set_alarm(key, at));
        self.watchdogs.entry(owner).or_default()
    }

    fn remove(&mut self, key: usize) -> Option<Entry> {
        let entry: Entry = self.ports.remove(&key)?;
        let watchdog: &mut Watchdog = self.watchdogs.get_mut(&entry.owner)?;
        entry.alarm.and_then(|at| watchdog.alarms.remove(&(at, key)));
        watchdog.unwatched.remove(&key);
        watchdog.ports -= 1;
        if watchdog.ports == 0 {
            self.watchdogs.remove(&entry.owner);
        }
        Some(entry)
    }

    fn find(&mut self, key: usize) -> Option<(&mut Entry, &mut Watchdog)> {
        let entry: &mut Entry = self.ports.get_mut(&key)?;
        self.watchdogs.get_mut(&entry.owner).map(|watchdog| (entry, watchdog))
    }

    fn set_alarm(&mut self, key: usize, at: Instant) {
        let (Some((entry, watchdog)), now) = (self.find(key), os::now()) else { return };
        let old = entry.alarm.replace(at).and_then(|old| watchdog.alarms.remove(&(old, key)));
        watchdog.alarms.insert((at, key), old.unwrap_or_else(|| entry.port.clone()));
        watchdog.set_timer(now, Some(at));
        let at: Instant = watchdog.stands_in_at(at);
        self.wake_by(now, at);
    }

    fn next_duty(&self) -> Option<Instant> {
        let watchdogs = self.watchdogs.values();
        let deadlines = watchdogs.flat_map(|one| [one.alarm_deadline(), one.check_deadline()]);
        deadlines.chain([self.sleepers.first_key_value().map(|(&(at, _), _)| at)]).flatten().min()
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

    /// Returns the runtimes that have had their first alarm.
    fn take_due(
        &mut self,
        now: Instant,
        readable: &[usize],
        due: &mut Vec<(Arc<Port>, Visit)>,
    ) -> Vec<Handle> {
        for &key in readable {
            let Some((entry, watchdog)) = self.find(key) else { continue };
            let is_stalled: bool = entry.owner.is_none() || watchdog.is_stalled();
            due.push((entry.port.clone(), if is_stalled { Visit::Serve } else { Visit::Unwatch }));
        }
        let mut runtimes: Vec<Handle> = Vec::new();
        for watchdog in self.watchdogs.values_mut() {
            let quiet = watchdog.take_unchecked(now).into_iter();
            due.extend(
                quiet.filter_map(|key| Some((self.ports.get(&key)?.port.clone(), Visit::Serve))),
            );
            if watchdog.alarm_deadline().is_some_and(|at| at <= now) {
                due.extend(watchdog.take_rung(now).map(|port| (port, Visit::Alarm)));
                watchdog.neglected_at =
                    watchdog.timer.as_ref().map(|_| now).max(watchdog.neglected_at);
                runtimes.extend(watchdog.runtime.take());
            }
        }
        runtimes
    }
}

extern "C" fn wait_for_peers() {
    exit::wait(|| {
        let (mut background, now) = (background(), os::now());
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
        let runtimes: Vec<Handle> = state.take_due(now, &readable, &mut due);
        let rested: Vec<Waker> = state.take_rested(now);
        drop(state);
        for runtime in runtimes.into_iter().filter(|_| os::HAS_FINE_TIMERS) {
            runtime.spawn(ring_alarms(Some(runtime.id())));
        }
        rested.into_iter().for_each(Waker::wake);
        due.drain(..).for_each(|(port, visit)| visit_port(visit, &port, watcher));
    }
}

fn visit_port(visit: Visit, port: &Port, watcher: &Watcher) {
    let key = key_of(port);
    if visit == Visit::Alarm {
        return port.ring();
    }
    if visit == Visit::Serve {
        let mut state = port.lock();
        if !state.drain() {
            state.collect_reports();
        } else if let Some((_, watchdog)) = background().find(key) {
            watchdog.neglected_at = Some(os::now());
        }
        drop(state);
        // A task that has neglected its socket is not trusted with what is left.
        let mut state = port.state();
        if state.has_work() && !state.schedule().has_yielded() {
            background().set_alarm(key, os::now());
        }
    }
    let is_wanted = visit == Visit::Serve && !port.state().is_read_on_alarm();
    port.socket().with(|socket| set_watch(key, socket, is_wanted, watcher));
}

/// A socket that is not watched, for whatever reason, gets another visit when its runtime is next quiet.
fn set_watch(key: usize, socket: &dyn Socket, is_wanted: bool, watcher: &Watcher) {
    let mut background = background();
    let Some((entry, watchdog)) = background.find(key) else { return };
    let is_watched = socket.watched().is_some_and(|socket| {
        let is_watched =
            is_wanted && watcher.watch_once(socket, key, entry.is_known_to_watcher).is_ok();
        if std::mem::replace(&mut entry.is_known_to_watcher, is_watched) && !is_watched {
            watcher.forget(socket);
        }
        is_watched
    });
    if !is_watched {
        watchdog.on_unwatched(os::now(), key);
    }
}
