//! A limit on the window that is cut and regrown much as CUBIC's is, while a queue is being shared.

use std::time::Duration;

use crate::congestion::AckEvent;
use crate::congestion::cubic::BETA;

/// Packets a round trip: a little more than Reno's rate needs with this cut.
const ROUND_GROWTH: f64 = 0.85;
/// A small window grows by only this times its root, or its few packets would be lost too often.
const SMALL_GROWTH: f64 = 0.11;
/// The smallest windows grow by this much, so that they catch up with larger ones.
const LEAST_GROWTH: f64 = 0.3;
/// Times the root of the window in packets, each second: a little over CUBIC's mean growth,
/// without the plateau on which shares do not converge.
const ROOT_GROWTH: f64 = 2.5;
/// Times the height above the last overflow, each second. A window that gets there long before the
/// next one has less than its share.
const SEARCH_GROWTH: f64 = 1.0;
/// A claim doubles the window, which lengthens the queue by the flow's share of it. A round trip
/// that rises by this much shows a share of about a third.
const CLAIMED_RISE: f64 = 1.3;
/// A claim ends after this many setbacks. An overflow is one, since a rival causes runs of them.
const CLAIM_SETBACKS: u8 = 4;
const SETBACKS_OF_A_RISE: u8 = 3;

#[derive(Clone, Debug)]
pub(super) struct Ceiling {
    height: f64,
    /// What was in flight when the queue last overflowed.
    overflowed_at: Option<f64>,
    /// Above zero while the flow claims its share of a rival's queue, which in a deep one would take
    /// minutes at CUBIC's pace.
    setbacks_left: u8,
    /// The round trip when the last one ended.
    rtt_before: Duration,
    /// The round trip at which dips showed a rival.
    rival_rtt: Duration,
}

impl Ceiling {
    /// A ceiling that starts at `height`, with no overflow yet.
    pub(super) fn at(height: u64) -> Self {
        Self {
            height: height as f64,
            overflowed_at: None,
            setbacks_left: 0,
            rtt_before: Duration::MAX,
            rival_rtt: Duration::MAX,
        }
    }

    /// The queue overflowed with `used` bytes in flight. The ceiling goes no lower than `floor`.
    pub(super) fn cut(&mut self, used: u64, floor: u64) {
        self.height = (used as f64 * BETA).max(floor as f64);
        self.overflowed_at = Some(used as f64);
        self.setbacks_left = self.setbacks_left.saturating_sub(1);
    }

    pub(super) fn lower_to(&mut self, height: u64) {
        self.height = self.height.min(height as f64);
    }

    /// Dips have left a queue, at a round trip of `rtt`.
    pub(super) fn on_rival(&mut self, rtt: Duration, is_deep: bool) {
        self.rival_rtt = self.rival_rtt.min(rtt);
        if is_deep {
            (self.setbacks_left, self.rtt_before) = (CLAIM_SETBACKS, Duration::MAX);
        }
    }

    /// A fading link passes for a rival too. But it never overflows, and its queue either goes or
    /// grows with this flow's window.
    pub(super) fn is_unfounded(&self, rtt: Duration, is_queue_standing: bool) -> bool {
        self.overflowed_at.is_none() && (!is_queue_standing || rtt / 2 > self.rival_rtt)
    }

    pub(super) fn height(&self) -> u64 {
        self.height as u64
    }

    pub(super) fn grow(&mut self, ack: &AckEvent, packet_size: u64) {
        if self.setbacks_left > 0 {
            self.claim(ack);
        } else if ack.window_limited && !ack.in_recovery {
            let root = (self.height / packet_size as f64).sqrt();
            let past = self.overflowed_at.map_or(0.0, |at| (self.height - at).max(0.0));
            let each_second = ROOT_GROWTH * root + SEARCH_GROWTH * past / packet_size as f64;
            let by_time = each_second * ack.smoothed_rtt.as_secs_f64();
            let packets = (SMALL_GROWTH * root).clamp(LEAST_GROWTH, ROUND_GROWTH).max(by_time);
            self.height += packets * (packet_size * ack.bytes) as f64 / self.height;
        }
    }

    fn claim(&mut self, ack: &AckEvent) {
        if (ack.in_flight + ack.bytes) as f64 >= self.height * 0.75 && !ack.in_recovery {
            self.height += ack.bytes as f64;
            self.overflowed_at = self.overflowed_at.map(|at| at.max(self.height));
        }
        if ack.round_ended {
            let rtt: Duration = ack.smoothed_forward_rtt();
            let rise: f64 = rtt.div_duration_f64(std::mem::replace(&mut self.rtt_before, rtt));
            if rise > CLAIMED_RISE {
                self.setbacks_left = self.setbacks_left.saturating_sub(SETBACKS_OF_A_RISE);
            }
        }
    }

    /// Whether it has grown well past the point of the last overflow.
    pub(super) fn is_outgrown(&self, packet_size: u64) -> bool {
        self.overflowed_at.is_some_and(|at| self.height > at * 1.25 + 8.0 * packet_size as f64)
    }
}
