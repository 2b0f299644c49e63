//! The sender's half: which pieces are covered, and the symbols that are ready to leave.

use std::collections::VecDeque;
use std::ops::Range;

use penstock_wire::{Pieces, Repair, StreamOffset};

use super::block::CodedBlock;
use super::encoding::LazySymbol;
use super::sizing::{Allowance, symbols_needed};
use crate::stream::SendWindow;

/// Repair reaches back this far from the end of a burst, and a receiver keeps no more.
pub(crate) const LONGEST_COVER: u64 = 1 << 20;
const MOST_PIECES: usize = 16 * Pieces::MAX_COUNT;
/// A message up to this size costs little more than its headers, so it earns a packet of redundancy.
pub(crate) const SMALL_PIECE: u64 = 600;
const MOST_SMALL_PIECES: usize = 5;
/// A block of small messages takes in this many earlier ones, in case their repair was lost too.
const OVERLAP: usize = 3;

#[derive(Clone, Debug, Default)]
pub(crate) struct Cover {
    /// The length of each piece, and the bytes that they span.
    pieces: VecDeque<u16>,
    span: Range<StreamOffset>,
    /// This many of the first pieces have been in a block already.
    repaired: usize,
    ready: Option<Ready>,
}

/// A block with symbols that are yet to be sent.
#[derive(Clone, Debug)]
pub(crate) struct Ready {
    pub(crate) block: CodedBlock,
    pub(crate) symbols: VecDeque<LazySymbol>,
    /// Earlier messages are still in flight, so another will probably follow soon.
    pub(crate) is_in_series: bool,
}

impl Cover {
    /// The new `bytes` have left in covered packets of `stride` each.
    pub(crate) fn on_sent(&mut self, bytes: Range<StreamOffset>, stride: u64) {
        if bytes.start != self.span.end {
            *self = Self { span: bytes.start..bytes.start, ..Self::default() };
        }
        while self.span.end < bytes.end {
            let len: u64 = stride.min(bytes.end - self.span.end);
            self.pieces.push_back(len as u16);
            self.span.end += len;
        }
        while self.pieces.len() > MOST_PIECES || self.span.end - self.span.start > LONGEST_COVER {
            self.forget(1);
        }
    }

    /// Whether some pieces have been in no block yet.
    pub(crate) fn has_fresh_pieces(&self) -> bool {
        self.pieces.len() > self.repaired
    }

    /// The block to send symbols of now, if any is left that the peer may need.
    pub(crate) fn next_block(
        &mut self,
        send: &SendWindow,
        loss: f64,
        allowance: &mut Allowance,
    ) -> Option<&mut Ready> {
        self.ready.take_if(|ready| ready.symbols.is_empty() || ready.block.end <= send.base());
        // What lies before an acknowledged packet has arrived, or is about to be sent again.
        while !self.pieces.is_empty() && self.span.start < send.furthest_acknowledged() {
            self.forget(1);
        }
        while self.ready.is_none() && self.has_fresh_pieces() {
            self.ready = match self.holds_small_messages() {
                true => self.cut_small_block(send, loss, allowance),
                false => self.cut_block(send, loss, allowance),
            };
        }
        self.ready.as_mut()
    }

    fn holds_small_messages(&self) -> bool {
        self.pieces.len() - self.repaired <= MOST_SMALL_PIECES
            && self.pieces.range(self.repaired..).map(|&len| u64::from(len)).sum::<u64>()
                <= SMALL_PIECE
    }

    fn cut_small_block(
        &mut self,
        send: &SendWindow,
        loss: f64,
        allowance: &mut Allowance,
    ) -> Option<Ready> {
        let pieces: Pieces = self.first_pieces(self.pieces.len());
        let wanted: u8 = symbols_needed(self.pieces.len() - self.repaired, 1, loss).max(1);
        let count: u8 = allowance.spend(wanted, symbol_size(&pieces), 1);
        let ready: Option<Ready> = (count > 0).then(|| self.encode(pieces, count, send));
        self.forget(self.pieces.len().saturating_sub(OVERLAP));
        self.repaired = self.pieces.len();
        ready
    }

