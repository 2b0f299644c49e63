//! The results of a run. These types are the JSON format.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::time::SystemTime;

use anyhow::Result;
use serde::Serialize;

use super::metric::Metric;
use crate::job::Transport;
use crate::path::check::Reading;

/// Raised when a field is removed or changes its meaning.
pub const FORMAT_VERSION: u32 = 1;
pub const MEMORY_NOTE: &str = "Kernel TCP's memory is not counted: the memory figures are those of \
    the two processes, which hold Penstock's buffers but not the kernel's.";

#[derive(Debug, Serialize)]
pub struct Report {
    format: &'static str,
    version: u32,
    penstock_version: &'static str,
    started_unix_s: u64,
    /// False if the run was interrupted.
    pub complete: bool,
    machine: Machine,
    pub rounds: u32,
    seed: u64,
    pub warnings: Vec<String>,
    /// How to read the figures of any run.
    pub(super) notes: Vec<&'static str>,
    /// Of a `custom` run.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub verdict: Option<String>,
    pub emulator_check: Vec<Reading>,
    pub scenarios: Vec<ScenarioReport>,
    pub targets: Vec<Judgement>,
}

#[derive(Debug, Serialize)]
struct Machine {
    kernel: String,
    cpu: String,
    cores: usize,
    /// The system settings that bound the transports' buffers.
    sysctls: BTreeMap<&'static str, String>,
}

#[derive(Debug, Default, Serialize)]
pub struct ScenarioReport {
    pub name: &'static str,
    pub group: &'static str,
    pub description: String,
    pub seconds: f64,
    pub standard_seconds: f64,
    pub loss_percent: Option<f64>,
    #[serde(skip)]
    pub size_point: Option<SizePoint>,
    /// The reason, if it was not run.
    pub skipped: Option<String>,
    pub rows: Vec<Row>,
}

/// A scenario's place in a plot of time against size.
#[derive(Debug, Clone, Copy)]
pub struct SizePoint {
    /// Scenarios with the same caption share a plot.
    pub caption: &'static str,
    pub bytes: usize,
}

#[derive(Debug, Serialize)]
pub struct Row {
    pub transport: Transport,
    pub summary: BTreeMap<Metric, Spread>,
    pub(super) rounds: Vec<Round>,
}

#[derive(Debug, Clone, Copy, Serialize)]
pub struct Spread {
    pub median: f64,
    pub min: f64,
    pub max: f64,
}

#[derive(Debug, Serialize)]
#[serde(tag = "outcome", rename_all = "snake_case")]
pub(super) enum Round {
    Measured(Measurement),
    Failed { reason: String },
}

#[derive(Debug, Default, Serialize)]
pub struct Measurement {
    pub metrics: BTreeMap<Metric, f64>,
    /// Seconds, and Mbit/s in the step that ended then.
    pub rate_over_time: Vec<(f64, f64)>,
    /// Percentile, and microseconds.
    pub latency: Vec<(f64, f64)>,
}

#[derive(Debug, Serialize)]
pub struct Judgement {
    pub description: String,
    pub measured: Option<f64>,
    pub at_least: Option<f64>,
    pub at_most: Option<f64>,
    pub verdict: Verdict,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Verdict {
    Met,
    Missed,
    /// A round of Penstock's failed.
    Failed,
    /// A figure that it needs was not run, or every round of the other transport failed.
    NotMeasured,
}

impl Report {
    pub fn new(rounds: u32, seed: u64, scenarios: Vec<ScenarioReport>) -> Self {
        Self {
            format: "penstock-bench",
            version: FORMAT_VERSION,
            penstock_version: env!("CARGO_PKG_VERSION"),
            started_unix_s: SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs(),
            complete: false,
            machine: Machine::this_one(),
            rounds,
            seed,
            warnings: Vec::new(),
            notes: vec![MEMORY_NOTE],
            verdict: None,
            emulator_check: Vec::new(),
            scenarios,
            targets: Vec::new(),
        }
    }

