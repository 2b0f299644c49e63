//! Keeps a runtime awake across the gaps in very fast bulk data.
//!
//! Waking a sleeping receiver costs both cores more than a short gap does. The port's task only
//! yields meanwhile, so other tasks lose nothing.

use std::time::Duration;

use penstock_proto::Instant;

/// Full batches come this close together at about 20 Gbit/s.
const LENGTH: Duration = Duration::from_micros(30);
const LONGEST_REST: u16 = 255;

#[derive(Default)]
pub(super) struct Vigil {
    until: Option<Instant>,
    /// Gaps to sleep through after the next vigil that is in vain. They all are if the sender is
    /// slower, or needs this very core.
    rest: u16,
    gaps_to_skip: u16,
}

impl Vigil {
    pub(super) fn is_kept(&self) -> bool {
        self.until.is_some()
    }

    /// Bulk data has come.
    pub(super) fn on_data(&mut self, now: Instant) {
        if self.until.take().is_some_and(|until| now <= until) {
            self.rest /= 2;
        }
    }

    /// The socket has run dry after bulk data.
    pub(super) fn on_gap(&mut self, now: Instant) {
        match self.gaps_to_skip.checked_sub(1) {
            Some(left) => self.gaps_to_skip = left,
            None => self.until = Some(now + LENGTH),
        }
    }

    pub(super) fn end_if_in_vain(&mut self, now: Instant) {
        if self.until.take_if(|until| *until <= now).is_some() {
            self.gaps_to_skip = self.rest;
            self.rest = (self.rest * 2 + 1).min(LONGEST_REST);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The vigils kept over gaps of these lengths, in microseconds.
    fn vigils(gaps: impl IntoIterator<Item = u64>) -> usize {
        let (mut vigil, mut now) = (Vigil::default(), Instant::ZERO);
        let is_kept = |gap: &u64| {
            vigil.on_gap(now);
            let is_kept = vigil.is_kept();
            now = now + Duration::from_micros(*gap);
            vigil.end_if_in_vain(now);
            vigil.on_data(now);
            is_kept
        };
        gaps.into_iter().filter(is_kept).count()
    }

    #[test]
    fn short_gaps_are_all_waited_out() {
        assert_eq!(vigils([10; 1000]), 1000);
    }

    #[test]
    fn long_gaps_are_nearly_all_slept_through() {
        assert!(vigils([100; 10_000]) < 50);
    }

    #[test]
    fn a_sender_that_speeds_up_is_noticed() {
        assert!(vigils([[100; 1000], [10; 1000]].concat()) > 700);
    }
}
