//! Notices that a stream's packets take another route than the rest of its path's (RFC 9040 §8.1).

use std::time::Duration;

use crate::Instant;
use crate::time::HOST_DELAY;

/// A stream is on a slower route if so many of its packets in a row were overtaken...
const OVERTAKINGS: u8 = 16;
/// ...over at least this long, or four round trips. So it is with loss.
const PERSISTENCE: Duration = Duration::from_millis(500);
/// Loss is compared over this many of the stream's packets.
const SAMPLE_PACKETS: u32 = 100;
/// A burst of loss can strike one stream alone, but seldom in so many samples running.
const LOSSY_SAMPLES: u8 = 3;

/// Counts of packets whose fate is known. They wrap.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Counts {
    packets: u32,
    lost: u32,
}

impl Counts {
    fn add(&mut self, packets: u64, are_lost: bool) {
        self.packets = self.packets.wrapping_add(packets as u32);
        self.lost = self.lost.wrapping_add(if are_lost { packets as u32 } else { 0 });
    }

    fn without(self, part: Self) -> Self {
        let packets = self.packets.wrapping_sub(part.packets);
        Self { packets, lost: self.lost.wrapping_sub(part.lost) }
    }

    fn loss(self) -> f64 {
        f64::from(self.lost) / f64::from(self.packets.max(1))
    }
}

#[derive(Clone, Debug, Default)]
pub(super) struct Divergence {
    overtaken_since: Instant,
    overtakings: u8,
    lossy_since: Instant,
    lossy_samples: u8,
    own: Counts,
    /// The path's counts when the sample began.
    path_before: Counts,
}

impl Divergence {
    /// A packet is acknowledged after one that left `lead` later. On one route that cannot be long.
    #[inline]
    pub(super) fn on_sample(&mut self, now: Instant, lead: Duration, min_rtt: Duration) {
        if self.lossy_samples == 0 {
            self.lossy_since = now;
        }
        if lead < HOST_DELAY + min_rtt / 4 {
            (self.overtaken_since, self.overtakings) = (now, 0);
        } else {
            self.overtakings = self.overtakings.saturating_add(1);
        }
    }

    /// Adds the packets to the stream's counts, and to the `path`'s.
    #[inline]
    pub(super) fn on_fate(&mut self, packets: u64, are_lost: bool, path: &mut Counts) {
        if self.own.packets >= SAMPLE_PACKETS {
            let others = path.without(self.path_before).without(self.own);
            let is_lossy = others.packets >= SAMPLE_PACKETS / 2
                && self.own.loss() > 0.05 + 4.0 * others.loss();
            self.lossy_samples = if is_lossy { self.lossy_samples.saturating_add(1) } else { 0 };
            self.own = Counts::default();
        }
        if self.own.packets == 0 {
            self.path_before = *path;
        }
        self.own.add(packets, are_lost);
        path.add(packets, are_lost);
    }

    #[inline]
    pub(super) fn is_certain(&self, now: Instant, min_rtt: Duration) -> bool {
        let has_lasted = |since: Instant| now - since >= PERSISTENCE.max(min_rtt * 4);
        (self.lossy_samples >= LOSSY_SAMPLES && has_lasted(self.lossy_since))
            || (self.overtakings >= OVERTAKINGS && has_lasted(self.overtaken_since))
    }
}