    pub(super) fn heading(&self) -> String {
        let Machine { kernel, cpu, cores, .. } = &self.machine;
        let (version, rounds) = (self.penstock_version, self.rounds);
        let system: String = if crate::os::IS_LINUX {
            format!("Linux {kernel}")
        } else {
            std::env::consts::OS.to_owned()
        };
        format!("Penstock {version} on {system}, {cores} cores of {cpu}. Rounds: {rounds}.")
    }
}

impl Machine {
    fn this_one() -> Self {
        let sysctl = |name: &str| {
            let value = fs::read_to_string(format!("/proc/sys/{}", name.replace('.', "/")));
            value.unwrap_or_default().split_whitespace().collect::<Vec<_>>().join(" ")
        };
        let cpuinfo = fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
        let cpu = cpuinfo.lines().find_map(|line| line.strip_prefix("model name")?.split_once(':'));
        let limits =
            ["net.ipv4.tcp_rmem", "net.ipv4.tcp_wmem", "net.core.rmem_max", "net.core.wmem_max"];
        Self {
            kernel: sysctl("kernel.osrelease"),
            cpu: cpu.map_or(std::env::consts::ARCH, |(_, name)| name.trim()).to_owned(),
            cores: std::thread::available_parallelism().map_or(1, usize::from),
            sysctls: limits.map(|name| (name, sysctl(name))).into(),
        }
    }
}

impl ScenarioReport {
    pub fn row(&self, transport: Transport) -> Option<&Row> {
        self.rows.iter().find(|row| row.transport == transport)
    }

    /// The metrics that any row has, the main one first.
    pub(super) fn metrics(&self) -> BTreeSet<Metric> {
        self.rows.iter().flat_map(|row| row.summary.keys().copied()).collect()
    }
}

impl Row {
    pub fn new(transport: Transport) -> Self {
        Self { transport, summary: BTreeMap::new(), rounds: Vec::new() }
    }

    pub fn record(&mut self, outcome: Result<Measurement>) {
        self.rounds.push(match outcome {
            Ok(measurement) => Round::Measured(measurement),
            Err(error) => Round::Failed { reason: printable(&format!("{error:#}")) },
        });
        let mut values = BTreeMap::<Metric, Vec<f64>>::new();
        for (&metric, &value) in self.measurements().flat_map(|round| &round.metrics) {
            values.entry(metric).or_default().push(value);
        }
        self.summary = values.into_iter().map(|(metric, all)| (metric, Spread::of(all))).collect();
    }

    /// The number of each failed round, from 1, and the reason.
    pub fn failures(&self) -> impl Iterator<Item = (usize, &str)> {
        self.rounds.iter().zip(1..).filter_map(|(round, number)| match round {
            Round::Failed { reason } => Some((number, reason.as_str())),
            Round::Measured(_) => None,
        })
    }

    pub(super) fn measurements(&self) -> impl Iterator<Item = &Measurement> {
        self.rounds.iter().filter_map(|round| match round {
            Round::Measured(measurement) => Some(measurement),
            Round::Failed { .. } => None,
        })
    }

    /// The round that is nearest to the median in `metric`.
    pub(super) fn typical_round(&self, metric: Metric) -> Option<&Measurement> {
        let median = self.summary.get(&metric)?.median;
        let distance = |round: &Measurement| {
            round.metrics.get(&metric).map_or(f64::INFINITY, |value| (value - median).abs())
        };
        self.measurements().min_by(|left, right| distance(left).total_cmp(&distance(right)))
    }
}

impl Spread {
    fn of(mut values: Vec<f64>) -> Self {
        values.sort_by(f64::total_cmp);
        let last = values.len() - 1;
        let median = values[last / 2].midpoint(values[last.div_ceil(2)]);
        Self { median, min: values[0], max: values[last] }
    }
}

impl Measurement {
    /// A percentile needs at least one sample beyond it. The median and the extremes always stay.
    pub fn without_unsupported_percentiles(mut self) -> Self {
        let samples: f64 = self.metrics.get(&Metric::Samples).copied().unwrap_or(0.0);
        let is_supported =
            |at: f64| [0.0, 50.0, 100.0].contains(&at) || samples * at.min(100.0 - at) >= 99.99;
        self.latency.retain(|&(at, _)| is_supported(at));
        for (metric, at) in [(Metric::P95Us, 95.0), (Metric::P99Us, 99.0)] {
            self.metrics.retain(|&other, _| other != metric || is_supported(at));
        }
        self
    }

    /// Records a figure, unless it came from a division by nothing.
    pub fn set(&mut self, metric: Metric, value: f64) {
        if value.is_finite() {
            self.metrics.insert(metric, value);
        }
    }
}

/// Text from a peer, without the characters that would drive a terminal.
pub fn printable(text: &str) -> String {
    const LONGEST: usize = 1000;
    text.chars().take(LONGEST).map(|it| if it.is_control() { ' ' } else { it }).collect()
}
