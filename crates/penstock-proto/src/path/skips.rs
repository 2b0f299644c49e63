//! Leaves out packet numbers at random, to catch a peer that acknowledges what it has not received
//! (RFC 9000 §21.4).

/// The fewest full packets between two skips.
const LEAST_GAP: u64 = 48;

#[derive(Clone, Debug)]
pub(super) struct Skips {
    packets_left: u64,
}

impl Skips {
    pub(super) fn new(random: u64) -> Self {
        Self { packets_left: LEAST_GAP + random % LEAST_GAP }
    }

    /// Counts `packets` full packets, and says whether to skip the next number. Skips come two to
    /// four flights apart, so each has been answered before the next, and they cost a fast stream little.
    #[inline]
    pub(super) fn on_sent(
        &mut self,
        packets: u64,
        in_flight: u64,
        random: impl FnOnce() -> u64,
    ) -> bool {
        self.packets_left = self.packets_left.saturating_sub(packets);
        let is_due = self.packets_left == 0;
        if is_due {
            let gap = LEAST_GAP.max(2 * in_flight);
            self.packets_left = gap + random() % gap;
        }
        is_due
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn gaps_are_random_and_follow_the_flight() {
        let mut skips = Skips::new(101);
        let mut gap =
            |in_flight: u64| (1..).find(|_| skips.on_sent(1, in_flight, || 1007)).unwrap();
        assert_eq!([gap(0), gap(100), gap(0)], [53, 95, 207]);
    }
}
