//! How late a packet may be before it counts as lost (RFC 9002 §6.1; RFC 8985 §6.2).

use std::time::Duration;

use crate::signals::RttEstimator;
use crate::time::GRANULARITY;

const FIRST_PACKET_THRESHOLD: u64 = 3;
/// After this many losses in a row with no reordering between them, the allowance is halved.
const PATIENCE: u32 = 16;

#[derive(Clone, Debug, Default)]
pub(crate) struct ReorderAllowance {
    packets: u64,
    time: Duration,
    losses_since_reordering: u32,
}

impl ReorderAllowance {
    /// A packet is lost once one this many numbers later is acknowledged.
    pub(crate) fn packets(&self) -> u64 {
        self.packets.max(FIRST_PACKET_THRESHOLD)
    }

    /// A packet is lost once it is this old and any later one is acknowledged.
    pub(crate) fn age(&self, rtt: &RttEstimator) -> Duration {
        let expected = rtt.smoothed().max(rtt.latest());
        expected + self.time.max(expected / 8).max(GRANULARITY)
    }

    /// A packet was acknowledged `overtaken_by` numbers behind, `age` after it left.
    pub(crate) fn on_reordering(&mut self, overtaken_by: u64, age: Duration, rtt: &RttEstimator) {
        let lateness = age.saturating_sub(rtt.smoothed().min(rtt.latest()));
        let limit = (rtt.smoothed() * 2).max(Duration::from_millis(50));
        self.packets = self.packets.max(overtaken_by * 2 + 1);
        self.time = self.time.max((lateness + lateness / 4).min(limit));
        self.losses_since_reordering = 0;
    }

    pub(crate) fn on_loss_episode(&mut self) {
        self.losses_since_reordering += 1;
        if self.losses_since_reordering == PATIENCE {
            *self =
                Self { packets: self.packets / 2, time: self.time / 2, losses_since_reordering: 0 };
        }
    }
}
