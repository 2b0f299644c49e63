//! Tells when the socket may be left unread for a moment, so that one wake-up takes many packets.
//!
//! That takes a flow of packets without a pause, which nobody is waiting for one by one:
//! - *bulk*: all are full, so their sender has more, and only the end of the transfer is delayed; or
//! - *far*: all belong to streams whose round trips are so long that the delay is lost in them.

#[cfg(test)]
mod tests;

use std::time::Duration;

use penstock_proto::Instant;

use crate::network::Incoming;

const LONGEST_DELAY: Duration = Duration::from_millis(2);
/// A flow is judged this often, and first after this long. So the delay costs a transfer at most 2%.
const PERIOD: Duration = Duration::from_millis(100);
/// A timer costs more than so short a delay saves.
const SHORTEST_DELAY: Duration = Duration::from_micros(500);
/// A longer silence is a pause.
const LONGEST_GAP: Duration = Duration::from_millis(8);
/// More than this at once would leave the CPU's cache before it is read.
const MOST_BYTES: u64 = 256 * 1024;
/// About what a packet takes of the socket's buffer, beside its bytes.
const BOOKKEEPING: u64 = 768;
/// No full packet is smaller, or this much smaller than another.
const FULL_PACKET: usize = 1100;
const HEADER_ROOM: usize = 100;
const PARTS_OF_ROUND_TRIP: u32 = 32;

#[derive(Default)]
pub(super) struct SteadyFlow {
    largest_packet: usize,
    heard_at: Instant,
    period: Period,
    last_period: Period,
}

#[derive(Default)]
struct Period {
    began_at: Instant,
    arrivals: u32,
    bytes: u64,
    answers: u32,
    is_bulk: bool,
    shortest_rtt: Duration,
    /// Set as it ends: the delays that would save wake-ups and fit the socket, and the longest for bulk.
    useful: (Duration, Duration),
    by_window: Duration,
}

impl SteadyFlow {
    /// How long the socket may go unread, if that is worth while. Only one stream's packets `may_be_bulk`.
    pub(super) fn delay(&self, now: Instant, may_be_bulk: bool) -> Option<Duration> {
        let (this, last) = (&self.period, &self.last_period);
        let is_bulk: bool = may_be_bulk && this.is_bulk && last.is_bulk;
        let by_rtt: Duration = this.shortest_rtt.min(last.shortest_rtt) / PARTS_OF_ROUND_TRIP;
        let delay: Duration = if is_bulk { last.by_window } else { by_rtt }.min(last.useful.1);
        (delay >= last.useful.0.max(SHORTEST_DELAY) && now - self.heard_at <= LONGEST_GAP)
            .then_some(delay)
    }

    /// This end's own data needs its acknowledgements.
    pub(super) fn on_sent(&mut self, len: usize) {
        self.period.answers = self.period.answers.saturating_add(1);
        self.period.is_bulk &= len < FULL_PACKET;
    }

    /// `rtt` is the shortest of the streams that the `arrivals` were for.
    pub(super) fn on_arrivals(
        &mut self,
        now: Instant,
        (arrivals, rtt): (&[Incoming], Duration),
        socket_capacity: Option<u64>,
    ) {
        let has_paused: bool = now - std::mem::replace(&mut self.heard_at, now) > LONGEST_GAP;
        if has_paused || now - self.period.began_at >= PERIOD {
            let (is_bulk, shortest_rtt) = (true, Duration::MAX);
            let next = Period { began_at: now, is_bulk, shortest_rtt, ..Period::default() };
            let ended: Period = std::mem::replace(&mut self.period, next);
            self.last_period =
                if has_paused { Period::default() } else { ended.end(now, socket_capacity) };
        }
        let period: &mut Period = &mut self.period;
        period.shortest_rtt = period.shortest_rtt.min(rtt);
        for arrival in arrivals {
            let last: usize = arrival.len.saturating_sub(1) % arrival.packet_size.max(1) + 1;
            self.largest_packet = self.largest_packet.max(last);
            // A sender that runs out of bytes nearly always ends with a short packet.
            period.is_bulk &= last >= FULL_PACKET && last + HEADER_ROOM >= self.largest_packet;
            period.arrivals += 1;
            period.bytes += arrival.len as u64 + BOOKKEEPING;
        }
    }
}

impl Period {
    fn end(self, now: Instant, socket_capacity: Option<u64>) -> Self {
        let length: Duration = now - self.began_at;
        let room: u64 = socket_capacity.map_or(MOST_BYTES, |bytes| MOST_BYTES.min(bytes / 4));
        let by_room: Duration = length.mul_f64(room as f64 / self.bytes.max(1) as f64);
        let useful = (length / self.arrivals.max(1) * 3 / 2, by_room.min(LONGEST_DELAY));
        // A sender asks at least twice a window, so one answer may be nearly this late.
        Self { useful, by_window: length / self.answers.max(1) * 3 / 4, ..self }
    }
}
