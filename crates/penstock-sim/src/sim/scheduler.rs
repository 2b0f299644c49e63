//! Jumps from one event to the next, and runs only the hosts that have something to do.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use super::children::Children;
use super::control::{Control, Request};
use super::drivers::{Driver, Drivers};
use super::error::Failure;
use super::host::SimulatedHost;
use super::lookout::Lookout;
use super::notice::Notice;
use super::panics;
use super::runtime::TICK;
use crate::world::{HostId, HostNetwork};

/// One host can wake another through a channel, and only asking each finds that. With more hosts
/// than this they are asked once a tick, not after every event.
const FEW_HOSTS: usize = 32;
/// Hosts that get tokio's I/O driver, for signals and processes. Each holds four descriptors, and a
/// test's process often may have only 1,024.
const HOSTS_WITH_IO: usize = 16;
/// Hosts that keep waking each other for this many rounds must let time move.
const ROUNDS_AN_INSTANT: usize = 4096;

pub(super) struct Scheduler {
    pub(super) control: Control,
    /// Indexed by [`HostId`]. A gap is a name that no host has yet.
    pub(super) hosts: Vec<Option<SimulatedHost>>,
    pub(super) now: Duration,
    pub(super) awaited_clients: usize,
    pub(super) last_woken_at: Duration,
    pub(super) allows_task_panics: bool,
    pub(super) notice: Notice,
    visits: BTreeMap<Duration, Vec<HostId>>,
    drivers: Drivers,
    /// From the first run on.
    children: Option<Children>,
    /// Kept between rounds for their capacity.
    driver_batch: Vec<Arc<Driver>>,
    maybe_woken: Vec<HostId>,
}

impl Scheduler {
    pub(super) fn new(seed: u64) -> Self {
        Self {
            control: Control::new(seed),
            hosts: Vec::new(),
            now: Duration::ZERO,
            awaited_clients: 0,
            last_woken_at: Duration::ZERO,
            allows_task_panics: false,
            notice: Notice::default(),
            visits: BTreeMap::new(),
            drivers: Drivers::default(),
            children: None,
            driver_batch: Vec::new(),
            maybe_woken: Vec::new(),
        }
    }

    pub(super) fn add(&mut self, host: SimulatedHost) {
        let id = self.control.world.lock().host_named(&host.name);
        self.hosts.resize_with(self.hosts.len().max(id.0 + 1), || None);
        if self.hosts[id.0].is_some() {
            let problem = format!("two hosts are named {:?}", host.name);
            return self.control.request(Request::Fail(problem));
        }
        self.awaited_clients += usize::from(host.is_awaited);
        self.hosts[id.0] = Some(host);
        self.control.world.lock().set_running(id, true);
        self.control.request(Request::Restart(id));
    }

    fn host(&mut self, id: HostId) -> Result<&mut SimulatedHost, Failure> {
        self.hosts.get_mut(id.0).and_then(Option::as_mut).ok_or_else(|| {
            let world = self.control.world.lock();
            Failure::Setting(format!("there is no host named {:?}", world.name_of(id)))
        })
    }

    fn panic_in(&self, id: HostId, message: String) -> Failure {
        Failure::Panic { host: self.control.world.lock().name_of(id).to_owned(), message }
    }

    /// Does what has been asked for since the last run.
    pub(super) fn begin(&mut self) -> Result<(), Failure> {
        self.children.get_or_insert_with(Children::new);
        self.settle(true)
    }

    /// Moves to the next instant at which anything may happen, or to `limit`, and does it all.
    pub(super) fn advance(&mut self, limit: Duration) -> Result<(), Failure> {
        let now = self.now;
        let Some(true) = self.children.as_mut().map(|children| children.hold_time_back(now)) else {
            return self.move_to(self.next_event(limit));
        };
        let next = self.next_event(limit.min(now + TICK));
        self.children.iter().for_each(|children| children.sleep_until(next));
        self.move_to(next)?;
        // Only running a host has it look for what its processes have done.
        for id in (0..self.hosts.len().min(HOSTS_WITH_IO)).map(HostId) {
            self.run_host(id, |lookout| lookout.run(next))?;
        }
        self.settle(true)
    }

    fn next_event(&self, limit: Duration) -> Duration {
        let next_visit = self.visits.first_key_value().map(|(at, _)| *at);
        let next_in_world = self.control.world.lock().agenda.next_at();
        [next_visit, next_in_world].into_iter().flatten().fold(limit, Ord::min).max(self.now)
    }

    fn move_to(&mut self, time: Duration) -> Result<(), Failure> {
        self.now = time;
        self.control.world.lock().advance_to(time);
        // Timers come after packets, as they do in a runtime that looks for I/O first.
        self.poll_drivers()?;
        let due = self.visits.remove(&self.now).unwrap_or_default();
        for &id in &due {
            let now = self.now;
            if self.host(id)?.booked_for.take_if(|at| *at == now).is_some() {
                self.run_host(id, Lookout::visit)?;
            }
        }
        self.settle(!due.is_empty())
    }

