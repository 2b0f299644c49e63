//! Decides which of a connection's packets are covered, and writes the repair that follows them.

use std::time::Duration;

use penstock_wire::{AckRangesBuf, Body, Data, Packet, Repair, StreamOffset};

use super::Connection;
use super::output::Output;
use super::planning::{Run, Shape};
use crate::Instant;
use crate::path::Path;
use crate::recovery::Batch;
use crate::repair::{Cover, LONGEST_COVER};
use crate::shared::Shared;

/// A burst is over when nothing has been written for this long, or an eighth of the round trip.
const LULL: Duration = Duration::from_millis(2);

impl Connection {
    /// The path's random loss, if the next new bytes are worth covering. In the middle of a long
    /// transfer they are not: a resend arrives before the end does.
    #[inline]
    pub(super) fn loss_to_cover(&self, now: Instant, path: &Path) -> Option<f64> {
        path.losses.random_rate(now).filter(|_| {
            let is_mid_transfer: bool =
                self.is_writer_held() && self.send.end() - self.demands.burst_start > LONGEST_COVER;
            // A probe stays plain, so that a peer whose successor knows no repair still rejects it.
            self.uses_repair
                && !(is_mid_transfer || self.duties.probe || self.recovery.rtt.is_near())
                && self.send.due_again().is_none()
                && !path.flight.is_policed()
        })
    }

    /// Whether a repair packet serves a small message better than copies do. It does not where
    /// messages follow each other closely, or where the lost one might have opened the connection.
    pub(super) fn may_repair_small_message(&self) -> bool {
        let in_flight = u32::try_from(self.recovery.packets_in_flight()).unwrap_or(u32::MAX);
        self.opening.is_over()
            && self.send.base() > StreamOffset(0)
            && self.lull().saturating_mul(in_flight) <= self.recovery.rtt.smoothed()
    }

    /// Whether repair is about to follow packets that have left.
    pub(super) fn has_open_cover(&self) -> bool {
        self.cover.as_ref().is_some_and(|cover| cover.has_fresh_pieces())
    }

    /// Notes a run of new data that has just left, covered for this `loss` or not at all.
    #[inline(never)]
    pub(super) fn cover_run(
        &mut self,
        now: Instant,
        (run, shape): (&Run, Shape),
        loss: Option<f64>,
        path: &mut Path,
    ) {
        let Some(loss) = loss else {
            (self.cover, self.timers.repair, self.duties.repair) = (None, None, false);
            return;
        };
        let bytes = run.positions.start..run.positions.end.min(self.send.end());
        path.losses.repair_allowance.earn(bytes.end - bytes.start, loss);
        self.cover.get_or_insert_default().on_sent(bytes, shape.stride);
        self.timers.tidy_later(now, false);

        let is_at_end: bool = self.send.unsent() == 0 && !self.is_writer_held();
        // Small messages do not put their repair off, or a stream of them would never get any.
        let due: Instant = self.timers.repair.filter(|_| run.is_thin).unwrap_or(now + self.lull());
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
        let loss: Option<f64> = path.losses.random_rate(now);
        let ready = cover.as_mut().zip(loss).and_then(|(cover, loss)| {
            cover.next_block(&self.send, loss, &mut path.losses.repair_allowance)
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
        let (stride, mtu) = (usize::from(block.pieces.longest()), path.mtu.current());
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
        let is_charged: bool = self.is_charged();
        if is_charged {
            self.sharing.is_active = true;
            path.pacer.on_sent(batch.bytes());
            self.spend_turn(batch.bytes(), path, &mut shared.notifier);
        }
        self.recovery.on_sent(now, batch, ack_now, is_charged.then_some(path));
    }
}
