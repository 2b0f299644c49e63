//! Keeps sending through a silence, on a path whose way back is known to stall.
//!
//! A cellular uplink stops for seconds while the downlink goes on. A window large enough for that
//! would be all queue at other times, so it is widened only once acknowledgements are overdue.

use std::time::Duration;

use crate::Instant;
use crate::congestion::AckEvent;
use crate::time::bytes_in;

const MEMORY: Duration = Duration::from_secs(30);
/// Nothing is sent unanswered for longer than this.
const LONGEST: Duration = Duration::from_secs(2);
/// The silence may be a fade of the way out after all, and then all that is sent becomes delay.
const SLOWDOWN: u32 = 2;

#[derive(Clone, Debug, Default)]
pub(super) struct Stalls {
    /// The longest that an acknowledgement has lately waited on its way back, and when it came.
    longest: Duration,
    seen_at: Instant,
    allowance: u64,
}

impl Stalls {
    pub(super) fn on_ack(&mut self, ack: &AckEvent) {
        if ack.return_queue >= self.longest_by(ack.now) {
            (self.longest, self.seen_at) = (ack.return_queue, ack.now);
        }
        self.allowance = 0;
    }

    fn longest_by(&self, now: Instant) -> Duration {
        if now - self.seen_at > MEMORY { Duration::ZERO } else { self.longest }
    }

    /// A path that was delivering `rate` has gone silent. Returns the pace at which to go on, if at all.
    pub(super) fn on_overdue(&mut self, now: Instant, rate: u64) -> Option<u64> {
        let pace: u64 = rate / u64::from(SLOWDOWN);
        self.allowance = bytes_in(pace, (self.longest_by(now) * SLOWDOWN).min(LONGEST));
        (self.allowance > 0).then_some(pace)
    }

    /// What may be in flight on top of the window.
    pub(super) fn allowance(&self) -> u64 {
        self.allowance
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stall_is_forgotten_while_the_path_is_idle() {
        let mut stalls = Stalls { longest: Duration::from_millis(500), ..Stalls::default() };
        assert_eq!(stalls.on_overdue(Instant::ZERO + MEMORY, 1000), Some(500));
        assert_eq!(stalls.allowance(), 500);
        assert_eq!(stalls.on_overdue(Instant::ZERO + MEMORY * 2, 1000), None);
        assert_eq!(stalls.allowance(), 0);
    }
}
