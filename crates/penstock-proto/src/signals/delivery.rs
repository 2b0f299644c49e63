//! Delivery rate estimation (draft-cheng-iccrg-delivery-rate-estimation).

use std::time::Duration;

use crate::Instant;
use crate::time::rate_of;

/// Numbers the batches that leave on a path, whichever stream they are from.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Sequence(pub(crate) u64);

impl Sequence {
    pub(crate) fn previous(self) -> Self {
        Self(self.0.saturating_sub(1))
    }
}

/// The path's totals when a batch left.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Stamp {
    pub(crate) sequence: Sequence,
    delivered: u64,
    delivered_at: Instant,
    flight_started_at: Instant,
    /// The bytes in flight, this batch's included.
    pub(crate) flight: u32,
    pub(crate) app_limited: bool,
    /// It left right behind the batch before, and starts with a packet as large as that one's last.
    pub(super) follows: bool,
    /// The packets that left at the same instant, ahead of it.
    pub(super) ahead: u8,
}

impl Stamp {
    /// When the batch's flight began, if that was on an empty path and before any of it was answered.
    pub(super) fn resumed_at(&self) -> Option<Instant> {
        (self.flight_started_at == self.delivered_at).then_some(self.flight_started_at)
    }
}

#[derive(Clone, Debug, Default)]
pub(super) struct DeliveryMeter {
    totals: Stamp,
    /// Samples understate the path until this many bytes are delivered.
    app_limited_until: Option<u64>,
    round_ends_at: u64,
    latest_rate: u64,
    /// When the last packet left, and its size.
    last_sent: Option<(Instant, u32)>,
    burst: u8,
}

impl DeliveryMeter {
    pub(super) fn latest_rate(&self) -> u64 {
        self.latest_rate
    }

    pub(super) fn stamp(
        &mut self,
        now: Instant,
        (bytes, (first_size, last_size)): (u64, (u32, u32)),
        in_flight: u64,
    ) -> Stamp {
        if in_flight == 0 {
            self.totals.delivered_at = now;
            self.totals.flight_started_at = now;
        }
        let before: Option<(Instant, u32)> = self.last_sent.replace((now, last_size));
        let ahead: u8 = if before.is_some_and(|(at, _)| at == now) { self.burst } else { 0 };
        self.burst = ahead.saturating_add(bytes.div_ceil(first_size.into()) as u8);
        let stamp = Stamp {
            ahead,
            flight: u32::try_from(in_flight + bytes).unwrap_or(u32::MAX),
            app_limited: self.app_limited_until.is_some(),
            follows: before.is_some_and(|(at, size)| at == now && first_size >= size),
            ..self.totals
        };
        self.totals.sequence.0 += 1;
        stamp
    }

    pub(super) fn next_sequence(&self) -> Sequence {
        self.totals.sequence
    }

    pub(super) fn is_app_limited(&self) -> bool {
        self.app_limited_until.is_some()
    }

    pub(super) fn on_path_limited(&mut self) {
        self.app_limited_until = None;
    }

    pub(super) fn on_app_limited(&mut self, in_flight: u64) {
        self.app_limited_until = Some(self.totals.delivered + in_flight);
    }

    /// Takes an acknowledgement of `bytes`, of which the newest left at `sent_at` with `stamp`.
    /// Returns the rate, if the interval is long enough to trust, and whether a round trip ended.
    pub(super) fn on_ack(
        &mut self,
        now: Instant,
        bytes: u64,
        sent_at: Instant,
        stamp: Stamp,
        min_rtt: Duration,
    ) -> (Option<u64>, bool) {
        self.totals.delivered += bytes;
        self.totals.delivered_at = now;
        self.totals.flight_started_at = self.totals.flight_started_at.max(sent_at);
        self.app_limited_until.take_if(|until| self.totals.delivered > *until);
        let round_ended = stamp.delivered >= self.round_ends_at;
        if round_ended {
            self.round_ends_at = self.totals.delivered;
        }
        // The longer of the two, because bunched acknowledgements would overstate the rate.
        let interval = (sent_at - stamp.flight_started_at).max(now - stamp.delivered_at);
        let rate = (interval >= min_rtt && !interval.is_zero())
            .then(|| rate_of(self.totals.delivered - stamp.delivered, interval));
        self.latest_rate = rate.unwrap_or(self.latest_rate);
        (rate, round_ended)
    }
}
