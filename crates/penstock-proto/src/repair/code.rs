//! The erasure code: Reed-Solomon over GF(2⁸), as Rule 8.7 lays it down.
//!
//! On an AMD EPYC, eight symbols for 64 pieces of 1,400 bytes take 0.28 ms, and rebuilding two pieces
//! 0.22 ms. Setting up such a code takes 1 to 3 ms. A debug build takes about thirty times as long.

use std::sync::OnceLock;

use penstock_wire::Pieces;
use reed_solomon_erasure::galois_8::ReedSolomon;
use tracing::trace;

/// A symbol's index is below this.
pub(super) const MOST_SYMBOLS: u8 = 64;
/// The powers of two up to the most pieces, or the most symbols.
const SIZES: usize = Pieces::MAX_COUNT.ilog2() as usize + 1;

/// A repair symbol, and its index.
pub(super) type Symbol = (u8, Vec<u8>);

/// A code with room for so many `pieces` and `symbols`, from 1 to 64 of each.
///
/// Setting one up costs more than coding a block, so the process keeps them, and both numbers are
/// rounded up so that there are few. A symbol is the same however many others there are.
fn code_for(pieces: usize, symbols: u8) -> &'static ReedSolomon {
    static CODES: [[OnceLock<Box<ReedSolomon>>; SIZES]; SIZES] =
        [const { [const { OnceLock::new() }; SIZES] }; SIZES];
    let [pieces, symbols] = [pieces, symbols.into()].map(usize::next_power_of_two);
    CODES[pieces.ilog2() as usize][symbols.ilog2() as usize].get_or_init(|| {
        Box::new(ReedSolomon::new(pieces, symbols).expect("the field has a point for each"))
    })
}

/// At least the first `count` symbols of the pieces in `padded`, which are `size` bytes each.
pub(super) fn encode(padded: &[u8], size: usize, count: u8) -> Vec<Vec<u8>> {
    let pieces: usize = padded.len() / size;
    trace!(name: "encoding", pieces, size, count, "encoding");
    let code: &ReedSolomon = code_for(pieces, count);
    let mut symbols: Vec<Vec<u8>> = vec![vec![0; size]; code.parity_shard_count()];
    // The pieces of zeros that round the block up would add nothing.
    for (index, piece) in padded.chunks(size).enumerate() {
        code.encode_single_sep(index, piece, &mut symbols).expect("the sizes agree");
    }
    symbols
}

/// Every piece, padded to `size`, if the `known` ones and the symbols determine them.
pub(super) fn decode<'a>(
    known: impl ExactSizeIterator<Item = Option<&'a [u8]>>,
    size: usize,
    symbols: Vec<Symbol>,
) -> Option<Vec<u8>> {
    let pieces: usize = known.len();
    trace!(name: "decoding", pieces, size, count = symbols.len(), "decoding");
    // Each code remembers a few hundred patterns of loss, so only the widest are used here.
    let code: &ReedSolomon = code_for(pieces, MOST_SYMBOLS);
    let pad = |piece: &[u8]| {
        let mut padded: Vec<u8> = vec![0; size];
        padded[..piece.len()].copy_from_slice(piece);
        padded
    };
    let mut all: Vec<Option<Vec<u8>>> = known.map(|piece| piece.map(pad)).collect();
    all.resize_with(code.data_shard_count(), || Some(vec![0; size]));
    all.resize(code.total_shard_count(), None);
    for (index, bytes) in symbols {
        *all.get_mut(code.data_shard_count() + usize::from(index))? = Some(bytes);
    }
    code.reconstruct_data(&mut all).ok()?;
    Some(all.into_iter().take(pieces).collect::<Option<Vec<Vec<u8>>>>()?.concat())
}
