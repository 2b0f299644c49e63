//! The costly part of writing a batch, left for the caller to do with no lock held.

use std::ops::Range;

use penstock_wire::{CHECKSUM_LEN, PlainPacket, checksum_of, seal_batch};

use crate::buffer::{Loan, Pool};
use crate::repair::SymbolGap;
use crate::{MAX_BATCH_BYTES, Transmit};

/// What a batch still lacks: its checksums, its repair symbols, and the payloads of its larger runs.
#[derive(Debug, Default)]
pub struct Unfinished {
    pub(crate) payloads: Loan,
    /// Where they go in the batch.
    pub(crate) gaps: Vec<Gap>,
    pub(crate) symbols: Vec<SymbolGap>,
}

#[derive(Debug)]
pub(crate) struct Gap {
    pub(crate) payload: Range<usize>,
    /// The packets after this one that are missing whole. They differ only in number and offset.
    pub(crate) successors: usize,
}

impl Unfinished {
    /// Whether any payload is missing.
    #[inline]
    pub fn has_gaps(&self) -> bool {
        !self.gaps.is_empty()
    }

    /// Hands over the missing symbols, for a caller that begins more batches before it fills any.
    #[inline]
    pub fn take_symbols(&mut self) -> Vec<SymbolGap> {
        std::mem::take(&mut self.symbols)
    }

    /// Copies the payloads into `batch`, and any symbols that were not taken.
    #[inline]
    pub fn fill(&mut self, batch: &mut [u8], pool: &Pool) {
        self.symbols.drain(..).for_each(|gap| gap.fill(batch));
        let (mut pieces, mut piece) = (self.payloads.pieces(), &[][..]);
        let mut copy_to = |mut out: &mut [u8]| {
            while !out.is_empty() {
                if piece.is_empty() {
                    piece = pieces.next().expect("each gap's bytes were lent");
                }
                let (part, target);
                (part, piece) = piece.split_at(piece.len().min(out.len()));
                (target, out) = out.split_at_mut(part.len());
                target.copy_from_slice(part);
            }
        };
        for Gap { payload, successors } in self.gaps.drain(..) {
            copy_to(&mut batch[payload.clone()]);
            let mut head = *batch[..payload.start].last_chunk().expect("a payload follows a head");
            let size = PlainPacket::HEAD_LEN + payload.len() + CHECKSUM_LEN;
            for packet in batch[payload.end + CHECKSUM_LEN..].chunks_mut(size).take(successors) {
                PlainPacket::advance_head(&mut head, payload.len());
                packet[..PlainPacket::HEAD_LEN].copy_from_slice(&head);
                copy_to(&mut packet[PlainPacket::HEAD_LEN..][..payload.len()]);
            }
        }
        drop(pieces);
        self.payloads.end(pool);
    }

    /// Writes the checksums of a batch that has no gaps.
    #[inline]
    pub fn seal(transmit: &Transmit, batch: &mut [u8]) {
        seal_batch(batch, transmit.packet_size);
    }

    /// If `batch` is one very large packet: its parts, so that it can be sent without the copy. For
    /// many small ones, gathering costs the kernel more than the copy costs here.
    pub fn parts<'a>(&'a self, batch: &'a mut [u8]) -> Option<impl Iterator<Item = &'a [u8]>> {
        let [Gap { payload: gap, successors: 0 }] = &self.gaps[..] else { return None };
        let is_whole = gap.end + CHECKSUM_LEN == batch.len() && gap.len() > MAX_BATCH_BYTES / 2;
        (is_whole && self.payloads.pieces().len() <= 4).then(|| {
            let checksum = checksum_of(&batch[..gap.start], self.payloads.pieces());
            batch[gap.end..].copy_from_slice(&checksum);
            let (head, tail) = (&batch[..gap.start], &batch[gap.end..]);
            [head].into_iter().chain(self.payloads.pieces()).chain([tail])
        })
    }

    /// Gives up the payloads.
    pub fn clear(&mut self, pool: &Pool) {
        self.gaps.clear();
        self.payloads.end(pool);
    }
}
