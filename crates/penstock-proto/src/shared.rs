//! What the connections of one endpoint have in common.

use std::net::IpAddr;
use std::time::Duration;

use penstock_wire::Incarnation;
use rand_chacha::ChaCha8Rng;
use rand_chacha::rand_core::{Rng, SeedableRng};

use crate::buffer::Memory;
use crate::path::{Notifier, SharedPaths};
use crate::{EndpointStats, Instant, Settings, Totals};

/// Receivers that took in bulk data within one or two of these count as busy.
const BUSY_EPOCH: Duration = Duration::from_millis(100);
const OVERCOMMIT: u64 = 16;

#[derive(Debug)]
#[cfg_attr(test, derive(Clone))]
pub(crate) struct Shared {
    pub(crate) settings: Settings,
    pub(crate) memory: Memory,
    pub(crate) stats: EndpointStats,
    /// Since they were last taken.
    pub(crate) totals: Totals,
    /// The last byte of every incarnation, if packets may have to be routed by it.
    pub(crate) tag: Option<u8>,
    pub(crate) socket_load: SocketLoad,
    /// The shortest smoothed round trip of the streams that have been heard from since it was taken.
    pub(crate) shortest_rtt: Duration,
    pub(crate) paths: SharedPaths,
    pub(crate) notifier: Notifier,
    /// The socket's address, if it has only one.
    pub(crate) local_ip: Option<IpAddr>,
    random: ChaCha8Rng,
}

impl Shared {
    pub(crate) fn new(settings: Settings, seed: [u8; 32]) -> Self {
        Self {
            memory: Memory::new(settings.memory_budget),
            stats: EndpointStats::default(),
            totals: Totals::default(),
            tag: None,
            socket_load: SocketLoad::default(),
            shortest_rtt: Duration::MAX,
            paths: SharedPaths::default(),
            notifier: Notifier::default(),
            local_ip: None,
            random: ChaCha8Rng::from_seed(seed),
            settings,
        }
    }

    pub(crate) fn random(&mut self) -> u64 {
        self.random.next_u64()
    }

    pub(crate) fn random_u128(&mut self) -> u128 {
        u128::from(self.random()) << 64 | u128::from(self.random())
    }
}

/// The incarnation that `bits` give, which must be unpredictable.
pub(crate) fn incarnation(bits: u64, tag: Option<u8>) -> Incarnation {
    Incarnation(tag.map_or(bits, |tag| bits & !0xff | u64::from(tag)).max(1))
}

/// The socket's receive buffer, and how many connections are filling it.
#[derive(Clone, Debug, Default)]
pub(crate) struct SocketLoad {
    pub(crate) capacity: Option<u64>,
    /// The bytes that have lately been found waiting in it.
    backlog: u64,
    epoch_start: Instant,
    busy_now: u64,
    busy_before: u64,
}

impl SocketLoad {
    /// Counts a busy receiver once an epoch. `counted_at` is that receiver's note of the last time.
    pub(crate) fn count_busy(&mut self, now: Instant, counted_at: &mut Option<Instant>) {
        let age = now - self.epoch_start;
        if age >= BUSY_EPOCH {
            self.busy_before = if age < BUSY_EPOCH * 2 { self.busy_now } else { 0 };
            self.busy_now = 0;
            self.epoch_start = now;
        }
        if counted_at.replace(self.epoch_start) != Some(self.epoch_start) {
            self.busy_now += 1;
        }
    }

    /// It rises at once and falls slowly, so that streams which take turns meet the same value.
    pub(crate) fn on_backlog(&mut self, bytes: u64) {
        self.backlog = bytes.max(self.backlog - self.backlog / 16);
    }

    /// What one stream may have waiting in the socket. Streams seldom use their windows all at
    /// once, so more is promised than there is, for as long as the socket stays empty.
    pub(crate) fn share(&self) -> u64 {
        self.capacity.map_or(u64::MAX, |capacity| {
            let promised = capacity.saturating_sub(self.backlog) * OVERCOMMIT;
            (promised.max(capacity) / self.busy()).min(capacity)
        })
    }

    pub(crate) fn is_crowded(&self) -> bool {
        self.busy() >= OVERCOMMIT
    }

    pub(crate) fn busy(&self) -> u64 {
        self.busy_now.max(self.busy_before).max(1)
    }
}
