//! What a scenario and a group consist of.

use std::time::Duration;

use super::target::Target;
use crate::job::Transport;
use crate::report::SizePoint;
use crate::trial::Experiment;

pub struct Group {
    pub name: &'static str,
    pub scenarios: Vec<Scenario>,
    pub targets: Vec<Target>,
}

pub struct Scenario {
    pub name: &'static str,
    pub description: String,
    pub transports: Vec<Transport>,
    pub window: Duration,
    /// The window under `--quick`; `None` leaves the scenario out unless it is named.
    pub quick_window: Option<Duration>,
    /// Its place in the plot of goodput against loss.
    pub loss_percent: Option<f64>,
    pub size_point: Option<SizePoint>,
    /// A user has described it, so it has no targets that need every percentile, and gets a verdict.
    pub is_custom: bool,
    pub experiment: Box<dyn Experiment>,
}

impl Scenario {
    pub fn new(
        name: &'static str,
        description: impl Into<String>,
        experiment: impl Experiment + 'static,
    ) -> Self {
        Self {
            name,
            description: description.into(),
            transports: vec![Transport::Penstock],
            window: Duration::from_secs(3),
            quick_window: None,
            loss_percent: None,
            size_point: None,
            is_custom: false,
            experiment: Box::new(experiment),
        }
    }

    pub fn over(self, transports: &[Transport]) -> Self {
        Self { transports: transports.to_vec(), ..self }
    }

    pub fn seconds(self, seconds: u64) -> Self {
        Self { window: Duration::from_secs(seconds), ..self }
    }

    pub fn quick(self, seconds: f64) -> Self {
        Self { quick_window: Some(Duration::from_secs_f64(seconds)), ..self }
    }
}
