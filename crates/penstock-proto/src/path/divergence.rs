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

#[cfg(test)]
mod tests {
    use super::*;

    fn at(millis: u64) -> Instant {
        Instant::ZERO + Duration::from_millis(millis)
    }

    const MS: Duration = Duration::from_millis(1);

    #[test]
    fn a_slower_route_takes_many_overtakings_over_a_long_time() {
        let is_certain = |count: u64, lead: u32, (until, rtt): (u64, u32)| {
            let mut divergence = Divergence::default();
            divergence.on_sample(at(1000), Duration::ZERO, rtt * MS);
            (0..count).for_each(|_| divergence.on_sample(at(1001), lead * MS, rtt * MS));
            divergence.is_certain(at(until), rtt * MS)
        };
        assert!(is_certain(16, 14, (1500, 40)) && is_certain(16, 54, (1800, 200)));
        assert!(!is_certain(15, 14, (1500, 40)) && !is_certain(16, 13, (1500, 40)));
        assert!(!is_certain(16, 14, (1499, 40)) && !is_certain(16, 54, (1799, 200)));
    }

    #[test]
    fn a_lossier_route_takes_three_samples_beside_enough_other_packets() {
        let is_certain = |own_losses: &[u64], (others, others_lost): (u64, u64), until: u64| {
            let (mut divergence, mut path) = (Divergence::default(), Counts::default());
            divergence.on_sample(at(1000), Duration::ZERO, MS);
            for &lost in own_losses {
                divergence.on_fate(100 - lost, false, &mut path);
                divergence.on_fate(lost, true, &mut path);
                path.add(others - others_lost, false);
                path.add(others_lost, true);
            }
            divergence.on_fate(1, false, &mut path);
            divergence.on_sample(at(1400), Duration::ZERO, MS);
            divergence.is_certain(at(until), MS)
        };
        assert!(is_certain(&[6; 3], (50, 0), 1500) && is_certain(&[14; 3], (100, 2), 1500));
        assert!(!is_certain(&[5; 3], (50, 0), 1500) && !is_certain(&[12; 3], (100, 2), 1500));
        assert!(!is_certain(&[6; 3], (49, 0), 1500) && !is_certain(&[6; 3], (50, 0), 1499));
        assert!(!is_certain(&[6, 6, 1, 6], (50, 0), 1500));
    }
}
