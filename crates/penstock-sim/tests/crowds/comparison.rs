//! Sets one configuration beside CUBIC, case by case.

use std::ops::Range;

use penstock_proto::Config;
use penstock_proto::congestion::Congestion;

use crate::case::{Case, Outcome};

pub fn cubic() -> Config {
    Config::new().congestion(Congestion::Cubic).repair(false).thin_stream_repeats(false)
}

/// One case's figures, each over CUBIC's.
#[derive(Clone, Copy, Debug)]
pub struct Ratios {
    pub seed: u64,
    pub median: f64,
    pub p99: f64,
    /// `None` where loss is random, so that repair has a reason.
    pub wire_bytes: Option<f64>,
}

impl Ratios {
    pub fn new(seed: u64, case: &Case, ours: Outcome, cubic: Outcome) -> Self {
        let wire_bytes = ours.wire_bytes as f64 / cubic.wire_bytes as f64;
        Self {
            seed,
            median: ours.median.div_duration_f64(cubic.median),
            p99: ours.p99.div_duration_f64(cubic.p99),
            wire_bytes: (!case.has_random_loss).then_some(wire_bytes),
        }
    }

    pub fn is_worse(&self) -> bool {
        self.median > 1.25 || self.p99 > 1.5 || self.wire_bytes > Some(1.5)
    }

    pub fn is_better(&self) -> bool {
        !self.is_worse() && self.median.min(self.p99) < 0.8
    }

    pub fn highest(&self) -> f64 {
        self.median.max(self.p99).max(self.wire_bytes.unwrap_or(0.0))
    }
}

/// CUBIC always has the luck of 0.
pub fn compare(seeds: Range<u64>, config: &Config, luck: u64) -> Vec<Ratios> {
    let ratios = seeds.map(|seed| {
        let case = Case::draw(seed);
        Ratios::new(seed, &case, case.run(config, luck), case.run(&cubic(), 0))
    });
    ratios.collect()
}
