use penstock_wire::{Data, Pieces, Repair, ShortNumber, StreamOffset};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::block::CodedBlock;
use super::code::{MOST_SYMBOLS, Symbol};
use super::decoding::{Mismatch, Solvable};
use super::rebuilder::Rebuilder;
use super::sizing::{Allowance, symbols_needed};
use crate::buffer::Memory;

const START: StreamOffset = StreamOffset(0);
const WINDOW: u64 = 1 << 20;

fn content(offset: StreamOffset, len: usize) -> Vec<u8> {
    (offset.0..).take(len).map(|at| (at * at % 251) as u8).collect()
}

/// A block of as many of `lens` as fit, from `start`.
fn encode(start: StreamOffset, lens: &[u16], count: u8) -> (CodedBlock, Vec<Symbol>) {
    let (mut pieces, mut at) = (Pieces::default(), start);
    lens.iter().all(|&len| pieces.push(len));
    let (block, symbols) = CodedBlock::encode((start + pieces.bytes(), pieces), count, |piece| {
        piece.copy_from_slice(&content(at, piece.len()));
        at += piece.len() as u64;
    });
    (block, symbols.iter().map(|symbol| (symbol.index, symbol.bytes().to_vec())).collect())
}

struct Receiver {
    rebuilder: Rebuilder,
    memory: Memory,
    window: u64,
}

impl Receiver {
    fn new(budget: u64, window: u64) -> Self {
        Self { rebuilder: Rebuilder::default(), memory: Memory::new(budget), window }
    }

    fn piece(&mut self, offset: StreamOffset, bytes: &[u8]) {
        self.rebuilder.on_packet(bytes.len());
        self.rebuilder.keep(offset, bytes, self.window, &mut self.memory);
    }

    fn symbol(
        &mut self,
        block: &CodedBlock,
        symbol: &Symbol,
    ) -> Result<Vec<(StreamOffset, Vec<u8>)>, Mismatch> {
        self.offer(block, symbol).map_or(Ok(Vec::new()), Solvable::solve)
    }

    fn offer(&mut self, block: &CodedBlock, (index, bytes): &Symbol) -> Option<Solvable> {
        let mut repair = Repair::default();
        repair.data = Data::new(ShortNumber(0), block.end, bytes);
        (repair.pieces, repair.checksum, repair.index) = (block.pieces, block.checksum, *index);
        self.rebuilder.on_repair(&repair, (START, self.window), &mut self.memory);
        self.rebuilder.take_solvable(START, &mut self.memory)
    }
}

/// The symbols are part of the wire format, so a new version of the code must give the same.
#[test]
fn the_example_of_rule_8_7() {
    let (mut pieces, mut text) = (Pieces::default(), &b"penstock"[..]);
    assert!([3, 3, 2].into_iter().all(|len| pieces.push(len)));
    let (block, symbols) = CodedBlock::encode((StreamOffset(8), pieces), 64, |piece| {
        piece.copy_from_slice(text.split_off(..piece.len()).unwrap());
    });
    assert_eq!(block.checksum, 0xbc4482ba);
    let expected: [[u8; 3]; 3] = [[0xD1, 0xCF, 0x0B], [0x8F, 0xDF, 0x0C], [0xC1, 0xDC, 0x57]];
    assert_eq!([0, 1, 63].map(|index| symbols[index].bytes()), expected);

    let (_, symbols) = encode(START, &[1; 40], 64);
    assert_eq!([&symbols[0], &symbols[63]], [&(0, vec![0xCB]), &(63, vec![0x20])]);
}

/// The receiver is not told how many symbols there are.
#[test]
fn any_symbols_rebuild_as_many_pieces_in_a_block_of_any_size() {
    for (pieces, count) in
        (1..=64).flat_map(|pieces| [1, 3, pieces].map(|n| (pieces, n.min(pieces))))
    {
        let (block, symbols) = encode(START, &vec![33; pieces.into()], count);
        let mut receiver = Receiver::new(1 << 30, WINDOW);
        // An earlier packet, since a lone symbol does not pay for its decoding.
        receiver.rebuilder.on_packet(33);
        let mut missing: Vec<_> =
            block.ranges().map(|at| (at.start, content(at.start, 33))).collect();
        for (offset, bytes) in missing.split_off(count.into()) {
            receiver.piece(offset, &bytes);
        }
        let results = symbols.iter().map(|symbol| receiver.symbol(&block, symbol).unwrap());
        assert_eq!(results.flatten().collect::<Vec<_>>(), missing, "{count} of {pieces}");
    }
}

/// The rebuilt piece has not come back yet when the rest of a batch is read.
#[test]
fn spare_symbols_start_no_second_decoding() {
    let (block, symbols) = encode(START, &[100, 100], 3);
    let mut receiver = Receiver::new(1 << 30, WINDOW);
    receiver.piece(START, &content(START, 100));
    assert_eq!(symbols.iter().filter_map(|symbol| receiver.offer(&block, symbol)).count(), 1);
}

