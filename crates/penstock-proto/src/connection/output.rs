//! A batch in the making.

use std::num::NonZeroU16;

use penstock_wire::{CHECKSUM_LEN, Packet, StreamOffset, checksum_of, seal};

use crate::buffer::Cursor;
use crate::transmit::{Hole, Pieces};
use crate::{Ecn, MAX_BATCH_BYTES, Route, Transmit};

/// Offload needs packets of one size, so a shorter one ends the batch.
pub(super) struct Output<'a> {
    buffer: &'a mut [u8],
    pub(super) len: usize,
    pub(super) packets: usize,
    packet_size: usize,
    max_packets: usize,
    pub(super) ecn: Ecn,
    may_leave_hole: bool,
    hole: Option<Hole>,
}

impl<'a> Output<'a> {
    pub(super) fn new(buffer: &'a mut [u8], max_packets: usize, may_leave_hole: bool) -> Self {
        Self {
            buffer,
            len: 0,
            packets: 0,
            packet_size: 0,
            max_packets,
            ecn: Ecn::NotCapable,
            may_leave_hole,
            hole: None,
        }
    }

    pub(super) fn room_for(&self, packet_size: usize) -> usize {
        let matches = self.packets == 0
            || (packet_size == self.packet_size && self.len.is_multiple_of(packet_size));
        if matches {
            ((self.buffer.len() - self.len) / packet_size).min(self.max_packets - self.packets)
        } else {
            0
        }
    }

    /// Appends `packet`, with `len` more bytes of payload that `fill` provides.
    #[inline]
    pub(super) fn push(&mut self, packet: &Packet<'_>, len: usize, fill: impl FnOnce(&mut [u8])) {
        let out = &mut self.buffer[self.len..];
        let head = packet.encode_unsealed(out);
        fill(&mut out[head..head + len]);
        self.count(head + len + CHECKSUM_LEN);
    }

    /// Appends `packet`, with the next `len` bytes of the stream, which start at `offset`.
    #[inline]
    pub(super) fn push_from(
        &mut self,
        packet: &Packet<'_>,
        (offset, len): (StreamOffset, usize),
        cursor: &mut Cursor<'_>,
    ) {
        // A packet this large is alone in its batch. For many small ones, gathering costs the
        // kernel more than the copy costs here.
        let is_huge = self.may_leave_hole && len > MAX_BATCH_BYTES / 2;
        match is_huge.then(|| cursor.pieces(len)).flatten() {
            Some(pieces) => self.push_around(packet, (offset, len), pieces),
            None => self.push(packet, len, |payload| cursor.copy_to(payload)),
        }
    }

    #[inline(never)]
    fn push_around(
        &mut self,
        packet: &Packet<'_>,
        (offset, len): (StreamOffset, usize),
        pieces: Pieces<'_>,
    ) {
        debug_assert_eq!(self.packets, 0);
        let head = packet.encode_unsealed(self.buffer);
        let checksum = checksum_of(&self.buffer[..head], pieces);
        self.buffer[head + len..][..CHECKSUM_LEN].copy_from_slice(&checksum);
        self.hole = NonZeroU16::new(head as u16).map(|at| Hole { at, offset });
        self.count(head + len + CHECKSUM_LEN);
    }

    fn count(&mut self, size: usize) {
        self.packet_size = self.packet_size.max(size);
        self.len += size;
        self.packets += 1;
    }

    /// Checksums come last: reading bytes that have only just been written would stall the CPU.
    #[inline]
    pub(super) fn finish(self, route: Route) -> Transmit {
        let Self { buffer, len, packet_size, ecn, hole, .. } = self;
        if hole.is_none() {
            buffer[..len].chunks_mut(packet_size).for_each(seal);
        }
        Transmit { route, len, packet_size, ecn, stream: None, hole }
    }
}