    /// Does all that can be done without moving the clock.
    pub(super) fn settle(&mut self, ask_every_host: bool) -> Result<(), Failure> {
        let ask_every_host = ask_every_host || self.hosts.len() <= FEW_HOSTS;
        for _ in 0..ROUNDS_AN_INSTANT {
            let mut is_busy = self.serve_requests()? | self.poll_drivers()?;
            let (mut maybe_woken, now) = (std::mem::take(&mut self.maybe_woken), self.now);
            if ask_every_host {
                maybe_woken.clear();
                maybe_woken.extend((0..self.hosts.len()).map(HostId));
            }
            for id in maybe_woken.drain(..) {
                if self.hosts[id.0].as_ref().is_some_and(|host| host.is_woken(now)) {
                    is_busy = true;
                    self.last_woken_at = now;
                    self.run_host(id, |lookout| lookout.run(now))?;
                }
            }
            self.maybe_woken = maybe_woken;
            if !is_busy {
                break;
            }
        }
        Ok(())
    }

    fn poll_drivers(&mut self) -> Result<bool, Failure> {
        let mut batch = std::mem::take(&mut self.driver_batch);
        self.drivers.take_woken(&mut batch);
        let (any, mut result) = (!batch.is_empty(), Ok(()));
        for driver in batch.drain(..) {
            self.maybe_woken.push(driver.host);
            let polled = panics::watch(true, || driver.poll());
            result = result.and(polled.map_err(|message| self.panic_in(driver.host, message)));
        }
        self.driver_batch = batch;
        result.map(|()| any)
    }

    fn run_host(
        &mut self,
        id: HostId,
        work: impl FnOnce(&mut Lookout) -> bool,
    ) -> Result<(), Failure> {
        let Some(host) = &mut self.hosts[id.0] else { return Ok(()) };
        let Some(life) = &mut host.life else { return Ok(()) };
        let ran = panics::watch(!self.allows_task_panics, || {
            let _entered = life.seam.enter();
            work(&mut life.lookout)
        });
        let ran = ran.map_err(|message| Failure::Panic { host: host.name.clone(), message })?;
        if ran {
            self.last_woken_at = self.now;
        }
        host.spun_at = (ran && life.lookout.is_woken()).then_some(self.now);
        let next_visit = life.lookout.next_visit();
        if host.booked_for.replace(next_visit) != Some(next_visit) {
            self.visits.entry(next_visit).or_default().push(id);
        }
        let Some(outcome) = life.outcome.take() else { return Ok(()) };
        self.awaited_clients -= usize::from(std::mem::take(&mut host.is_awaited));
        self.control.world.lock().set_running(id, false);
        outcome
    }

    fn serve_requests(&mut self) -> Result<bool, Failure> {
        let requests = self.control.take_requests();
        let any = !requests.is_empty();
        for request in requests {
            match request {
                Request::Fail(problem) => return Err(Failure::Setting(problem)),
                Request::Notice(text) => self.notice.give(text),
                Request::Check(id) => drop(self.host(id)?),
                Request::Crash(id) => self.crash(id)?,
                Request::Restart(id) => {
                    let world = &self.control.world;
                    let network = HostNetwork::power_on(world, id);
                    let network = network.with_executor(self.drivers.executor_for(id));
                    let control: Control = self.control.clone();
                    let network =
                        network.with_notices(move |text| control.request(Request::Notice(text)));
                    let seed = world.lock().entropy(id);
                    self.host(id)?.boot(network, seed, id.0 < HOSTS_WITH_IO)?;
                    self.maybe_woken.push(id);
                }
            }
        }
        Ok(any)
    }

    /// For a run that has failed with requests unserved.
    pub(super) fn give_last_notices(&self) {
        for request in self.control.take_requests() {
            if let Request::Notice(text) = request {
                self.notice.give(text);
            }
        }
    }

    fn crash(&mut self, id: HostId) -> Result<(), Failure> {
        self.control.world.lock().power_off(id);
        let host = self.host(id)?;
        let was_awaited = std::mem::take(&mut host.is_awaited);
        let crashed = panics::watch(false, || host.crash());
        self.awaited_clients -= usize::from(was_awaited);
        crashed.map_err(|message| self.panic_in(id, message))
    }

    /// Crashes every host, so that nothing is left holding anything else.
    pub(super) fn shut_down(&mut self) {
        for id in (0..self.hosts.len()).map(HostId) {
            let _ = self.crash(id);
        }
        while !matches!(self.poll_drivers(), Ok(false)) {}
        self.visits.clear();
        // A rule may hold a `Control`, or a file that is flushed when it is dropped.
        let _rules = std::mem::take(&mut self.control.world.lock().rules);
    }
}
