//! Why a simulation failed.

use std::error::Error;
use std::fmt;
use std::time::Duration;

/// Why a [`Sim`](crate::Sim) failed. Its methods return this boxed; `downcast_ref` gets it back.
///
/// `Debug` prints what `Display` does, so that a test's failure is readable.
pub struct SimError {
    pub(super) seed: u64,
    pub(super) at: Duration,
    pub(super) failure: Failure,
    pub(super) notes: String,
}

/// The sorts of [`SimError`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum SimErrorKind {
    /// A setting made no sense, or named an unknown host.
    Setting,
    /// A host's future returned an error, which is the [`source`](Error::source).
    Host,
    /// A host's future, or a task that it spawned, panicked.
    Panic,
    /// A client was waiting, and no timer or packet could have woken it.
    Deadlock,
    /// The time limit passed while there was still something to wait for.
    TimeLimit,
}

pub(super) enum Failure {
    Setting(String),
    Host { host: String, error: Box<dyn Error> },
    Panic { host: String, message: String },
    Deadlock { since: Duration, report: String },
    TimeLimit { report: String },
}

impl SimError {
    /// What sort of failure it was.
    pub fn kind(&self) -> SimErrorKind {
        match self.failure {
            Failure::Setting(_) => SimErrorKind::Setting,
            Failure::Host { .. } => SimErrorKind::Host,
            Failure::Panic { .. } => SimErrorKind::Panic,
            Failure::Deadlock { .. } => SimErrorKind::Deadlock,
            Failure::TimeLimit { .. } => SimErrorKind::TimeLimit,
        }
    }

    /// The name of the host that failed or panicked.
    pub fn host(&self) -> Option<&str> {
        match &self.failure {
            Failure::Host { host, .. } | Failure::Panic { host, .. } => Some(host),
            _ => None,
        }
    }
}

impl fmt::Display for SimError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { seed, at, failure, notes } = self;
        match failure {
            Failure::Setting(problem) => f.write_str(problem),
            Failure::Host { host, error } => {
                write!(f, "host {host:?} failed at {at:?} with seed {seed}: {error}")
            }
            Failure::Panic { host, message } => {
                write!(f, "host {host:?} panicked at {at:?} with seed {seed}: {message}")?;
                advice_for(message).map_or(Ok(()), |advice| write!(f, "\n{advice}"))
            }
            Failure::Deadlock { since, report } => write!(
                f,
                "deadlock with seed {seed}: nothing has woken a host since {since:?}, \
                 and no timer is set{report}"
            ),
            Failure::TimeLimit { report } => {
                write!(f, "the time limit of {at:?} passed with seed {seed}{report}")
            }
        }?;
        f.write_str(notes)
    }
}

/// tokio's own words for these do not say what a simulation has to do with it.
fn advice_for(panic: &str) -> Option<&'static str> {
    if panic.starts_with("time is already frozen") || panic.starts_with("time is not frozen") {
        Some(
            "A host's clock is always paused: call tokio::time::pause() and resume() only \
             `if !penstock_sim::in_simulation()`",
        )
    } else if panic.contains("IO is disabled") || panic.contains("no signal driver running") {
        Some("Only the first 16 hosts to be named can use tokio's signals and processes")
    } else {
        None
    }
}

impl fmt::Debug for SimError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl Error for SimError {
    fn source(&self) -> Option<&(dyn Error + 'static)> {
        match &self.failure {
            Failure::Host { error, .. } => Some(&**error),
            _ => None,
        }
    }
}
