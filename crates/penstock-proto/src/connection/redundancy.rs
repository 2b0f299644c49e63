//! Guards new bytes against random loss, with repair packets or a second copy.
//!
//! Both are sent only while the path's signals show loss by chance, are paid for from the path's one
//! allowance, and ask the path for room as any data does.

use std::time::Duration;

use penstock_wire::{AckRangesBuf, Body, Data, Packet, Repair, StreamOffset};

use super::Connection;
use super::output::Output;
use super::planning::{Run, Shape};
use crate::path::Path;
use crate::recovery::Batch;
use crate::repair::{Cover, LONGEST_COVER, SMALL_PIECE};
use crate::shared::Shared;
use crate::{Instant, Settings};

/// A burst is over when nothing has been written for this long, or an eighth of the round trip.
const LULL: Duration = Duration::from_millis(2);
/// A stream with no more than this unacknowledged is thin.
const THIN_STREAM_BYTES: u64 = 8 * 1024;

/// How a run of new bytes is guarded.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Guard {
    None,
    /// Repair for this share of `loss` follows the burst.
    Repair {
        loss: f64,
        is_small_message: bool,
    },
    /// A small message goes twice, the second time with those before it.
    Copy,
}

impl Connection {
    /// The path's random loss, if the next new bytes are worth covering. In the middle of a long
    /// transfer they are not: a resend arrives before the end does.
    #[inline]
    pub(super) fn loss_to_cover(&self, now: Instant, path: &Path) -> Option<f64> {
        path.signals().random_loss(now).filter(|_| {
            let is_mid_transfer: bool =
                self.is_writer_held() && self.send.end() - self.demands.burst_start > LONGEST_COVER;
            // A probe stays plain, so that a peer whose successor knows no repair still rejects it.
            self.uses_repair
                && !(is_mid_transfer || self.duties.probe || self.recovery.rtt.is_near())
                && self.send.due_again().is_none()
        })
    }

    /// `loss` is what [`loss_to_cover`](Self::loss_to_cover) gave.
    #[inline]
    pub(super) fn choose_guard(
        &self,
        now: Instant,
        (run, shape): (&mut Run, Shape),
        loss: Option<f64>,
        path: &Path,
        settings: &Settings,
    ) -> Guard {
        if run.is_resent || !path.signals().loses_by_chance(now) {
            return Guard::None;
        }
        let is_small_message: bool = run.packets == 1
            && run.positions.end >= self.send.end()
            && run.positions.end - run.positions.start <= SMALL_PIECE.min(shape.stride / 2)
            && self.send.buffered() <= THIN_STREAM_BYTES;
        let repair = loss.map_or(Guard::None, |loss| Guard::Repair { loss, is_small_message });
        if !is_small_message || (loss.is_some() && self.has_open_cover()) {
            return repair;
        }
        // A stream that has to queue for the path has no room to spare.
        if !settings.thin_stream_repeats
            || self.membership.is_queued()
            || !path.signals().allows_doubling(now)
        {
            return Guard::None;
        }
        if loss.is_some()
            && run.positions.start < self.send.end()
            && self.may_repair_small_message()
        {
            return repair;
        }
        Guard::Copy
    }

    /// Whether a repair packet serves a small message better than copies do. It does not where
    /// messages follow each other closely, or where the lost one might have opened the connection.
    fn may_repair_small_message(&self) -> bool {
        let in_flight = u32::try_from(self.recovery.packets_in_flight()).unwrap_or(u32::MAX);
        self.opening.is_over()
            && self.send.base() > StreamOffset(0)
            && self.lull().saturating_mul(in_flight) <= self.recovery.rtt.smoothed()
    }

    /// Whether repair is about to follow packets that have left.
    fn has_open_cover(&self) -> bool {
        self.cover.as_ref().is_some_and(|cover| cover.has_fresh_pieces())
    }

    /// Notes a run of new data that has just left.
    #[inline(never)]
    pub(super) fn guard_run(
        &mut self,
        now: Instant,
        (run, shape): (&Run, Shape),
        guard: Guard,
        path: &mut Path,
    ) {
        let bytes = run.positions.start..run.positions.end.min(self.send.end());
        let allowance = self.membership.redundancy(path);
        let Guard::Repair { loss, is_small_message } = guard else {
            (self.cover, self.timers.repair, self.duties.repair) = (None, None, false);
            if guard == Guard::Copy {
                let len: u64 = run.positions.end - run.positions.start;
                allowance.earn_for_message(len);
                let wanted: u64 = (run.positions.end - self.send.base()).min(shape.stride);
                let copied: u64 = allowance.spend_on_copy(wanted);
                self.send.requeue(StreamOffset(run.positions.end.0 - copied)..run.positions.end);
            }
            return;
        };
        match is_small_message {
            true => allowance.earn_for_message(bytes.end - bytes.start),
            false => allowance.earn(bytes.end - bytes.start, loss),
        }
        self.cover.get_or_insert_default().on_sent(bytes, shape.stride);
        self.timers.tidy_later(now, false);

        let is_at_end: bool = self.send.unsent() == 0 && !self.is_writer_held();
        // Small messages do not put their repair off, or a stream of them would never get any.
        let due: Instant =
            self.timers.repair.filter(|_| is_small_message).unwrap_or(now + self.lull());
        self.duties.repair = self.send.has_sent_fin();
        self.timers.repair = (is_at_end && !self.duties.repair).then_some(due);
    }

