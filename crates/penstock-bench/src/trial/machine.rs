//! The CPU time of the whole machine, with interrupts and kernel threads.
//!
//! Many kernels only sample busy time at each tick, which misses work that follows timers, but
//! measure idle time exactly. So busy time is taken as what is not idle.

use std::time::{Duration, Instant};
use std::{fs, thread};

use anyhow::{Context, Result};

use crate::report::{Measurement, Metric};

/// On a busier machine, the changes in other work would swamp a transport's cost.
pub const MOST_RESTING_PERCENT: f64 = 10.0;
const SHORTEST_REST: Duration = Duration::from_millis(250);
const TICKS_A_SECOND: f64 = 100.0;

pub struct Reading {
    at: Instant,
    cores: usize,
    idle_ticks: u64,
}

impl Reading {
    pub fn now() -> Result<Self> {
        Self::parse(&fs::read_to_string("/proc/stat")?, Instant::now())
    }

    pub fn parse(stat: &str, at: Instant) -> Result<Self> {
        let mut lines = stat.lines().filter(|line| line.starts_with("cpu"));
        let totals: Vec<&str> = lines.next().unwrap_or_default().split_whitespace().collect();
        let (idle, waiting) =
            totals.get(4).zip(totals.get(5)).context("/proc/stat has no idle time")?;
        let idle_ticks: u64 = idle.parse::<u64>()? + waiting.parse::<u64>()?;
        Ok(Self { at, cores: lines.count(), idle_ticks })
    }

    /// As a percentage of one core.
    pub fn load_since(&self, before: &Self) -> f64 {
        let idle: f64 = self.idle_ticks.saturating_sub(before.idle_ticks) as f64 / TICKS_A_SECOND;
        (self.cores as f64 - idle / (self.at - before.at).as_secs_f64()).max(0.0) * 100.0
    }
}

/// How long the machine is watched before a trial, and again after it.
pub fn rest_time(window: Duration) -> Duration {
    (window / 5).max(SHORTEST_REST)
}

pub fn load_at_rest(window: Duration) -> Result<f64> {
    let before: Reading = Reading::now()?;
    thread::sleep(rest_time(window));
    Ok(Reading::now()?.load_since(&before))
}

/// Other work adds the same to every transport's cost and would pull a ratio towards 1. So it is
/// subtracted, and a busy machine gives no cost at all.
pub fn add_cost(figures: &mut Measurement, load: f64, resting: f64) {
    figures.set(Metric::MachineCpuPercent, load);
    figures.set(Metric::RestingCpuPercent, resting);
    if resting > MOST_RESTING_PERCENT || load <= resting {
        return;
    }
    figures.set(Metric::MachineCores, (load - resting) / 100.0);
    if let Some(&megabits) = figures.metrics.get(&Metric::GoodputMbitS) {
        figures.set(Metric::MachineCpuSPerGb, (load - resting) / 100.0 / (megabits / 8000.0));
    }
}
