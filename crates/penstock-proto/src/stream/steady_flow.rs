//! Tells when the socket may be left unread for a moment, so that one wake-up takes many packets.
//!
//! That is when one stream's packets have come full, in order and without a pause for some time. Their
//! sender has more waiting, so only the end of the transfer is delayed, and by a small share of its time.

#[cfg(test)]
mod tests;

use std::time::Duration;

use penstock_wire::Incarnation;

use crate::Instant;
use crate::path::BASE_MTU;

const LONGEST_DELAY: Duration = Duration::from_millis(2);
/// A flow is judged this often, and first after this long. So the delay costs a transfer at most 2%.
const PERIOD: Duration = Duration::from_millis(100);
/// A timer costs more than so short a delay saves.
const SHORTEST_DELAY: Duration = Duration::from_micros(500);
/// A longer silence is a pause.
const LONGEST_GAP: Duration = Duration::from_millis(8);
/// More than this at once would leave the CPU's cache before it is read.
const MOST_BYTES: u64 = 256 * 1024;
/// A full packet's payload is shorter by up to this when it also carries an acknowledgement.
const HEADER_ROOM: usize = 100;

/// Data packets that arrived together.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Delivery {
    pub(crate) stream: Incarnation,
    pub(crate) at: Instant,
    pub(crate) bytes: u64,
    pub(crate) last_payload: usize,
    pub(crate) asks_for_ack: bool,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct SteadyFlow {
    stream: Option<Incarnation>,
    largest_payload: usize,
    period: Option<Period>,
    delay: Option<Duration>,
}

#[derive(Clone, Debug, Default)]
struct Period {
    began_at: Instant,
    heard_at: Instant,
    deliveries: u32,
    bytes: u64,
    requests: u32,
}

impl SteadyFlow {
    /// How long the socket may go unread, if that is worth while.
    #[inline]
    pub(crate) fn delay(&self, now: Instant) -> Option<Duration> {
        self.delay.filter(|_| !self.has_paused(now))
    }

    fn has_paused(&self, now: Instant) -> bool {
        self.period.as_ref().is_some_and(|period| now - period.heard_at > LONGEST_GAP)
    }

    #[inline]
    pub(crate) fn end(&mut self) {
        (self.period, self.delay) = (None, None);
    }

    pub(crate) fn on_delivery(&mut self, delivery: &Delivery, socket_capacity: Option<u64>) {
        let &Delivery { stream, at, bytes, last_payload, asks_for_ack } = delivery;
        if self.stream != Some(stream) {
            *self = Self { stream: Some(stream), largest_payload: BASE_MTU, ..Self::default() };
        }
        self.largest_payload = self.largest_payload.max(last_payload);
        // A sender that runs out of bytes nearly always ends with a short packet.
        if last_payload + HEADER_ROOM < self.largest_payload || self.has_paused(at) {
            return self.end();
        }
        let fresh = Period { began_at: at, heard_at: at, ..Period::default() };
        let Some(period) = &mut self.period else { return self.period = Some(fresh) };
        period.heard_at = period.heard_at.max(at);
        period.deliveries = period.deliveries.saturating_add(1);
        period.requests = period.requests.saturating_add(asks_for_ack.into());
        period.bytes += bytes;
        if at - period.began_at >= PERIOD {
            self.delay = std::mem::replace(period, fresh).delay(socket_capacity);
        }
    }
}

impl Period {
    fn delay(&self, socket_capacity: Option<u64>) -> Option<Duration> {
        let length: Duration = self.heard_at - self.began_at;
        // A sender asks at least twice a window, so one answer may be nearly this late.
        let by_window: Duration = length / self.requests.max(1) * 3 / 4;
        let room: u64 = socket_capacity.map_or(MOST_BYTES, |bytes| MOST_BYTES.min(bytes / 4));
        let by_room: Duration = length.mul_f64(room as f64 / self.bytes.max(1) as f64);
        let delay: Duration = LONGEST_DELAY.min(by_window).min(by_room);
        let saves_wake_ups: bool = delay >= length / self.deliveries * 3 / 2;
        (delay >= SHORTEST_DELAY && saves_wake_ups).then_some(delay)
    }
}
