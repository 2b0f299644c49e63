//! Chooses the size of the receive window from what arrives and what is read.

use std::time::Duration;

use penstock_wire::StreamOffset;

use super::ReceiveWindow;
use crate::Instant;
use crate::buffer::RESERVE;
use crate::shared::Shared;
use crate::signals::RttEstimator;
use crate::time::{GRANULARITY, bytes_in, rate_of};

/// The window that a stream starts with, unless memory is short.
pub(crate) const FIRST_WINDOW: u64 = 64 * 1024;
/// Room for a sender that doubles each round trip, or for several tries at one hole.
const ROUND_TRIPS: u64 = 8;
/// What a busy stream gets before its rate is known. It rides out a late wake-up on either side.
const BUSY_WINDOW: u64 = 1 << 20;
/// The first window on a path that is known not to be near.
pub(crate) const FAR_FIRST_WINDOW: u64 = BUSY_WINDOW;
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
    /// How far the application had read when the period began.
    consumed_before: StreamOffset,
    counted_at: Option<Instant>,
    /// The offset at which the round trip is next measured.
    measure_at: StreamOffset,
}

impl WindowSizer {
    pub(crate) fn new(now: Instant, first_window: u64, limit: u64) -> Self {
        Self {
            size: first_window,
            limit,
            needed: 0,
            period_start: now,
            arrived: 0,
            reader_kept_up: false,
            consumed_before: StreamOffset(0),
            counted_at: None,
            measure_at: StreamOffset(FIRST_WINDOW),
        }
    }

    pub(crate) fn size(&self) -> u64 {
        self.size.min(self.limit)
    }

    /// The handshake offers `window` after all. It stands until the rate is measured.
    pub(crate) fn widen(&mut self, window: u64) {
        (self.size, self.needed) = (window, window);
    }

    #[inline]
    pub(crate) fn on_arrival(&mut self, bytes: u64, unread_before: u64) {
        self.arrived += bytes;
        self.reader_kept_up |= unread_before == 0;
    }

    /// Memory ran out with `unread` bytes held, so the window can be no larger than that.
    pub(crate) fn on_overflow(&mut self, unread: u64) {
        self.size = unread.max(RESERVE);
    }

    /// Call before each acknowledgement. Returns whether the stream is busy.
    pub(crate) fn update(
        &mut self,
        now: Instant,
        rtt: &RttEstimator,
        receive: &ReceiveWindow,
        shared: &mut Shared,
    ) -> bool {
        if self.arrived < BUSY_BYTES.min(self.size) {
            return false;
        }
        let is_read = receive.consumed() > self.consumed_before;
        shared.socket_load.count_busy(now, &mut self.counted_at);
        let elapsed = now - self.period_start;
        if elapsed >= rtt.min().max(GRANULARITY) {
            self.reader_kept_up &= receive.consumed().0 > 0;
            self.end_period(elapsed, rtt);
            (self.period_start, self.consumed_before) = (now, receive.consumed());
        }
        // Whatever is in flight beyond the path's own need waits in the socket's buffer.
        let least = BUSY_WINDOW.min(shared.socket_load.share());
        let free = if is_read { shared.memory.free() } else { shared.memory.free_for_unread() };
        let affordable = receive.unread() + free / (2 * shared.socket_load.busy());
        // Among many streams, so short a round trip may be that same wait, and must not earn more room.
        let is_crowded = rtt.is_near() && shared.socket_load.is_crowded();
        let needed =
            if is_crowded { self.needed.min(shared.socket_load.share()) } else { self.needed };
        self.size = needed.max(least).max(FIRST_WINDOW).min(affordable).max(RESERVE);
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
        let is_doubtful =
            !rtt.is_short_path() && (rtt.is_near() || shared.socket_load.is_crowded());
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
