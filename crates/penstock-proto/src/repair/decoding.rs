//! The rebuilding of one block, as work that borrows nothing and so needs no lock.

use std::sync::Arc;

use penstock_wire::{Repair, StreamOffset};

use super::block::CodedBlock;
use super::code::{self, Symbol};

/// A decoded block does not match its checksum.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Mismatch;

/// The pieces that a block lacked, each with its offset.
pub(crate) type Rebuilt = Vec<(StreamOffset, Vec<u8>)>;

/// A block with at least as many symbols as it has pieces missing.
#[derive(Clone, Debug)]
pub(crate) struct Solvable {
    pub(super) block: CodedBlock,
    /// Each may run on past the end of its piece.
    pub(super) known: Vec<Option<Arc<[u8]>>>,
    pub(super) symbols: Vec<Symbol>,
}

impl Solvable {
    pub(crate) fn solve(self) -> Result<Rebuilt, Mismatch> {
        let Self { block, known, symbols } = self;
        let size: usize = block.pieces.longest().into();
        let lens: Vec<usize> = block.ranges().map(|at| (at.end - at.start) as usize).collect();
        let pieces = known.iter().zip(&lens).map(|(piece, &len)| piece.as_ref()?.get(..len));
        let padded: Vec<u8> = code::decode(pieces, size, symbols)
            .filter(|padded| Repair::checksum_of(padded) == block.checksum)
            .ok_or(Mismatch)?;
        let missing = block.ranges().enumerate().filter(|&(index, _)| known[index].is_none());
        Ok(missing
            .map(|(index, at)| (at.start, padded[index * size..][..lens[index]].to_vec()))
            .collect())
    }
}
