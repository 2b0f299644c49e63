//! Simulated hosts, which run users' code over the real driver in virtual time.

#[allow(missing_docs)]
pub mod attribute;
#[cfg(feature = "capture")]
mod capture;
mod children;
mod control;
mod current;
mod drivers;
mod error;
mod host;
mod lookout;
mod nat;
mod notice;
mod panics;
mod replay;
mod runtime;
mod scheduler;
mod seeds;
mod stall;
#[cfg(test)]
mod tests;

use std::cell::RefCell;
use std::error::Error;
use std::fmt;
use std::future::Future;
use std::net::IpAddr;
use std::ops::Deref;
use std::rc::Rc;
use std::time::Duration;

pub use self::control::Control;
use self::control::Request;
pub use self::current::in_simulation;
use self::error::Failure;
pub use self::error::{SimError, SimErrorKind};
use self::host::{Main, SimulatedHost, Software};
use self::scheduler::Scheduler;
pub use self::seeds::for_seeds;

const DAY: Duration = Duration::from_secs(24 * 60 * 60);
const LONGEST_RUN: Duration = DAY.saturating_mul(365);

/// Hosts on a simulated network. Inside them `penstock::net` and `Endpoint` use that network, and
/// `tokio::time` is virtual. Links and faults are set through the methods of [`Control`].
///
/// ```
/// use penstock::net::{TcpListener, TcpStream};
/// use penstock_sim::{Link, Sim};
/// use std::time::Duration;
/// use tokio::io::{AsyncReadExt, AsyncWriteExt};
///
/// let mut sim = Sim::new(7);
/// sim.link(Link::new().rate(10_000_000).rtt(Duration::from_millis(60)).loss(0.02));
/// sim.host("server", || async {
///     let (mut stream, _) = TcpListener::bind("0.0.0.0:80").await?.accept().await?;
///     stream.write_all(&vec![0; 1_000_000]).await?;
///     Ok(())
/// });
/// sim.client("client", async {
///     let mut body = Vec::new();
///     TcpStream::connect("server:80").await?.read_to_end(&mut body).await?;
///     assert_eq!(body.len(), 1_000_000);
///     Ok(())
/// });
/// sim.run()?;
/// assert!(sim.elapsed() > Duration::from_millis(800));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct Sim {
    scheduler: Scheduler,
    time_limit: Duration,
    has_failed: bool,
}

impl Sim {
    /// An empty simulation. One seed gives one packet trace.
    pub fn new(seed: u64) -> Self {
        panics::install_hook();
        Self { scheduler: Scheduler::new(seed), time_limit: DAY, has_failed: false }
    }

    /// Adds a host that the run does not wait for. `software` is called each time that it starts.
    ///
    /// When the future returns, the host's spawned tasks go on, and what it wrote is delivered.
    pub fn host<F>(&mut self, name: &str, mut software: impl FnMut() -> F + 'static)
    where
        F: Future<Output = Result<(), Box<dyn Error>>> + 'static,
    {
        let factory = move || Box::pin(software()) as Main;
        self.add(name, Software::Host(Rc::new(RefCell::new(factory))));
    }

    /// Adds a host that runs `main` once, and that [`run`](Self::run) waits for.
    pub fn client(
        &mut self,
        name: &str,
        main: impl Future<Output = Result<(), Box<dyn Error>>> + 'static,
    ) {
        self.add(name, Software::Client(Some(Box::pin(main))));
    }

    fn add(&mut self, name: &str, software: Software) {
        if name.is_empty() || name == "localhost" || name.parse::<IpAddr>().is_ok() {
            return self.request(Request::Fail(format!("a host cannot be named {name:?}")));
        }
        self.scheduler.add(SimulatedHost::new(name, software));
    }

    /// A handle with which hosts can change the network, and crash each other, during the run.
    pub fn control(&self) -> Control {
        self.scheduler.control.clone()
    }

    /// Sets the virtual time at which the simulation fails: a day by default, a year at most.
    pub fn time_limit(&mut self, limit: Duration) {
        if limit.is_zero() || limit > LONGEST_RUN {
            return self.request(Request::Fail(format!(
                "the time limit is {limit:?}, but must be above zero and at most a year"
            )));
        }
        self.time_limit = limit;
    }

    /// Lets spawned tasks panic, for code that handles that. The host's own future still may not.
    pub fn allow_task_panics(&mut self, allowed: bool) {
        self.scheduler.allows_task_panics = allowed;
    }

    /// Runs until every client has ended. More hosts can then be added, and run in turn.
    ///
    /// The error is a [`SimError`]. A simulation that has failed cannot go on.
    pub fn run(&mut self) -> Result<(), Box<dyn Error>> {
        self.run_until(Duration::MAX, |scheduler| scheduler.awaited_clients == 0)
    }

    /// Runs for exactly `duration`, whether or not the clients end.
    pub fn run_for(&mut self, duration: Duration) -> Result<(), Box<dyn Error>> {
        let end = self.scheduler.now.saturating_add(duration);
        self.run_until(end, |scheduler| scheduler.now == end)
    }

    /// Runs until a packet has arrived somewhere and been dealt with, or every client has ended.
    /// Returns whether they have.
    pub fn step(&mut self) -> Result<bool, Box<dyn Error>> {
        let arrivals = |control: &Control| control.world.lock().trace.arrivals;
        let before = arrivals(self);
        self.run_until(Duration::MAX, |scheduler| {
            scheduler.awaited_clients == 0 || arrivals(&scheduler.control) != before
        })?;
        Ok(self.scheduler.awaited_clients == 0)
    }

    fn run_until(
        &mut self,
        end: Duration,
        is_done: impl Fn(&Scheduler) -> bool,
    ) -> Result<(), Box<dyn Error>> {
        self.try_run_until(end, is_done).map_err(|failure| {
            self.has_failed = true;
            self.scheduler.give_last_notices();
            let notes: String = self.scheduler.notice.reminder();
            SimError { seed: self.seed(), at: self.scheduler.now, failure, notes }.into()
        })
    }

    fn try_run_until(
        &mut self,
        end: Duration,
        is_done: impl Fn(&Scheduler) -> bool,
    ) -> Result<(), Failure> {
        if self.has_failed {
            return Err(Failure::Setting("the simulation has already failed".to_owned()));
        }
        if tokio::runtime::Handle::try_current().is_ok() {
            return Err(Failure::Setting(
                "a simulation cannot run inside a tokio runtime: use #[test], not #[tokio::test]"
                    .to_owned(),
            ));
        }
        let _entered = self.enter();
        self.scheduler.begin()?;
        while !is_done(&self.scheduler) {
            if self.scheduler.now >= self.time_limit {
                return Err(self.scheduler.explain_stall());
            }
            self.scheduler.advance(end.min(self.time_limit))?;
        }
        Ok(())
    }
}

impl Deref for Sim {
    type Target = Control;

    fn deref(&self) -> &Control {
        &self.scheduler.control
    }
}

impl Drop for Sim {
    fn drop(&mut self) {
        self.scheduler.notice.give_if_only_loopback_was_used(&self.world.lock());
        let _entered = self.enter();
        self.scheduler.shut_down();
    }
}

impl fmt::Debug for Sim {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (seed, elapsed) = (self.seed(), self.elapsed());
        f.debug_struct("Sim")
            .field("seed", &seed)
            .field("elapsed", &elapsed)
            .finish_non_exhaustive()
    }
}
