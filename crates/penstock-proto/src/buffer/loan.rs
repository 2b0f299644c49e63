//! Stream bytes that are lent out, to be copied with no lock held.

use std::ops::Range;

use bytes::Bytes;

use super::pool::{Pool, Storage};

#[derive(Debug)]
pub(super) enum Piece {
    Owned(Storage, Range<usize>),
    Shared(Bytes),
}

/// Pieces of a stream, in order. They stay valid whatever becomes of the stream.
#[derive(Debug, Default)]
pub struct Loan(pub(super) Vec<Piece>);

impl Loan {
    /// The bytes.
    #[inline]
    pub fn pieces(&self) -> impl ExactSizeIterator<Item = &[u8]> {
        self.0.iter().map(|piece| match piece {
            Piece::Owned(storage, range) => &storage[range.clone()],
            Piece::Shared(bytes) => &bytes[..],
        })
    }

    /// Ends the loan. What its stream has finished with meanwhile goes to `pool`.
    #[inline]
    pub fn end(&mut self, pool: &Pool) {
        for piece in self.0.drain(..) {
            if let Piece::Owned(storage, _) = piece {
                pool.put(storage, u64::MAX);
            }
        }
    }
}
