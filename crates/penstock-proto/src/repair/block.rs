//! The pieces that are coded together.

use std::ops::Range;

use penstock_wire::{Pieces, Repair, StreamOffset};

/// What every repair packet of a block says about it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct CodedBlock {
    pub(crate) end: StreamOffset,
    pub(crate) pieces: Pieces,
    pub(crate) checksum: u32,
}

impl CodedBlock {
    pub(super) fn of(repair: &Repair<'_>) -> Self {
        Self { end: repair.data.offset, pieces: repair.pieces, checksum: repair.checksum }
    }

    pub(super) fn start(&self) -> StreamOffset {
        StreamOffset(self.end.0 - self.pieces.bytes())
    }

    pub(super) fn ranges(&self) -> impl Iterator<Item = Range<StreamOffset>> {
        self.pieces.ranges(self.end)
    }
}
