//! Chooses the size of the receive window from what arrives and what is read.

use std::time::Duration;

use penstock_wire::StreamOffset;

use crate::Instant;
use crate::buffer::GUARANTEED;
use crate::recovery::RttEstimator;
use crate::shared::Shared;
use crate::time::{GRANULARITY, bytes_in, rate_of};

/// Room for a sender that doubles each round trip, or for several tries at one hole.
const ROUND_TRIPS: u64 = 8;
/// What a busy stream gets before its rate is known. It rides out a late wake-up on either side.
const BUSY_WINDOW: u64 = 1 << 20;
/// A stream counts as busy once this much has arrived in one period.
const BUSY_BYTES: u64 = 8 * 1024;

#[derive(Clone, Debug)]
pub(crate) struct WindowSizer {
    size: u64,
    pub(crate) limit: u64,
    /// What the path needs, by the rate measured.
    needed: u64,
    period_start: Instant,
    arrived: u64,
    reader_kept_up: bool,
    counted_at: Option<Instant>,
    /// The offset at which the round trip is next measured.
    measure_at: StreamOffset,
}

impl WindowSizer {
    pub(crate) fn first_window(limit: u64) -> u64 {
        GUARANTEED.min(limit)
    }

    pub(crate) fn new(now: Instant, limit: u64) -> Self {
        Self {
            size: Self::first_window(limit),
            limit,
            needed: 0,
            period_start: now,
            arrived: 0,
            reader_kept_up: false,
            counted_at: None,
            measure_at: StreamOffset(GUARANTEED),
        }
    }

    pub(crate) fn size(&self) -> u64 {
        self.size.min(self.limit)
    }

    #[inline]
    pub(crate) fn on_arrival(&mut self, bytes: u64, unread_before: u64) {
        self.arrived += bytes;
        self.reader_kept_up |= unread_before == 0;
    }

    /// Call before each acknowledgement. Returns whether the stream is busy.
    pub(crate) fn update(
        &mut self,
        now: Instant,
        rtt: &RttEstimator,
        unread: u64,
        shared: &mut Shared,
    ) -> bool {
        if self.arrived < BUSY_BYTES {
            return false;
        }
        shared.intake.count_busy(now, &mut self.counted_at);
        let elapsed = now - self.period_start;
        if elapsed >= rtt.min().max(GRANULARITY) {
            self.end_period(elapsed, rtt);
            self.period_start = now;
        }
        // Whatever is in flight beyond the path's own need waits in the socket's buffer.
        let least = BUSY_WINDOW.min(shared.intake.share());
        let affordable = unread + shared.memory.free() / (2 * shared.intake.busy());
        // Among many streams, so short a round trip may be that same wait, and must not earn more room.
        let is_crowded = rtt.is_near() && shared.intake.is_crowded();
        let needed = if is_crowded { self.needed.min(shared.intake.share()) } else { self.needed };
        self.size = needed.max(least).min(affordable).max(GUARANTEED);
        true
    }

    /// Whether to measure the round trip now: each time that the stream has doubled. The handshake's
    /// one sample may be mostly a busy host's delay, and would make the window far too large.
    pub(crate) fn wants_rtt(
        &mut self,
        received: StreamOffset,
        rtt: &RttEstimator,
        shared: &Shared,
    ) -> bool {
        let is_doubtful = !rtt.is_short_path() && (rtt.is_near() || shared.intake.is_crowded());
        let is_due = received >= self.measure_at && is_doubtful;
        if is_due {
            self.measure_at = received + received.0;
        }
        is_due
    }

    fn end_period(&mut self, elapsed: Duration, rtt: &RttEstimator) {
        // Beside a rival that fills a deep queue, the round trip is many times the lowest.
        let round_trip = rtt.min().max(rtt.latest() / 2);
        let per_round_trip = bytes_in(rate_of(self.arrived, elapsed), round_trip);
        let keeps_up = self.reader_kept_up && !rtt.is_short_path();
        let wanted = if keeps_up { per_round_trip.saturating_mul(ROUND_TRIPS) } else { 0 };
        self.needed = wanted.max(self.needed - self.needed / 16).min(self.limit);
        self.arrived = 0;
        self.reader_kept_up = false;
    }
}
