//! The record of packets sent, one entry to a batch.

use std::collections::VecDeque;
use std::ops::Range;

use penstock_wire::{PacketNumber, StreamOffset};

use crate::Instant;
use crate::buffer::reserve_first;
use crate::path::Sent;
use crate::range_set::RangeSet;
use crate::signals::{Stamp, Successor};

/// Consecutive packets that left together, with consecutive stream positions.
#[derive(Clone, Debug)]
pub(crate) struct Batch {
    /// From 1 to 64.
    pub(crate) count: u32,
    pub(crate) positions: Range<StreamOffset>,
    /// Positions in each packet but the last.
    pub(crate) stride: u32,
    /// Bytes in each packet beside its positions.
    pub(crate) overhead: u32,
    /// Probes of the path MTU are outside congestion control, and their loss says nothing of it.
    pub(crate) is_mtu_probe: bool,
    pub(crate) is_ecn_capable: bool,
}

impl Batch {
    /// `count` packets of `size` bytes that hold no stream positions.
    pub(crate) fn without_data(count: u32, size: usize) -> Self {
        let (positions, overhead) = (StreamOffset(0)..StreamOffset(0), size as u32);
        Self { count, positions, stride: 0, overhead, is_mtu_probe: false, is_ecn_capable: false }
    }

    pub(crate) fn bytes(&self) -> u64 {
        self.bytes_of(0..self.count)
    }

    /// The batch as its path counts it.
    pub(crate) fn as_sent(&self) -> Sent {
        let size = |index: u32| self.bytes_of(index..index + 1) as u32;
        let bytes: u64 = if self.is_mtu_probe { 0 } else { self.bytes() };
        Sent { bytes, sizes: (size(0), size(self.count - 1)) }
    }

    fn positions_of(&self, packets: Range<u32>) -> Range<StreamOffset> {
        let at = |index: u32| self.positions.start + u64::from(index) * u64::from(self.stride);
        at(packets.start)..if packets.end == self.count {
            self.positions.end
        } else {
            at(packets.end)
        }
    }