    /// Blocks are made equal, since a short one needs more symbols for each piece.
    fn cut_block(
        &mut self,
        send: &SendWindow,
        loss: f64,
        allowance: &mut Allowance,
    ) -> Option<Ready> {
        self.forget(self.repaired);
        let blocks: usize = self.pieces.len().div_ceil(Pieces::MAX_COUNT);
        let pieces: Pieces = self.first_pieces(self.pieces.len().div_ceil(blocks));
        let size: u64 = symbol_size(&pieces);
        let count: u8 = allowance.spend(symbols_needed(pieces.count(), blocks, loss), size, blocks);
        let ready: Option<Ready> = (count > 0).then(|| self.encode(pieces, count, send));
        self.forget(pieces.count());
        ready
    }

    /// As many of the first `most` pieces as one block can describe.
    fn first_pieces(&self, most: usize) -> Pieces {
        let mut pieces = Pieces::default();
        self.pieces.iter().take(most).all(|&len| pieces.push(len));
        pieces
    }

    fn encode(&self, pieces: Pieces, count: u8, send: &SendWindow) -> Ready {
        let mut cursor = send.cursor(self.span.start);
        let end: StreamOffset = self.span.start + pieces.bytes();
        let (block, symbols) =
            CodedBlock::encode((end, pieces), count, |piece| cursor.copy_to(piece));
        Ready { block, symbols: symbols.into(), is_in_series: self.repaired > 0 }
    }

    fn forget(&mut self, count: usize) {
        self.span.start += self.pieces.drain(..count).map(u64::from).sum::<u64>();
        self.repaired = self.repaired.saturating_sub(count);
    }
}

fn symbol_size(pieces: &Pieces) -> u64 {
    u64::from(pieces.longest()) + Repair::MAX_OVERHEAD as u64
}

#[cfg(test)]
mod tests {
    use penstock_wire::PacketNumber;

    use super::*;
    use crate::buffer::Memory;

    struct Sender(Cover, SendWindow, Allowance);

    impl Sender {
        fn new(earned: u64) -> Self {
            let (mut send, mut allowance) = (SendWindow::default(), Allowance::default());
            send.write(&vec![7; 2 << 20], &mut Memory::new(u64::MAX));
            allowance.earn(earned * 2, 0.25);
            Self(Cover::default(), send, allowance)
        }

        fn send(&mut self, packets: u64, stride: u64) {
            let bytes = self.1.next()..self.1.next() + packets * stride;
            self.1.on_sent(bytes.clone());
            self.0.on_sent(bytes, stride);
        }

        /// Each block's pieces, and whether it is in a series.
        fn blocks(&mut self) -> Vec<(usize, bool)> {
            let next = || {
                let ready: &mut Ready = self.0.next_block(&self.1, 0.05, &mut self.2)?;
                assert!(!std::mem::take(&mut ready.symbols).is_empty());
                Some((ready.block.pieces.count(), ready.is_in_series))
            };
            std::iter::from_fn(next).collect()
        }
    }

    #[test]
    fn a_burst_s_unacknowledged_end_is_cut_into_equal_blocks() {
        for (packets, stride, covered) in [(100, 1000, 100), (1100, 100, 1024), (1000, 2000, 524)] {
            let mut sender = Sender::new(1 << 20);
            sender.send(packets, stride);
            let pieces: Vec<usize> = sender.blocks().iter().map(|block| block.0).collect();
            assert_eq!(pieces.iter().sum::<usize>(), covered);
            assert!(pieces.iter().all(|count| count.abs_diff(pieces[0]) <= 1), "{pieces:?}");
        }
        let mut sender = Sender::new(1 << 20);
        sender.send(10, 1000);
        sender.1.on_acknowledged(PacketNumber(3), StreamOffset(3000)..StreamOffset(4000));
        assert_eq!(sender.blocks(), [(6, false)]);
    }

    #[test]
    fn only_a_small_message_s_block_takes_in_those_before_it() {
        let mut sender = Sender::new(1 << 20);
        let blocks = [(1, 100), (1, 100), (4, 100), (1, 100), (6, 10), (1, 100), (1, 700)].map(
            |(packets, stride)| {
                sender.send(packets, stride);
                sender.blocks()[0]
            },
        );
        assert_eq!(
            blocks,
            [(1, false), (2, true), (6, true), (4, true), (6, false), (1, false), (1, false)]
        );
    }

    #[test]
    fn a_symbol_is_paid_for_with_its_headers() {
        for stride in [100, 1000] {
            let mut sender = Sender::new(stride + 10);
            sender.send(1, stride);
            assert_eq!(sender.blocks(), []);
        }
    }
}
