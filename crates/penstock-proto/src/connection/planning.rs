//! Decides which stream positions leave next, and in how many packets.

use std::ops::Range;

use penstock_wire::{DATA_OVERHEAD, StreamOffset};

use super::Connection;
use crate::path::{BASE_MTU, Path, Request};
use crate::shared::Shared;
use crate::stream::ShortPacket;
use crate::{Instant, Settings};

/// With this much in flight, the peer may take the data for whole batches.
const BATCH_BYTES: u64 = 32 * 1024;
/// Ten packets (RFC 6928).
const UNPROVED_BYTES: u64 = 10 * BASE_MTU as u64;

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
    pub(super) is_resent: bool,
}

impl Connection {
    pub(super) fn plan_run(
        &mut self,
        now: Instant,
        shape: Shape,
        path: &mut Path,
        shared: &mut Shared,
    ) -> Option<Run> {
        let again = self.send.due_again();
        let mut positions = again.clone().unwrap_or_else(|| self.send.due_in_order());
        // A peer that has gone does not care where the stream ends.
        if self.peer_is_gone() && self.send.bytes_are_acknowledged() {
            positions.end = positions.start;
        }
        let is_probe = self.duties.probe;
        // A far flow with more to send asks at its path's interval, which a thin way back widens.
        let asks_steadily = self.opening.asks_for_acks
            && !path.signals().rtt().is_near()
            && self.recovery.expects_prompt_ack()
            && self.send.unsent() >= path.ack_interval();
        let mut ack_now = is_probe || (again.is_some() && !asks_steadily);
        if again.is_none() && !is_probe {
            positions.end = self.worth_sending(&positions, shape, &mut ack_now);
        }
        if positions.is_empty() || !self.opening.may_send_data() {
            self.note_nothing_due(path, &mut shared.notifier);
            return None;
        }

        let bytes = positions.end.min(self.send.end()) - positions.start;
        let needed = bytes.div_ceil(shape.stride).max(1);
        let by_fixed_window = self.fixed_window_room(&positions, shape, path, &shared.settings);
        let wanted = needed
            .min(shape.max_packets)
            .min(by_fixed_window)
            .min(self.unproved_room(bytes, shape))
            .min(self.packets_until_request(shape, path));
        let packets: u64 =
            self.admit(now, (if is_probe { 1 } else { wanted }, bytes), shape, path, shared);
        if packets == 0 {
            self.duties.has_held_data = true;
            return None;
        }
        if packets < needed {
            positions.end = positions.start + packets * shape.stride;
        }

        let sent_bytes = bytes.min(packets * shape.stride);
        let wire_bytes = sent_bytes + packets * shape.overhead;
        let fills_window = (!asks_steadily
            && path.room(shape.packet_size()) < wire_bytes + shape.packet_size())
            || packets == self.unproved_room(bytes, shape)
            || positions.end + shape.stride > self.send.edge();
        let is_awaited =
            positions.start < self.demands.awaited && positions.end >= self.demands.awaited;
        let ends_dropped_stream = self.closing.released && positions.end > self.send.end();
        let settings = &shared.settings;
        ack_now |=
            self.is_time_to_ask(wire_bytes, positions.end >= self.send.end(), path, settings);
        let ack_each = settings.fixed_window.is_some();
        Some(Run {
            positions,
            packets,
            ack_now: ack_now || ack_each || fills_window || is_awaited || ends_dropped_stream,
            ack_each,
            ends_short: sent_bytes < packets * shape.stride,
            is_resent: again.is_some(),
        })
    }

    /// How many of the `wanted` packets, which hold up to `bytes`, the path has room for now.
    #[inline]
    pub(super) fn admit(
        &mut self,
        now: Instant,
        (wanted, bytes): (u64, u64),
        shape: Shape,
        path: &mut Path,
        shared: &mut Shared,
    ) -> u64 {
        let request = Request {
            packets: wanted,
            bytes: bytes.min(wanted * shape.stride) + wanted * shape.overhead,
            packet_size: shape.packet_size(),
            // A batch costs both hosts nearly as much however short the window cuts it.
            is_all_or_none: self.is_ack_imminent(),
            probe_after: self.duties.probe.then(|| self.recovery.probe.waited()),
            backlog: self.backlog(),
        };
        self.membership.request(now, &request, path, (&shared.settings, &mut shared.notifier))
    }

