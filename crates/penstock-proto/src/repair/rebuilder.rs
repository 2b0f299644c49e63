//! The receiver's half: keeps covered pieces, and rebuilds those that are missing.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use penstock_wire::{Repair, StreamOffset};

use super::block::CodedBlock;
use super::code::{MOST_SYMBOLS, Symbol};
use super::cover::LONGEST_COVER;
use super::decoding::Solvable;
use crate::buffer::Memory;

/// What a piece or a symbol costs beside its bytes.
const BOOKKEEPING: u64 = 96;
/// Copies are a luxury, so they come only out of the first sixteenth of the memory budget.
const PART_OF_BUDGET: u64 = 16;
/// Beside the arithmetic, which is at most 64 products for each byte of the symbols that it uses up,
/// decoding takes as long as if each piece were this much longer, and there were this many more.
const WORK_OF_A_PIECE: u64 = 512;
const WORK_OF_A_BLOCK: u64 = 4;
/// Each packet pays for this many times its own part in a decoding. So whatever blocks a peer
/// describes, the time spent on them is in proportion to what it has sent.
const WORK_EARNED: u64 = 4;

#[derive(Clone, Debug, Default)]
pub(crate) struct Rebuilder {
    pieces: BTreeMap<StreamOffset, Arc<[u8]>>,
    /// The latest block, and its symbols until it is whole. A block's symbols travel together.
    block: Option<CodedBlock>,
    symbols: Vec<Symbol>,
    /// The block has been handed out, so its other symbols must not start the same work again.
    is_taken: bool,
    cost: u64,
    work_allowed: u64,
    was_used: bool,
}

impl Rebuilder {
    /// A covered segment or a repair packet has brought `len` bytes.
    pub(crate) fn on_packet(&mut self, len: usize) {
        let work: u64 = WORK_EARNED * (len as u64 + WORK_OF_A_PIECE);
        (self.work_allowed, self.was_used) = (self.work_allowed.saturating_add(work), true);
    }

    /// Copies a piece, if there is room. `window` is the stream's receive window.
    pub(crate) fn keep(
        &mut self,
        offset: StreamOffset,
        bytes: &[u8],
        window: u64,
        memory: &mut Memory,
    ) {
        if !self.pieces.contains_key(&offset) && self.make_room(bytes.len(), window, memory) {
            self.pieces.insert(offset, bytes.into());
        }
    }

    /// Takes a symbol. The stream has arrived up to `in_order`.
    pub(crate) fn on_repair(
        &mut self,
        repair: &Repair<'_>,
        (in_order, window): (StreamOffset, u64),
        memory: &mut Memory,
    ) {
        let (block, symbol) = (CodedBlock::of(repair), repair.data.payload);
        self.on_packet(symbol.len());
        if self.block.is_some_and(|latest| block.end < latest.end) {
            return;
        }
        if self.block.replace(block) != Some(block) {
            self.is_taken = false;
            self.take_symbols(memory);
            while self.pieces.first_key_value().is_some_and(|(&at, _)| at < block.start()) {
                self.drop_first_piece(memory);
            }
        }
        if block.end > in_order
            && !self.is_taken
            && repair.index < MOST_SYMBOLS
            && self.symbols.len() < self.missing(&block).count()
            && self.symbols.iter().all(|(index, _)| *index != repair.index)
            && self.make_room(symbol.len(), window, memory)
        {
            self.symbols.push((repair.index, symbol.to_vec()));
        }
    }

    /// The latest block, once it has enough symbols, if it lacks a piece that reaches past `in_order`.
    pub(crate) fn take_solvable(
        &mut self,
        in_order: StreamOffset,
        memory: &mut Memory,
    ) -> Option<Solvable> {
        let block: CodedBlock = self.block.filter(|_| !self.symbols.is_empty())?;
        if self.missing(&block).all(|range| range.end <= in_order) {
            self.take_symbols(memory);
            return None;
        }
        if self.missing(&block).count() > self.symbols.len() {
            return None;
        }
        let work: u64 = (block.pieces.count() as u64 + WORK_OF_A_BLOCK)
            * (u64::from(block.pieces.longest()) + WORK_OF_A_PIECE);
        self.work_allowed = self.work_allowed.checked_sub(work)?;
        self.is_taken = true;
        let known = block.ranges().map(|range| self.piece(&range).cloned()).collect();
        Some(Solvable { block, known, symbols: self.take_symbols(memory) })
    }

    pub(crate) fn holds(&self, range: &Range<StreamOffset>) -> bool {
        self.piece(range).is_some()
    }

    /// Whether any packet has come since the last call.
    pub(crate) fn take_use(&mut self) -> bool {
        std::mem::take(&mut self.was_used)
    }

    pub(crate) fn release(self, memory: &mut Memory) {
        memory.refund(self.cost);
    }

    fn piece(&self, range: &Range<StreamOffset>) -> Option<&Arc<[u8]>> {
        self.pieces.get(&range.start).filter(|piece| piece.len() as u64 >= range.end - range.start)
    }

    fn missing(&self, block: &CodedBlock) -> impl Iterator<Item = Range<StreamOffset>> {
        block.ranges().filter(|range| !self.holds(range))
    }

    /// Charges for `len` more bytes, at the expense of the oldest pieces, and says whether they fit.
    fn make_room(&mut self, len: usize, window: u64, memory: &mut Memory) -> bool {
        // A sender covers no more than it has in flight, and symbols add less than that again.
        let limit: u64 = (2 * window).min(LONGEST_COVER + LONGEST_COVER / 4);
        let cost: u64 = len as u64 + BOOKKEEPING;
        let fits = |held: u64, memory: &Memory| {
            held + cost <= limit && cost <= memory.left_of_part(PART_OF_BUDGET).min(memory.free())
        };
        while !fits(self.cost, memory) {
            if !self.drop_first_piece(memory) {
                return false;
            }
        }
        self.cost += cost;
        memory.charge(cost);
        true
    }

    fn drop_first_piece(&mut self, memory: &mut Memory) -> bool {
        self.pieces.pop_first().map(|(_, piece)| self.refund(piece.len(), memory)).is_some()
    }

    fn take_symbols(&mut self, memory: &mut Memory) -> Vec<Symbol> {
        let symbols: Vec<Symbol> = std::mem::take(&mut self.symbols);
        symbols.iter().for_each(|(_, symbol)| self.refund(symbol.len(), memory));
        symbols
    }

    fn refund(&mut self, len: usize, memory: &mut Memory) {
        self.cost -= len as u64 + BOOKKEEPING;
        memory.refund(len as u64 + BOOKKEEPING);
    }
}
