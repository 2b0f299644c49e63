//! What loss allows: a limit that is cut and regrown much as CUBIC's window is.

use std::time::Duration;

use crate::congestion::cubic::BETA;

/// The gentlest cut, for a queue so shallow that CUBIC's would idle the link.
const MOST_KEPT: f64 = 0.85;
/// Packets of growth in a round trip: Reno's at most, and half of that in a small window, where Reno's
/// would overflow a crowd's queue at once.
const LINEAR_GROWTH: (f64, f64) = (0.5, 1.0);
const LINEAR_PER_ROOT: f64 = 0.15;
const LEAST_GROWTH: f64 = 0.3;
/// Packets a second, over the root of the window. That is about CUBIC's mean between two losses.
const TIMED_PER_ROOT: f64 = 3.2;
/// No round trip, however long, adds more than this part.
const MOST_TIMED_PART: f64 = 0.3;
/// Above the height that overflowed, the excess grows by this part each second...
const SEARCH_PER_SECOND: f64 = 1.5;
/// ...or by this part each round trip, while there is no queue.
const CLEAR_SEARCH: f64 = 0.5;
/// A shallow queue overflows this little above the pipe.
const OVERFLOW_MARGIN: f64 = 1.1;

/// Sizes are in bytes.
#[derive(Clone, Copy, Debug)]
pub(super) struct Ceiling {
    height: f64,
    /// The height at which the queue last overflowed.
    overflowed_at: f64,
    /// A gentler cut is made good more slowly, so that it wins no larger share (H-TCP).
    pace: f64,
}

impl Ceiling {
    pub(super) fn at(height: f64) -> Self {
        Self { height, overflowed_at: height, pace: 1.0 }
    }

    /// The queue overflowed at `window`. It takes a cut to the part `kept` to empty it.
    pub(super) fn cut_from(window: f64, kept: f64, least: f64) -> Self {
        let kept: f64 = kept.clamp(BETA, MOST_KEPT);
        let pace: f64 = (1.0 - kept) / (1.0 - BETA);
        Self { height: (window * kept).max(least), overflowed_at: window, pace }
    }

    /// The overflow is out of date.
    pub(super) fn reopen(&mut self, least: f64) {
        (self.height, self.overflowed_at) = (self.height.max(least), 0.0);
    }

    /// The overflow may have been chance.
    pub(super) fn doubt(&mut self) {
        self.overflowed_at = self.overflowed_at.min(self.height);
    }

    pub(super) fn height(&self) -> f64 {
        self.height
    }

    /// No more than `capacity` passed in a round trip.
    pub(super) fn lower_to(&mut self, capacity: f64) {
        self.overflowed_at = self.overflowed_at.min(capacity * OVERFLOW_MARGIN);
        self.height = self.height.min(capacity);
    }

    /// Grows by the part of a round trip's growth that the `acknowledged` bytes stand for.
    pub(super) fn grow(
        &mut self,
        acknowledged: f64,
        packet_size: f64,
        rtt: Duration,
        is_queue_clear: bool,
    ) {
        let (packets, seconds) = (self.height / packet_size, rtt.as_secs_f64());
        let linear: f64 =
            (LINEAR_PER_ROOT * packets.sqrt()).clamp(LINEAR_GROWTH.0, LINEAR_GROWTH.1);
        let timed: f64 = (TIMED_PER_ROOT * packets.sqrt() * seconds).min(packets * MOST_TIMED_PART);
        let excess: f64 = (packets - self.overflowed_at / packet_size - 1.0).max(0.0);
        let search: f64 = (SEARCH_PER_SECOND * seconds)
            .clamp(if is_queue_clear { CLEAR_SEARCH } else { 0.0 }, 1.0);
        let growth: f64 = (linear.max(timed) * self.pace).max(LEAST_GROWTH) + excess * search;
        self.height += growth * packet_size * (acknowledged / self.height).min(1.0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const PACKET: f64 = 1000.0;

    /// The packets that a whole round trip adds.
    fn growth(mut ceiling: Ceiling, rtt_ms: u64, is_queue_clear: bool) -> f64 {
        let before: f64 = ceiling.height();
        ceiling.grow(before, PACKET, Duration::from_millis(rtt_ms), is_queue_clear);
        ((ceiling.height() - before) / PACKET * 100.0).round() / 100.0
    }

    fn at(packets: f64) -> Ceiling {
        Ceiling::at(packets * PACKET)
    }

    #[test]
    fn a_cut_is_as_deep_as_the_queue_within_bounds() {
        let heights = [0.1, 0.8, 1.0].map(|kept| Ceiling::cut_from(1000.0, kept, 0.0).height());
        assert_eq!(heights, [700.0, 800.0, 850.0]);
        assert_eq!(Ceiling::cut_from(1000.0, 0.7, 900.0).height(), 900.0);
    }

    #[test]
    fn it_grows_by_the_round_trip_or_by_the_clock_whichever_is_more() {
        assert_eq!([4.0, 25.0, 100.0].map(|size| growth(at(size), 1, false)), [0.5, 0.75, 1.0]);
        assert_eq!([100, 2000].map(|rtt| growth(at(100.0), rtt, false)), [3.2, 30.0]);

        let mut ceiling: Ceiling = at(100.0);
        ceiling.grow(25.0 * PACKET, PACKET, Duration::ZERO, false);
        assert_eq!(ceiling.height(), 100.25 * PACKET);
    }

    #[test]
    fn a_gentle_cut_is_made_good_slowly() {
        let cut = |kept: f64| Ceiling::cut_from(100.0 * PACKET / kept, kept, 0.0);
        assert_eq!([0.7, 0.85].map(|kept| growth(cut(kept), 100, false)), [3.2, 1.6]);
    }

    #[test]
    fn it_searches_above_the_height_that_overflowed() {
        let above = Ceiling { overflowed_at: 79.0 * PACKET, ..at(100.0) };
        assert_eq!([false, true].map(|is_clear| growth(above, 100, is_clear)), [6.2, 13.2]);
    }

    #[test]
    fn an_overflow_can_be_doubted_or_forgotten() {
        let mut ceiling = Ceiling::cut_from(1000.0, 0.7, 0.0);
        ceiling.doubt();
        assert_eq!((ceiling.height, ceiling.overflowed_at), (700.0, 700.0));
        ceiling.reopen(800.0);
        assert_eq!((ceiling.height, ceiling.overflowed_at), (800.0, 0.0));
    }

    #[test]
    fn what_passed_bounds_it() {
        let mut ceiling = Ceiling::at(1000.0);
        ceiling.lower_to(500.0);
        assert_eq!((ceiling.height, ceiling.overflowed_at), (500.0, 550.0));
    }
}