    /// How many packets may go to an address that has not yet proved that it receives, as after an
    /// early opening. What the path remembers does not count for it.
    pub(super) fn unproved_room(&self, bytes: u64, shape: Shape) -> u64 {
        let room: u64 = match self.opening.credit_left() {
            Some(credit) => u64::from(credit).saturating_sub(self.duties.batch_len),
            None if self.opening.is_over() => return u64::MAX,
            None if self.opening.early.is_none() && !self.opening.is_requesting() => {
                return u64::MAX;
            }
            None => UNPROVED_BYTES.saturating_sub(self.recovery.bytes_in_flight()),
        };
        let takes_all = bytes + bytes.div_ceil(shape.stride) * shape.overhead <= room;
        if takes_all { u64::MAX } else { room / shape.packet_size() }
    }

    /// Only a run's last packet asks for an acknowledgement, so where those must be evenly spread,
    /// a run ends when one is due. The batch goes on with the next.
    fn packets_until_request(&self, shape: Shape, path: &Path) -> u64 {
        if !(self.opening.asks_for_acks && path.spreads_ack_requests()) {
            return u64::MAX;
        }
        let unasked = self.duties.unasked.min(self.recovery.bytes_in_flight());
        path.ack_interval().saturating_sub(unasked).div_ceil(shape.packet_size()).max(1)
    }

    /// Whether the next `bytes` should ask for their acknowledgement, so that the windows stay open.
    fn is_time_to_ask(
        &self,
        bytes: u64,
        are_the_last: bool,
        path: &Path,
        settings: &Settings,
    ) -> bool {
        let unasked = self.duties.unasked.min(self.recovery.bytes_in_flight()) + bytes;
        let own_window =
            (self.send.edge() - self.send.base()).min(self.demands.options.send_limit(settings));
        if !self.opening.asks_for_acks {
            // A near peer waits for several batches, so one request is kept in flight.
            return self.recovery.rtt.is_near()
                && self.recovery.bytes_in_flight() + bytes >= BATCH_BYTES
                && (!self.recovery.expects_prompt_ack() || self.send.buffered() >= own_window / 2);
        }
        // On a near path the writer is usually back at once. But what others leave unanswered adds up.
        let others = self.membership.others_in_flight(path);
        let may_pause = !path.signals().rtt().is_near() || others > path.congestion_window() / 4;
        unasked >= path.ack_interval().min(own_window / 4)
            || (are_the_last && may_pause && unasked > BASE_MTU as u64 * 2)
            || self.membership.would_end_turn(bytes, &self.backlog(), path)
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
        let keeps_position = self.membership.wants_quota();
        if may_wait
            && !keeps_position
            && self.is_ack_imminent()
            && bytes < shape.batch
            && self.duties.batch_len == 0
        {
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

    /// Whether a whole batch is under way on a short path, and will be answered at once.
    #[inline]
    fn is_ack_imminent(&self) -> bool {
        self.recovery.rtt.is_short_path()
            && self.recovery.bytes_in_flight() >= BATCH_BYTES
            && self.recovery.expects_prompt_ack()
    }

    /// A fixed window counts from the first unacknowledged byte, as the textbook's does.
    fn fixed_window_room(
        &self,
        positions: &Range<StreamOffset>,
        shape: Shape,
        path: &Path,
        settings: &Settings,
    ) -> u64 {
        let Some(window) = settings.fixed_window.map(u64::from) else { return u64::MAX };
        let plain_stride = path.packet_size() - DATA_OVERHEAD as u64;
        let by_offset =
            ((self.send.base() + window * plain_stride) - positions.start) / shape.stride;
        by_offset.min(window.saturating_sub(self.recovery.packets_in_flight()))
    }
}
