//! A batch in the making.

use penstock_wire::{CHECKSUM_LEN, Packet, PlainPacket};

use crate::repair::{LazySymbol, SymbolGap};
use crate::unfinished::{Gap, Unfinished};
use crate::{Ecn, Route, Transmit};

/// Offload needs packets of one size, so a shorter one ends the batch.
pub(super) struct Output<'a> {
    buffer: &'a mut [u8],
    pub(super) len: usize,
    pub(super) packets: usize,
    packet_size: usize,
    max_packets: usize,
    pub(super) ecn: Ecn,
    /// Present if the caller will finish the batch.
    pub(super) unfinished: Option<&'a mut Unfinished>,
    symbols: Vec<SymbolGap>,
}

impl<'a> Output<'a> {
    pub(super) fn new(
        buffer: &'a mut [u8],
        max_packets: usize,
        unfinished: Option<&'a mut Unfinished>,
    ) -> Self {
        Self {
            buffer,
            len: 0,
            packets: 0,
            packet_size: 0,
            max_packets,
            ecn: Ecn::NotCapable,
            unfinished,
            symbols: Vec::new(),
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
        self.count(head + len + CHECKSUM_LEN, 1);
    }

    /// Appends `packet`, with a gap of `len` bytes for a payload that is on loan. Room is left for
    /// `alike` more that differ only in number and offset, if it can be. Returns for how many.
    #[inline]
    pub(super) fn push_with_gap(&mut self, packet: &Packet<'_>, len: usize, alike: u64) -> u64 {
        let head = packet.encode_unsealed(&mut self.buffer[self.len..]);
        let successors = if head == PlainPacket::HEAD_LEN { alike as usize } else { 0 };
        if let Some(unfinished) = &mut self.unfinished {
            unfinished
                .gaps
                .push(Gap { payload: self.len + head..self.len + head + len, successors });
        }
        self.count(head + len + CHECKSUM_LEN, 1 + successors);
        successors as u64
    }

    /// Appends a repair `packet`, with a gap of `len` bytes for its symbol.
    pub(super) fn push_symbol(&mut self, packet: &Packet<'_>, len: usize, symbol: LazySymbol) {
        self.push(packet, len, |_| {});
        let end: usize = self.len - CHECKSUM_LEN;
        self.symbols.push(SymbolGap { range: end - len..end, symbol });
    }

    fn count(&mut self, size: usize, packets: usize) {
        self.packet_size = self.packet_size.max(size);
        self.len += size * packets;
        self.packets += packets;
    }

    /// Checksums come last: reading bytes that have only just been written would stall the CPU.
    /// Symbols may be encoded here, so the path must be unlocked.
    #[inline]
    pub(super) fn finish(self, route: Route) -> Transmit {
        let Self { buffer, len, packet_size, ecn, unfinished, symbols, .. } = self;
        let transmit = Transmit {
            route,
            len,
            packet_size,
            ecn,
            stream: None,
            is_behind_queue: false,
            is_repeat: false,
        };
        match unfinished {
            Some(unfinished) => unfinished.symbols = symbols,
            None => {
                symbols.into_iter().for_each(|gap| gap.fill(buffer));
                Unfinished::seal(&transmit, &mut buffer[..len]);
            }
        }
        transmit
    }
}