    fn bytes_of(&self, packets: Range<u32>) -> u64 {
        let positions = self.positions_of(packets.clone());
        positions.end - positions.start + packets.len() as u64 * u64::from(self.overhead)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Fate {
    Acknowledged,
    Lost,
    /// Acknowledged after it was declared lost.
    Found,
}

/// Consecutive packets of one batch that met the same fate.
#[derive(Clone, Debug)]
pub(crate) struct Outcome {
    pub(crate) fate: Fate,
    pub(crate) numbers: Range<PacketNumber>,
    pub(crate) positions: Range<StreamOffset>,
    pub(crate) bytes: u64,
    /// The size of the first and largest of them.
    pub(crate) packet_size: usize,
    pub(crate) is_mtu_probe: bool,
    pub(crate) is_ecn_capable: bool,
    pub(crate) sent_at: Instant,
    /// `None` if they do not count on the path.
    pub(crate) stamp: Option<Stamp>,
    /// The batch's packets before them.
    pub(crate) index: u32,
    pub(crate) successor: Successor,
}

impl Outcome {
    pub(crate) fn packets(&self) -> u64 {
        self.numbers.end - self.numbers.start
    }
}

#[derive(Clone, Debug)]
struct Entry {
    first: PacketNumber,
    batch: Batch,
    sent_at: Instant,
    stamp: Option<Stamp>,
    /// A bit for each packet, so that a partial acknowledgement need not split the entry.
    pending: u64,
    lost: u64,
}

impl Entry {
    fn end(&self) -> PacketNumber {
        self.first + u64::from(self.batch.count)
    }

    fn mask(&self, numbers: &Range<PacketNumber>) -> u64 {
        low_bits(numbers.end - self.first) & !low_bits(numbers.start - self.first)
    }

    fn report(&self, mut mask: u64, fate: Fate, report: &mut impl FnMut(Outcome)) {
        while mask != 0 {
            let start = mask.trailing_zeros();
            let end = start + (mask >> start).trailing_ones();
            mask &= !low_bits(u64::from(end));
            report(self.outcome(start..end, fate));
        }
    }

    #[inline]
    fn outcome(&self, packets: Range<u32>, fate: Fate) -> Outcome {
        let Range { start, end } = packets;
        Outcome {
            fate,
            numbers: self.first + u64::from(start)..self.first + u64::from(end),
            positions: self.batch.positions_of(start..end),
            bytes: self.batch.bytes_of(start..end),
            packet_size: self.batch.bytes_of(start..start + 1) as usize,
            is_mtu_probe: self.batch.is_mtu_probe,
            is_ecn_capable: self.batch.is_ecn_capable,
            sent_at: self.sent_at,
            stamp: self.stamp,
            index: start,
            successor: self.fate_at(end),
        }
    }

    #[inline]
    fn fate_at(&self, index: u32) -> Successor {
        if index == self.batch.count {
            return Successor::InNextBatch;
        }
        let has_arrived: bool = (self.pending | self.lost) >> index & 1 == 0;
        let is_full: bool = self.batch.bytes_of(index..index + 1) >= self.batch.bytes_of(0..1);
        if has_arrived && is_full { Successor::Arrived } else { Successor::Unknown }
    }
}

fn low_bits(count: u64) -> u64 {
    if count >= 64 { u64::MAX } else { (1 << count) - 1 }
}

#[derive(Clone, Debug)]
pub(crate) struct Ledger {
    entries: VecDeque<Entry>,
    /// Entries before this index have no pending packet. They wait to reveal a spurious loss.
    settled: usize,
    /// Lets a repeated range be skipped without a walk over its entries.
    acknowledged: RangeSet<PacketNumber>,
    next: PacketNumber,
}

impl Ledger {
    pub(crate) fn new(first: PacketNumber) -> Self {
        Self {
            entries: VecDeque::new(),
            settled: 0,
            acknowledged: RangeSet::default(),
            next: first,
        }
    }

    pub(crate) fn next_number(&self) -> PacketNumber {
        self.next
    }

    /// Uses up a number without a packet, and returns it.
    pub(crate) fn skip(&mut self) -> PacketNumber {
        let skipped = self.next;
        self.next += 1;
        skipped
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    #[inline]
    pub(crate) fn push(&mut self, batch: Batch, sent_at: Instant, stamp: Option<Stamp>) {
        let (first, count) = (self.next, u64::from(batch.count));
        self.next += count;
        reserve_first(&mut self.entries);
        self.entries.push_back(Entry {
            first,
            batch,
            sent_at,
            stamp,
            pending: low_bits(count),
            lost: 0,
        });
    }

    /// Reports the packets in `numbers` that were not acknowledged before.
    #[inline]
    pub(crate) fn acknowledge(
        &mut self,
        numbers: Range<PacketNumber>,
        report: &mut impl FnMut(Outcome),
    ) {
        // With nothing lost or out of order, batches leave whole from the front.
        while let Some(entry) = self.entries.front()
            && entry.pending == low_bits(entry.batch.count.into())
            && numbers.start <= entry.first
            && entry.end() <= numbers.end
        {
            report(entry.outcome(0..entry.batch.count, Fate::Acknowledged));
            self.entries.pop_front();
        }
        if !self.entries.is_empty() {
            self.acknowledge_in_part(numbers, report);
        }
    }

    #[inline(never)]
    fn acknowledge_in_part(
        &mut self,
        numbers: Range<PacketNumber>,
        report: &mut impl FnMut(Outcome),
    ) {
        let Some(oldest) = self.entries.front() else { return };
        let mut rest = numbers.start.max(oldest.first)..numbers.end;
        while let Some(new) = self.acknowledged.first_gap(rest.clone()) {
            let from = self.entries.partition_point(|entry| entry.end() <= new.start);
            for entry in self.entries.range_mut(from..).take_while(|entry| entry.first < new.end) {
                let mask = entry.mask(&new);
                entry.report(entry.pending & mask, Fate::Acknowledged, report);
                if entry.lost != 0 {
                    entry.report(entry.lost & mask, Fate::Found, report);
                }
                entry.pending &= !mask;
                entry.lost &= !mask;
            }
            rest.start = new.end;
            self.acknowledged.insert(new);
        }
    }

    /// Declares lost the pending packets below `largest` that are below `by_count` too, or whose
    /// time of sending is `overdue`. Returns when the oldest survivor below `largest` left.
    pub(crate) fn declare_losses(
        &mut self,
        largest: PacketNumber,
        by_count: PacketNumber,
        overdue: impl Fn(Instant) -> bool,
        report: &mut impl FnMut(Outcome),
    ) -> Option<Instant> {
        while let Some(entry) = self.entries.get_mut(self.settled) {
            if entry.pending == 0 {
                self.settled += 1;
                continue;
            }
            let below = if overdue(entry.sent_at) { largest } else { by_count };
            let mask = entry.pending & entry.mask(&(entry.first..below));
            entry.report(mask, Fate::Lost, report);
            entry.pending &= !mask;
            entry.lost |= mask;
            if entry.pending != 0 {
                let overtaken = entry.pending & entry.mask(&(entry.first..largest)) != 0;
                return overtaken.then_some(entry.sent_at);
            }
            self.settled += 1;
        }
        None
    }

    /// Drops settled entries, but keeps one with a loss until its time of sending is `stale`.
    pub(crate) fn forget(&mut self, stale: impl Fn(Instant) -> bool) {
        while self.settled > 0 && (self.entries[0].lost == 0 || stale(self.entries[0].sent_at)) {
            self.entries.pop_front();
            self.settled -= 1;
        }
        self.acknowledged.remove_below(self.entries.front().map_or(self.next, |entry| entry.first));
    }

    /// The packets on record no longer count on any path.
    pub(crate) fn remove_stamps(&mut self) {
        self.entries.iter_mut().for_each(|entry| entry.stamp = None);
    }

    pub(crate) fn shrink(&mut self) {
        self.entries.shrink_to_fit();
        self.acknowledged.shrink();
    }
}