    fn lull(&self) -> Duration {
        LULL.min(self.recovery.rtt.smoothed() / 8)
    }

    /// Writes as many symbols of the next block as the path has room for.
    #[inline(never)]
    pub(super) fn write_repair(
        &mut self,
        now: Instant,
        out: &mut Output<'_>,
        path: &mut Path,
        shared: &mut Shared,
    ) {
        let mut cover: Option<Box<Cover>> = self.cover.take();
        let loss: Option<f64> = path.signals().random_loss(now);
        let ready = cover.as_mut().zip(loss).and_then(|(cover, loss)| {
            cover.next_block(&self.send, loss, self.membership.redundancy(path))
        });
        let Some(ready) = ready else {
            (self.cover, self.duties.repair) = (cover, false);
            return self.note_nothing_due(path, &mut shared.notifier);
        };

        let (block, mut runs) = (ready.block, AckRangesBuf::default());
        let mut repair = Repair::default();
        let fin: bool = self.send.has_sent_fin() && block.end == self.send.end();
        let gone: bool = fin && self.closing.released;
        repair.data = Data { offset: block.end, fin, gone, ..Data::default() };
        (repair.pieces, repair.checksum) = (block.pieces, block.checksum);
        let (stride, mtu) = (usize::from(block.pieces.longest()), path.mtu(0));
        if self.acks.is_pending() && self.opening.is_established() && stride <= mtu / 2 {
            repair.ack = Some(self.build_ack(now, &mut runs, shared));
        }
        let size = |repair: Repair<'_>| self.packet(Body::Repair(repair)).encoded_len() + stride;
        repair.ack = repair.ack.filter(|_| size(repair) <= mtu);
        let size: usize = size(repair);
        // The path has narrowed since the pieces left.
        if size > mtu {
            self.duties.repair = false;
            return self.note_nothing_due(path, &mut shared.notifier);
        }

        let wanted: usize = ready.symbols.len().min(out.room_for(size));
        let packets: u64 = self.admit_repair(now, (wanted, stride, size), path, shared);
        let mut ack_now: bool = false;
        for number in (0..packets).map(|index| self.recovery.next_number() + index) {
            let Some(symbol) = ready.symbols.pop_front() else { break };
            // In a series, the next message draws the acknowledgement.
            ack_now = ready.symbols.is_empty() && !ready.is_in_series;
            let mut repair: Repair<'_> = repair;
            repair.index = symbol.index;
            repair.data = Data { number: number.shorten(), ack_now, ..repair.data };
            let packet: Packet<'_> = self.packet(Body::Repair(repair));
            out.push_symbol(&packet, stride, symbol);
        }
        self.cover = cover;
        if packets > 0 {
            if repair.ack.is_some() {
                self.acks.on_sent();
            }
            self.record_repair(
                now,
                Batch::without_data(packets as u32, size),
                ack_now,
                path,
                shared,
            );
        }
    }

    /// Repair is held to the same limits as data.
    fn admit_repair(
        &mut self,
        now: Instant,
        (wanted, stride, size): (usize, usize, usize),
        path: &mut Path,
        shared: &mut Shared,
    ) -> u64 {
        let (max_packets, stride, overhead) =
            (wanted as u64, stride as u64, (size - stride) as u64);
        let shape = Shape { stride, overhead, max_packets, batch: max_packets * stride };
        let wanted: u64 = max_packets.min(self.unproved_room(shape.batch, shape));
        self.admit(now, (wanted, shape.batch), shape, path, shared)
    }

    fn record_repair(
        &mut self,
        now: Instant,
        batch: Batch,
        ack_now: bool,
        path: &mut Path,
        shared: &mut Shared,
    ) {
        self.counters.repair_packets_sent += u64::from(batch.count);
        let bytes: u64 = batch.bytes();
        shared.totals.redundant_bytes_sent += bytes;
        self.record_batch(now, batch, ack_now, path);
        self.membership.spend(bytes, &self.backlog(), path, &mut shared.notifier);
    }
}
