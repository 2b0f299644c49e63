//! The background thread. It runs every port's timers on the real clock, and serves sockets whose
//! runtime is blocked, parked or gone. It exists only while some port does.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use penstock_proto::Instant;
use polling::Events;

use super::exit::{self, Farewell};
use super::lock;
use super::port::Port;
use crate::os::{self, Watcher};

/// The thread outlives the last port by this long, in case another is about to open.
const IDLE_LIFE: Duration = Duration::from_millis(200);

/// A port's lock may be held while taking this one, never the other way round.
static KEEPER: Mutex<Keeper> = Mutex::new(Keeper {
    watcher: None,
    ports: BTreeMap::new(),
    alarms: BTreeSet::new(),
    posts_given: 0,
    asleep_until: None,
    emptied_at: Instant::ZERO,
});

struct Keeper {
    /// Present while the thread runs.
    watcher: Option<Arc<Watcher>>,
    ports: BTreeMap<usize, (Arc<Port>, Option<Instant>)>,
    alarms: BTreeSet<(Instant, usize)>,
    posts_given: usize,
    /// `None` while the thread is awake, and will look at the alarms before it sleeps.
    asleep_until: Option<Instant>,
    emptied_at: Instant,
}

const NEVER: Instant = Instant::from_nanos(u64::MAX);

impl Keeper {
    fn start(&mut self) -> io::Result<Arc<Watcher>> {
        if let Some(watcher) = &self.watcher {
            return Ok(watcher.clone());
        }
        let watcher = Arc::new(Watcher::new()?);
        let own = watcher.clone();
        std::thread::Builder::new().name("penstock".to_owned()).spawn(move || run(&own))?;
        exit::install_hook();
        Ok(self.watcher.insert(watcher).clone())
    }

    /// Says whether the thread must be interrupted in order to be awake by `deadline`.
    fn must_wake_by(&mut self, deadline: Instant) -> bool {
        self.asleep_until.take_if(|until| deadline < *until).is_some()
    }

    fn take_due(&mut self, now: Instant, due: &mut Vec<(Arc<Port>, bool)>) {
        while let Some(&(at, key)) = self.alarms.first()
            && at <= now
        {
            self.alarms.pop_first();
            if let Some((port, alarm)) = self.ports.get_mut(&key) {
                *alarm = None;
                due.push((port.clone(), false));
            }
        }
    }
}

/// A port's place with the keeper, which keeps the port alive until it leaves.
pub(super) struct Post {
    key: usize,
    watcher: Arc<Watcher>,
    is_known_to_watcher: bool,
}

impl Post {
    pub(super) fn new(port: Arc<Port>) -> io::Result<Self> {
        let mut keeper = lock(&KEEPER);
        let watcher = keeper.start()?;
        keeper.posts_given += 1;
        let key = keeper.posts_given;
        keeper.ports.insert(key, (port, None));
        Ok(Self { key, watcher, is_known_to_watcher: false })
    }

    pub(super) fn set_alarm(&self, at: Instant) {
        let mut keeper = lock(&KEEPER);
        if let Some(old) = keeper.ports.get_mut(&self.key).and_then(|(_, alarm)| alarm.replace(at))
        {
            keeper.alarms.remove(&(old, self.key));
        }
        keeper.alarms.insert((at, self.key));
        if keeper.must_wake_by(at) {
            drop(keeper);
            self.watcher.interrupt();
        }
    }

    /// Asks for one visit, when the socket is next readable.
    pub(super) fn watch(&mut self, socket: &socket2::Socket) -> io::Result<()> {
        self.watcher.watch_once(socket, self.key, self.is_known_to_watcher)?;
        self.is_known_to_watcher = true;
        Ok(())
    }

    /// Even a spent watch costs the kernel a callback for each packet.
    pub(super) fn unwatch(&mut self, socket: Option<&socket2::Socket>) {
        if let Some(socket) = socket.filter(|_| self.is_known_to_watcher) {
            self.watcher.forget(socket);
            self.is_known_to_watcher = false;
        }
    }

    pub(super) fn leave(mut self, socket: Option<&socket2::Socket>) {
        self.unwatch(socket);
        let mut keeper = lock(&KEEPER);
        if let Some((_, Some(alarm))) = keeper.ports.remove(&self.key) {
            keeper.alarms.remove(&(alarm, self.key));
        }
        if keeper.ports.is_empty() {
            keeper.emptied_at = os::now();
            let end = keeper.emptied_at + IDLE_LIFE;
            if keeper.must_wake_by(end) {
                self.watcher.interrupt();
            }
        }
    }
}

/// Wakes the thread if it has any port, and says whether it has.
pub(super) fn rouse() -> bool {
    let keeper = lock(&KEEPER);
    keeper
        .watcher
        .as_ref()
        .filter(|_| !keeper.ports.is_empty())
        .inspect(|watcher| watcher.interrupt())
        .is_some()
}

fn all_ports() -> Vec<Arc<Port>> {
    lock(&KEEPER).ports.values().map(|(port, _)| port.clone()).collect()
}

fn run(watcher: &Watcher) {
    let (mut events, mut due) = (Events::new(), Vec::new());
    let mut farewell = Farewell::default();
    loop {
        let next_look = farewell.advance(all_ports);
        let mut keeper = lock(&KEEPER);
        let idle_end = keeper.ports.is_empty().then(|| keeper.emptied_at + IDLE_LIFE);
        if idle_end.is_some_and(|end| end <= os::now()) {
            keeper.watcher = None;
            drop(keeper);
            farewell.advance(Vec::new);
            return;
        }
        let deadline = [keeper.alarms.first().map(|&(at, _)| at), idle_end, next_look]
            .into_iter()
            .flatten()
            .min();
        keeper.asleep_until = Some(deadline.unwrap_or(NEVER));
        drop(keeper);

        if let Err(error) = watcher.wait(&mut events, deadline) {
            tracing::warn!(%error, "the background thread could not wait on its sockets");
            std::thread::sleep(Duration::from_millis(10));
        }

        let mut keeper = lock(&KEEPER);
        keeper.asleep_until = None;
        due.extend(
            events.iter().filter_map(|event| Some((keeper.ports.get(&event.key)?.0.clone(), true))),
        );
        keeper.take_due(os::now(), &mut due);
        drop(keeper);
        for (port, is_readable) in due.drain(..) {
            // A user's congestion controller or observer must not stop every other port's timers.
            if catch_unwind(AssertUnwindSafe(|| port.tend(is_readable))).is_err() {
                port.fail(io::Error::other(
                    "a callback panicked while the socket was being served",
                ));
            }
        }
    }
}
