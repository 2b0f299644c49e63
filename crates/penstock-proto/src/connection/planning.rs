//! Decides which stream positions leave next, and in how many packets.

use std::ops::Range;

use penstock_wire::{DATA_OVERHEAD, StreamOffset};

use super::Connection;
use crate::path::{BASE_MTU, Pace};
use crate::stream::ShortPacket;
use crate::time::{GRANULARITY, bytes_in};
use crate::{Instant, MAX_BATCH_BYTES, Settings};

/// With this much in flight, the peer may take the data for whole batches.
const BATCH_BYTES: u64 = 32 * 1024;
/// A stream with no more than this unacknowledged is thin.
const THIN_STREAM_BYTES: u64 = 8 * 1024;
const THIN_REPEATS: u64 = 4;
/// A burst that any queue takes, and enough to draw an acknowledgement without delay.
const FEW_PACKETS: u64 = 3;

/// The room that the next packets have.
#[derive(Clone, Copy, Debug)]
pub(super) struct Shape {
    /// Stream bytes in a full packet.
    pub(super) stride: u64,
    pub(super) overhead: u64,
    pub(super) max_packets: u64,
    /// Stream bytes in a full batch.
    pub(super) batch: u64,
}

impl Shape {
    pub(super) fn packet_size(&self) -> u64 {
        self.stride + self.overhead
    }
}

/// Consecutive packets, all full but the last.
#[derive(Clone, Debug)]
pub(super) struct Run {
    pub(super) positions: Range<StreamOffset>,
    pub(super) packets: u64,
    /// The last packet asks for its acknowledgement at once.
    pub(super) ack_now: bool,
    /// Every packet does, so that a fixed window slides a packet at a time, as the textbook's does.
    pub(super) ack_each: bool,
    pub(super) ends_short: bool,
    /// A second packet follows with the same bytes.
    pub(super) is_doubled: bool,
}

impl Connection {
    pub(super) fn plan_run(
        &mut self,
        now: Instant,
        shape: Shape,
        settings: &Settings,
    ) -> Option<Run> {
        let again = self.send.due_again();
        let mut positions = again.clone().unwrap_or_else(|| self.send.due_in_order());
        // A peer that has gone does not care where the stream ends.
        if self.peer_is_gone() && self.send.bytes_are_acknowledged() {
            positions.end = positions.start;
        }
        let is_probe = self.duties.probe;
        let mut ack_now = is_probe || again.is_some();
        if again.is_none() && !is_probe {
            positions.end = self.worth_sending(&positions, shape, &mut ack_now);
        }
        if positions.is_empty() || !self.opening.may_send_data() {
            self.note_nothing_due();
            return None;
        }

        let bytes = positions.end.min(self.send.end()) - positions.start;
        let needed = bytes.div_ceil(shape.stride).max(1);
        let wanted =
            needed.min(shape.max_packets).min(self.fixed_window_room(&positions, shape, settings));
        let wanted_bytes = bytes.min(wanted * shape.stride) + wanted * shape.overhead;
        let fitting =
            |room: u64| if room >= wanted_bytes { wanted } else { room / shape.packet_size() };
        let packets = if is_probe {
            1
        } else {
            let by_window = fitting(self.window_room(shape));
            let paced_bytes = wanted_bytes.min(by_window * shape.packet_size());
            let allowed = if by_window == 0 {
                0
            } else {
                fitting(self.pace(now, shape, paced_bytes, settings))
            };
            by_window.min(allowed)
        };
        if packets < wanted {
            self.recovery.on_window_limited();
        }
        if packets == 0 {
            return None;
        }
        if packets < needed {
            positions.end = positions.start + packets * shape.stride;
        }

        let sent_bytes = bytes.min(packets * shape.stride);
        let fills_window = self.window_room(shape)
            < sent_bytes + packets * shape.overhead + shape.packet_size()
            || positions.end + shape.stride > self.send.edge();
        let is_awaited =
            positions.start < self.demands.awaited && positions.end >= self.demands.awaited;
        let says_farewell = self.closing.released && positions.end > self.send.end();
        // A near peer waits for several batches, so one request is kept in flight as the clock.
        ack_now |= self.recovery.rtt.is_near()
            && self.recovery.bytes_in_flight() + sent_bytes >= BATCH_BYTES
            && (!self.recovery.expects_prompt_ack() || self.send_buffer_is_filling(settings));
        let ack_each = settings.fixed_window.is_some();
        let mut run = Run {
            positions,
            packets,
            ack_now: ack_now || ack_each || fills_window || is_awaited || says_farewell,
            ack_each,
            ends_short: sent_bytes < packets * shape.stride,
            is_doubled: false,
        };
        if again.is_none() && settings.thin_stream_repeats && self.is_lossy(now) {
            self.repeat_if_thin(&mut run, shape);
        }
        Some(run)
    }

