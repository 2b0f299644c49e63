//! Symbols that are promised under the locks, and computed once those are let go.

use std::ops::Range;
use std::panic::UnwindSafe;
use std::sync::{Arc, LazyLock};

use penstock_wire::{Pieces, Repair, StreamOffset};

use super::block::CodedBlock;
use super::code::{self, MOST_SYMBOLS};

type Encode = Box<dyn FnOnce() -> Vec<Vec<u8>> + Send + UnwindSafe>;

/// One of a block's symbols. The first to be read has them all computed.
#[derive(Clone, Debug)]
pub(crate) struct LazySymbol {
    pub(crate) index: u8,
    all: Arc<LazyLock<Vec<Vec<u8>>, Encode>>,
}

impl LazySymbol {
    pub(super) fn bytes(&self) -> &[u8] {
        &self.all[usize::from(self.index)]
    }
}

/// A stretch of a batch that waits for a repair symbol.
#[derive(Debug)]
pub struct SymbolGap {
    pub(crate) range: Range<usize>,
    pub(crate) symbol: LazySymbol,
}

impl SymbolGap {
    /// Writes the symbol into `batch`. This may encode a block, so no lock should be held.
    pub fn fill(self, batch: &mut [u8]) {
        batch[self.range].copy_from_slice(self.symbol.bytes());
    }
}

impl CodedBlock {
    /// Copies a block, and promises `count` symbols of it, or as many as there can be. `read` fills
    /// in the pieces, one after another.
    pub(super) fn encode(
        (end, pieces): (StreamOffset, Pieces),
        count: u8,
        mut read: impl FnMut(&mut [u8]),
    ) -> (Self, Vec<LazySymbol>) {
        let (size, count): (usize, u8) = (pieces.longest().into(), count.min(MOST_SYMBOLS));
        let mut padded: Vec<u8> = vec![0; pieces.count() * size];
        for (range, piece) in pieces.ranges(end).zip(padded.chunks_mut(size)) {
            read(&mut piece[..(range.end - range.start) as usize]);
        }
        let block = Self { end, pieces, checksum: Repair::checksum_of(&padded) };
        let encode: Encode = Box::new(move || code::encode(&padded, size, count));
        let all = Arc::new(LazyLock::new(encode));
        (block, (0..count).map(|index| LazySymbol { index, all: all.clone() }).collect())
    }
}
