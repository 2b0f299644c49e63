//! What `#[penstock_sim::test]` expands to. It may change in any release.

use std::any::{type_name, type_name_of_val};
use std::cell::Cell;
use std::error::Error;
use std::rc::Rc;

use super::error::Failure;
use super::notice::Notice;
use super::{Sim, SimError, replay};
use crate::Link;

const HOST: &str = "test";

/// What a test may return.
#[diagnostic::on_unimplemented(message = "a simulated test returns `()` or a `Result`")]
pub trait Outcome: 'static {
    fn is_success(&self) -> bool;
}

impl Outcome for () {
    fn is_success(&self) -> bool {
        true
    }
}

impl<T: Outcome, E: 'static> Outcome for Result<T, E> {
    fn is_success(&self) -> bool {
        self.as_ref().is_ok_and(T::is_success)
    }
}

pub fn is_pause_or_resume<F>(_function: &F) -> bool {
    [type_name_of_val(&tokio::time::pause), type_name_of_val(&tokio::time::resume)]
        .contains(&type_name::<F>())
}

#[derive(Debug)]
pub struct Test {
    pub package: Option<&'static str>,
    /// It starts with the crate's name.
    pub path: &'static str,
    pub link: Option<Link>,
    pub seeds: u64,
}

impl Test {
    /// Returns the first failure, for the harness to print, or else the last success.
    #[track_caller]
    pub fn run<F: Future<Output: Outcome> + 'static>(&self, body: fn() -> F) -> F::Output {
        let seeds = match replay::seeds(0..self.seeds) {
            Ok(seeds) => seeds,
            Err(problem) => panic!("{problem}"),
        };
        let (notice, mut last) = (Notice::default(), None);
        for seed in seeds {
            match self.run_seed(seed, body, &notice) {
                Ok(outcome) if outcome.is_success() => last = Some(outcome),
                Ok(failure) => {
                    eprintln!("{}{}", self.advice(seed), notice.reminder());
                    return failure;
                }
                Err(error) => panic!("{error}\n{}", self.advice(seed)),
            }
        }
        last.expect("there is at least one seed")
    }

    /// Panics only if the body does at every seed. The harness would take any panic for a pass, so
    /// every other failure, a deadlock included, is printed and returns.
    #[track_caller]
    pub fn expect_panic<F: Future<Output = ()> + 'static>(&self, text: &str, body: fn() -> F) {
        let seeds = match replay::seeds(0..self.seeds) {
            Ok(seeds) => seeds,
            Err(problem) => return eprintln!("{problem}"),
        };
        let (notice, mut last) = (Notice::default(), String::new());
        for seed in seeds {
            let problem: String = match self.run_seed(seed, body, &notice) {
                Ok(()) => "the test ended without a panic".to_owned(),
                Err(error) => match error.downcast_ref::<SimError>().map(|error| &error.failure) {
                    Some(Failure::Panic { message, .. }) if message.contains(text) => {
                        last.clone_from(message);
                        continue;
                    }
                    Some(Failure::Panic { .. }) => format!("{error}\nThat does not hold {text:?}"),
                    _ => error.to_string(),
                },
            };
            return eprintln!("{problem}\n{}", self.advice(seed));
        }
        panic!("{last}");
    }

    fn run_seed<F: Future + 'static>(
        &self,
        seed: u64,
        body: fn() -> F,
        notice: &Notice,
    ) -> Result<F::Output, Box<dyn Error>> {
        let mut sim = Sim::new(seed);
        // As under `#[tokio::test]`.
        sim.allow_task_panics(true);
        let outcome: Rc<Cell<Option<F::Output>>> = Rc::default();
        let slot = outcome.clone();
        sim.client(HOST, async move {
            slot.set(Some(body().await));
            Ok(())
        });
        let host = sim.id(HOST);
        sim.world.lock().paths.make_loopback_two_way(host);
        sim.link_between(HOST, HOST, self.link.unwrap_or_default());
        sim.scheduler.notice = notice.clone();
        replay::with_capture(&mut sim, Sim::run)?;
        if self.link.is_some() && !sim.world.lock().paths.loopback_has_carried() {
            notice.give(
                "the test's link carried nothing. Only the sockets of penstock::net cross it, \
                 and not those of tokio::net or std::net",
            );
        }
        outcome.take().ok_or_else(|| "the test's host was crashed".into())
    }

    fn advice(&self, seed: u64) -> String {
        let name: &str = self.path.split_once("::").map_or(self.path, |(_, name)| name);
        let package: String = self.package.map(|name| format!(" -p {name}")).unwrap_or_default();
        let file: &str = name.rsplit("::").next().unwrap_or(name);
        let (seed_variable, capture_variable) = (replay::SEED, replay::CAPTURE);
        format!(
            "seed {seed} failed; to run it alone and capture its packets:\n    \
             {seed_variable}={seed} {capture_variable}={file}.pcap cargo test{package} \
             --features penstock-sim/capture -- --include-ignored --exact {name}"
        )
    }
}