    /// Where new data should stop for now, so that packets and batches do not leave half empty.
    fn worth_sending(
        &self,
        due: &Range<StreamOffset>,
        shape: Shape,
        ack_now: &mut bool,
    ) -> StreamOffset {
        let bytes = due.end - due.start;
        let tail = bytes % shape.stride;
        let whole_packets = due.start + (bytes - tail);
        if due.end > self.send.end() || due.is_empty() {
            return due.end;
        }
        let may_wait = due.start >= self.demands.pushed || due.end < self.send.end();
        let ack_is_near = self.recovery.rtt.is_short_path()
            && self.recovery.bytes_in_flight() >= BATCH_BYTES
            && self.recovery.expects_prompt_ack();
        if may_wait && ack_is_near && bytes < shape.batch && self.duties.batch_is_empty {
            return due.start;
        }
        if due.end < self.send.end() {
            // The sender's half of silly-window avoidance.
            let more_will_open = self.recovery.packets_in_flight() > 0 || whole_packets > due.start;
            return if more_will_open && tail < BASE_MTU as u64 { whole_packets } else { due.end };
        }
        let is_small = tail > 0 && tail < BASE_MTU as u64;
        // After a start-over, the packet that Nagle would wait for is the very one that is due.
        let must_leave = whole_packets < self.demands.awaited.max(self.send.highest());
        if !is_small || self.demands.options.nodelay || must_leave {
            return due.end;
        }
        match self.nagle.judge(self.send.base()) {
            ShortPacket::Hold => whole_packets,
            verdict => {
                *ack_now |= verdict == ShortPacket::SendUrgently;
                due.end
            }
        }
    }

    pub(super) fn note_nothing_due(&mut self) {
        let in_flight = self.recovery.bytes_in_flight();
        if in_flight == 0
            || in_flight + self.duties.packet_size <= self.recovery.controller.window()
        {
            self.recovery.on_app_limited();
        } else {
            self.recovery.on_window_limited();
        }
        self.duties.was_idle = true;
    }

    fn window_room(&self, shape: Shape) -> u64 {
        let window = self.recovery.controller.window().max(shape.packet_size());
        window.saturating_sub(self.recovery.bytes_in_flight())
    }

    /// A fixed window counts from the first unacknowledged byte, as the textbook's does.
    fn fixed_window_room(
        &self,
        positions: &Range<StreamOffset>,
        shape: Shape,
        settings: &Settings,
    ) -> u64 {
        let Some(window) = settings.fixed_window.map(u64::from) else { return u64::MAX };
        let plain_stride = self.duties.packet_size - DATA_OVERHEAD as u64;
        let by_offset =
            ((self.send.base() + window * plain_stride) - positions.start) / shape.stride;
        by_offset.min(window.saturating_sub(self.recovery.packets_in_flight()))
    }

    pub(super) fn pacing_rate(&self, settings: &Settings) -> Option<u64> {
        let is_paced = settings.pacing && !self.recovery.rtt.is_short_path();
        let wanted = self.recovery.controller.pacing_rate().filter(|_| is_paced);
        wanted.into_iter().chain(settings.rate_cap.map(|bits| bits / 8)).min()
    }

    fn pace(&mut self, now: Instant, shape: Shape, wanted: u64, settings: &Settings) -> u64 {
        let Some(rate) = self.pacing_rate(settings) else { return u64::MAX };
        let is_capped = settings.rate_cap.is_some_and(|bits| bits / 8 == rate);
        // Where packets are being lost, the queue may be too shallow for a millisecond's worth.
        let is_wary = self.is_lossy(now) && !is_capped;
        let min_rtt = self.recovery.rtt.min();
        let slice = if is_wary { GRANULARITY.min(min_rtt / 32) } else { GRANULARITY };
        let quantum = bytes_in(rate, slice).min(MAX_BATCH_BYTES as u64).max(shape.packet_size());
        let burst = if self.duties.was_idle { 10 * BASE_MTU as u64 } else { 0 };
        self.duties.was_idle = false;
        let few_packets = FEW_PACKETS * shape.packet_size();
        let unclocked = if is_wary {
            bytes_in(rate, min_rtt / 16).max(few_packets).max(burst)
        } else {
            u64::MAX
        };
        let allowance = self.pacer.allowance(now, Pace { rate, quantum, burst, unclocked }, wanted);
        // A timer is too slow to restart the acknowledgements of so short a round trip.
        if min_rtt < GRANULARITY * 2 && settings.rate_cap.is_none() {
            allowance.max(few_packets.saturating_sub(self.recovery.bytes_in_flight()))
        } else {
            allowance
        }
    }

    /// Starts a lone small packet further back, so that it makes good the loss of those before it.
    fn repeat_if_thin(&self, run: &mut Run, shape: Shape) {
        let len = run.positions.end - run.positions.start;
        let is_thin = run.packets == 1
            && run.positions.end >= self.send.end()
            && len <= shape.stride.min(BASE_MTU as u64) / 2
            && self.send.buffered() <= THIN_STREAM_BYTES;
        if is_thin {
            let room = (shape.stride - len)
                .min(self.window_room(shape).saturating_sub(len + shape.overhead));
            let repeated = (run.positions.start - self.send.base())
                .min((THIN_REPEATS * len).max(256))
                .min(room);
            run.positions.start.0 -= repeated;
            run.ack_now = true;
            // The next message may be long in coming, and on a far path so is a repair.
            run.is_doubled = !self.recovery.rtt.is_near();
        }
    }
}
