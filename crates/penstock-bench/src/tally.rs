//! What a workload shares with the thread that watches it.

use std::sync::atomic::{AtomicU8, AtomicU64, Ordering::Relaxed};
use std::sync::{Condvar, Mutex};
use std::time::{Duration, Instant};

use hdrhistogram::Histogram;
use tokio::sync::SetOnce;

const PERCENTILES: [f64; 20] = [
    0.0, 10.0, 25.0, 50.0, 60.0, 70.0, 80.0, 85.0, 90.0, 92.5, 95.0, 96.5, 98.0, 99.0, 99.5, 99.8,
    99.9, 99.95, 99.99, 100.0,
];

#[derive(Debug, Clone, Copy)]
pub enum Phase {
    WarmingUp,
    Measuring,
    Over,
}

pub struct Tally {
    counts: Vec<AtomicU64>,
    latency_nanos: Mutex<Histogram<u64>>,
    phase: AtomicU8,
    started: SetOnce<()>,
    measuring: SetOnce<()>,
    over: SetOnce<()>,
    finished: (Mutex<bool>, Condvar),
}

/// An exchange under way.
pub struct Exchange {
    began: Instant,
    is_measured: bool,
}

impl Tally {
    pub fn new(flows: usize) -> Self {
        Self {
            counts: (0..flows).map(|_| AtomicU64::new(0)).collect(),
            latency_nanos: Mutex::new(Histogram::new(3).expect("3 digits is a valid precision")),
            phase: AtomicU8::new(Phase::WarmingUp as u8),
            started: SetOnce::new(),
            measuring: SetOnce::new(),
            over: SetOnce::new(),
            finished: Default::default(),
        }
    }

    pub fn add(&self, flow: usize, amount: usize) {
        self.counts[flow].fetch_add(amount as u64, Relaxed);
    }

    /// Begins an exchange that is timed from `began`, or gives `None` once the window is over.
    pub fn begin(&self, began: Instant) -> Option<Exchange> {
        let phase = self.phase.load(Relaxed);
        let is_measured = phase == Phase::Measuring as u8;
        (phase != Phase::Over as u8).then_some(Exchange { began, is_measured })
    }

    /// Times an exchange, and counts it as work of `flow`. An exchange beside a transfer has no
    /// flow, since the counts are then bytes.
    pub fn complete(&self, exchange: Exchange, flow: Option<usize>) {
        let nanos = exchange.began.elapsed().as_nanos() as u64;
        if let Some(flow) = flow {
            self.add(flow, 1);
        }
        if exchange.is_measured {
            self.latency_nanos.lock().unwrap().record(nanos).expect("the histogram grows");
        }
    }

    pub async fn started(&self) {
        self.started.wait().await;
    }

    pub async fn measuring(&self) {
        self.measuring.wait().await;
    }

    pub async fn over(&self) {
        self.over.wait().await;
    }

    pub fn start(&self) {
        self.started.set(()).ok();
    }

    pub fn enter(&self, phase: Phase) {
        self.phase.store(phase as u8, Relaxed);
        match phase {
            Phase::WarmingUp => {}
            Phase::Measuring => drop(self.measuring.set(())),
            Phase::Over => drop(self.over.set(())),
        }
    }

    pub fn finish(&self) {
        *self.finished.0.lock().unwrap() = true;
        self.finished.1.notify_all();
    }

    pub fn wait_finished(&self, timeout: Duration) -> bool {
        let (finished, changed) = &self.finished;
        *changed.wait_timeout_while(finished.lock().unwrap(), timeout, |done| !*done).unwrap().0
    }

    pub fn counts(&self) -> Vec<u64> {
        self.counts.iter().map(|count| count.load(Relaxed)).collect()
    }

    pub fn samples(&self) -> u64 {
        self.latency_nanos.lock().unwrap().len()
    }

    pub fn mean_latency_micros(&self) -> f64 {
        self.latency_nanos.lock().unwrap().mean() / 1e3
    }

    pub fn latency_percentiles(&self) -> Vec<(f64, f64)> {
        let histogram = self.latency_nanos.lock().unwrap();
        if histogram.is_empty() {
            return Vec::new();
        }
        PERCENTILES.map(|at| (at, histogram.value_at_percentile(at) as f64 / 1e3)).to_vec()
    }
}
