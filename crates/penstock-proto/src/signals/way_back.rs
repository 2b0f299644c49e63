//! The part of the round trip that acknowledgements spend queued, from the clock that they carry.
//!
//! Sending less would not shorten that queue, so it is no sign of congestion. The two clocks differ
//! by an unknown offset, and only a rise over the quickest trip can be seen.

#[cfg(test)]
mod tests;

use std::time::Duration;

use crate::Instant;
use crate::time::nanos;

const MILLI: i64 = 1_000_000;
/// The peer's clock wraps after this many nanoseconds.
const WRAP: i64 = (1 << 15) * MILLI;
/// Its ticks are a millisecond, so a smaller rise than this shows nothing.
const NOISE: i64 = 2 * MILLI;
/// The clocks may drift apart by one part in this many.
const DRIFT: u64 = 10_000;

/// Spans are in nanoseconds.
#[derive(Clone, Debug)]
pub(super) struct WayBack {
    /// Our clock less the peer's on the quickest trip, modulo [`WRAP`], and when that was last revised.
    quickest: Option<(i64, Instant)>,
    lowest_rtt: u64,
    latest: u64,
    smoothed: u64,
}

impl Default for WayBack {
    fn default() -> Self {
        Self { quickest: None, lowest_rtt: u64::MAX, latest: 0, smoothed: 0 }
    }
}

impl WayBack {
    /// Takes an acknowledgement that gave the sample `rtt`, and had left at the peer's `clock`.
    #[inline]
    pub(super) fn on_sample(&mut self, arrived_at: Instant, rtt: Duration, clock: Option<u16>) {
        self.lowest_rtt = self.lowest_rtt.min(nanos(rtt));
        // Whatever the peer's clock says, the way back cannot have gained more than the round trip.
        let most: u64 = nanos(rtt) - self.lowest_rtt;
        let queued: u64 = clock.map_or(self.latest, |clock| self.rise(arrived_at, clock, most));
        self.latest = queued.min(most);
        self.smoothed = (self.smoothed * 7).saturating_add(self.latest) / 8;
    }

    fn rise(&mut self, now: Instant, clock: u16, most: u64) -> u64 {
        let trip: i64 = (now.as_nanos() % WRAP as u64) as i64 - i64::from(clock) * MILLI;
        let (quickest, revised_at) = self.quickest.unwrap_or((trip, now));
        let rise: i64 = (trip - quickest + WRAP / 2).rem_euclid(WRAP) - WRAP / 2;
        let drift = (now.nanos_since(revised_at) / DRIFT) as i64;
        let rise: i64 = (rise - drift).clamp(0, most.min(WRAP as u64) as i64 + NOISE);
        self.quickest = Some((trip - rise, now));
        // Rounded up, since a remnant would pass for a standing queue on the way out.
        if rise > NOISE { (rise + rise / 64) as u64 } else { 0 }
    }

    /// The part of the latest sample of the round trip.
    pub(super) fn latest(&self) -> Duration {
        Duration::from_nanos(self.latest)
    }

    pub(super) fn smoothed(&self) -> Duration {
        Duration::from_nanos(self.smoothed)
    }
}