#[test]
fn a_symbol_outside_the_code_is_ignored() {
    let (block, symbols) = encode(START, &[100], 1);
    let mut receiver = Receiver::new(1 << 30, WINDOW);
    for index in MOST_SYMBOLS..=u8::MAX {
        assert!(receiver.offer(&block, &(index, vec![0; 100])).is_none());
    }
    assert_eq!(receiver.symbol(&block, &symbols[0]), Ok(vec![(START, content(START, 100))]));
}

#[test]
fn symbols_follow_the_binomial_distribution() {
    let cases = [(1, 0.005), (1, 0.05), (14, 0.03), (64, 0.03), (14, 0.1)];
    assert_eq!(cases.map(|(pieces, loss)| symbols_needed(pieces, 1, loss)), [0, 1, 3, 6, 5]);
    assert_eq!(symbols_needed(64, 8, 0.03), 8);
}

#[test]
fn the_allowance_pays_for_a_fifth_at_most_until_loss_is_heavy() {
    for (loss, packets) in [(0.01, 19), (0.03, 19), (0.1, 40), (0.25, 50)] {
        let mut allowance = Allowance::default();
        allowance.earn(100_100, loss);
        assert_eq!([(); 2].map(|()| allowance.spend(u8::MAX, 1000, 1)), [packets, 0]);
    }
}

#[test]
fn a_wrong_symbol_or_piece_gives_no_bytes() {
    let (block, symbols) = encode(START, &[100, 100], 1);
    for (piece_error, symbol_error) in [(1, 0), (0, 1)] {
        let (mut piece, mut symbol) = (content(START, 100), symbols[0].clone());
        piece[7] ^= piece_error;
        symbol.1[7] ^= symbol_error;
        let mut receiver = Receiver::new(1 << 30, WINDOW);
        receiver.piece(START, &piece);
        assert_eq!(receiver.symbol(&block, &symbol), Err(Mismatch));
    }
}

/// One short packet can ask for a large block to be decoded again, and must not get that each time.
#[test]
fn decoding_is_paid_for_by_packets() {
    let lens: Vec<u16> = [[1; 63].as_slice(), &[2000]].concat();
    let (block, symbols) = encode(START, &lens, 1);
    let mut receiver = Receiver::new(1 << 30, WINDOW);
    block.ranges().take(63).for_each(|range| receiver.piece(range.start, &content(range.start, 1)));
    let decodings = (1..=1000).filter(|change| {
        let block = CodedBlock { checksum: block.checksum ^ change, ..block };
        receiver.symbol(&block, &symbols[0]).is_err()
    });
    assert!((1..=60).contains(&decodings.count()));
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::with_cases(300) })]

    #[test]
    fn exactly_the_missing_pieces_are_rebuilt(
        pieces in vec((prop_oneof![9 => Just(300), 1 => 1_u16..400], prop::bool::weighted(0.2)), 1..70),
        start in 0_u64..1 << 30,
    ) {
        let lens: Vec<u16> = pieces.iter().map(|(len, _)| *len).collect();
        let (block, symbols) = encode(StreamOffset(start), &lens, 64);
        let (mut receiver, mut missing) = (Receiver::new(1 << 30, WINDOW), Vec::new());
        for (range, &(len, is_lost)) in block.ranges().zip(&pieces) {
            let bytes: Vec<u8> = content(range.start, len.into());
            match is_lost {
                true => missing.push((range.start, bytes)),
                false => receiver.piece(range.start, &bytes),
            }
        }
        // The latest symbols first: any will do.
        let results = symbols.iter().rev().take(missing.len());
        let mut results = results.map(|symbol| receiver.symbol(&block, symbol).unwrap());
        prop_assert_eq!(results.find(|rebuilt| !rebuilt.is_empty()).unwrap_or_default(), missing);
    }

    #[test]
    fn any_packets_stay_within_the_limits_and_give_everything_back(
        packets in vec((any::<bool>(), 0_u64..40, 1_u16..9000, 1_usize..65, any::<u8>()), 1..400),
        budget in prop_oneof![Just(100_000_u64), Just(1 << 30)],
        window in prop_oneof![Just(2048_u64), Just(100_000), Just(1 << 30)],
    ) {
        let mut receiver = Receiver::new(budget, window);
        for (is_piece, place, len, count, index) in packets {
            let (offset, bytes) = (StreamOffset(place * u64::from(len)), vec![index; len.into()]);
            if is_piece {
                receiver.piece(offset, &bytes);
            } else {
                let mut pieces = Pieces::default();
                (0..count).all(|_| pieces.push(len));
                let block = CodedBlock { end: offset + pieces.bytes(), pieces, checksum: 1 };
                prop_assert_eq!(receiver.symbol(&block, &(index, bytes)).unwrap_or_default(), []);
            }
            prop_assert!(receiver.memory.used() <= (2 * window).min(budget / 4).min(5 << 18));
        }
        receiver.rebuilder.release(&mut receiver.memory);
        prop_assert_eq!(receiver.memory.used(), 0);
    }
}
