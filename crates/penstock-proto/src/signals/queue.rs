//! Tells the queue at the bottleneck from the path's own delay and jitter.

use std::time::Duration;

use super::round::Round;
use crate::time::{GRANULARITY, HOST_DELAY};

/// The jitter is a mean over about this many round trips.
const JITTER_ROUNDS: f64 = 8.0;
/// One round trip can show at most twice the jitter and this, so that a host's pause does not pass for it.
const JITTER_STEP: Duration = Duration::from_millis(4);

#[derive(Clone, Debug, Default)]
pub(crate) struct Queue {
    /// The round trip with no queue.
    base: Duration,
    /// The quickest sample of the last round trip, and the latest one.
    level: Duration,
    latest: Duration,
    jitter: Duration,
    rounds: f64,
}

impl Queue {
    pub(super) fn new(base: Duration) -> Self {
        Self { base, ..Self::default() }
    }

    #[inline]
    pub(super) fn on_sample(&mut self, forward: Duration) {
        self.latest = forward;
        self.level = self.level.min(forward);
        self.base = self.base.min(forward);
    }

    pub(super) fn on_round(&mut self, round: &Round) {
        let Some(quickest) = round.quickest else { return };
        self.level = quickest.forward;
        let fall: Duration = round.typical_fall().min(self.jitter * 2 + JITTER_STEP);
        self.rounds = (self.rounds + 1.0).min(JITTER_ROUNDS);
        self.jitter = self.jitter.mul_f64(1.0 - 1.0 / self.rounds) + fall.div_f64(self.rounds);
    }

    pub(super) fn set_base(&mut self, base: Duration) {
        self.base = base;
    }

    pub(crate) fn base(&self) -> Duration {
        self.base
    }

    pub(crate) fn level(&self) -> Duration {
        self.level
    }

    pub(crate) fn latest_rtt(&self) -> Duration {
        self.latest
    }

    pub(crate) fn jitter(&self) -> Duration {
        self.jitter
    }

    /// The longest round trip that shows no queue.
    pub(crate) fn empty_rtt(&self) -> Duration {
        self.base.saturating_add(self.jitter)
    }

    /// The part of `rtt` that neither the path's delay nor its jitter explains.
    pub(crate) fn within(&self, rtt: Duration) -> Duration {
        rtt.saturating_sub(self.empty_rtt())
    }

    /// The time that every packet of the last round trip, and since, has waited.
    pub(crate) fn standing(&self) -> Duration {
        self.within(self.level)
    }

    /// The time that the latest packet waited.
    pub(crate) fn latest(&self) -> Duration {
        self.within(self.latest)
    }

    /// A shorter queue cannot be told from none.
    pub(crate) fn resolution(&self) -> Duration {
        (self.base / 32).max(GRANULARITY / 2)
    }

    /// Whether the latest packet met no queue.
    pub(crate) fn is_clear(&self) -> bool {
        self.latest() <= self.resolution()
    }

    /// Whether some packet of the last round trip met none.
    pub(crate) fn is_empty(&self) -> bool {
        self.standing() <= self.resolution()
    }

    /// Whether a loss now is likely to be the queue's doing.
    pub(crate) fn is_long(&self) -> bool {
        self.standing() > (self.base / 4).max(HOST_DELAY)
    }
}
