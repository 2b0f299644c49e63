//! The packet from which a receiver rebuilds lost stream bytes without a round trip.

use std::ops::Range;

use crate::cursor::{Reader, Sink};
use crate::{Ack, DATA_OVERHEAD, Data, DecodeError, Segment, StreamOffset};

const MAX_RUNS: usize = 8;

/// The lengths of the consecutive pieces of a stream that make up one block of the erasure code.
/// Each piece was the payload of one packet.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Pieces {
    /// How many pieces, and the length of each. Unused runs are zero.
    runs: [(u8, u16); MAX_RUNS],
    used: u8,
}

impl Pieces {
    /// The most pieces in a block.
    pub const MAX_COUNT: usize = 64;
    /// The most bytes in a block, once each piece is padded to the longest.
    const MAX_PADDED: usize = 128 * 1024;

    /// Adds a piece of `len` bytes, and says whether the block had room for it.
    #[must_use]
    pub fn push(&mut self, len: u16) -> bool {
        let mut grown: Self = *self;
        match grown.runs[..usize::from(grown.used)].last_mut() {
            Some((count, last)) if *last == len => *count += 1,
            _ if usize::from(grown.used) == MAX_RUNS => return false,
            _ => {
                grown.runs[usize::from(grown.used)] = (1, len);
                grown.used += 1;
            }
        }
        let fits: bool = grown.is_valid();
        if fits {
            *self = grown;
        }
        fits
    }

    /// The number of pieces.
    pub fn count(&self) -> usize {
        self.runs().iter().map(|&(count, _)| usize::from(count)).sum()
    }

    /// The length of the longest piece, and so of a repair symbol.
    pub fn longest(&self) -> u16 {
        self.runs().iter().map(|&(_, len)| len).max().unwrap_or(0)
    }

    /// The bytes in all the pieces.
    pub fn bytes(&self) -> u64 {
        self.runs().iter().map(|&(count, len)| u64::from(count) * u64::from(len)).sum()
    }

    /// Where each piece lies in the stream, if the last one ends at `end`.
    pub fn ranges(&self, end: StreamOffset) -> impl Iterator<Item = Range<StreamOffset>> {
        let lens = self.runs().iter().flat_map(|&(count, len)| (0..count).map(move |_| len));
        lens.scan(StreamOffset(end.0.saturating_sub(self.bytes())), |at, len| {
            Some(std::mem::replace(at, *at + u64::from(len))..*at)
        })
    }

    fn runs(&self) -> &[(u8, u16)] {
        &self.runs[..usize::from(self.used)]
    }

    fn is_valid(&self) -> bool {
        self.runs().iter().all(|&(count, len)| count > 0 && len > 0)
            && (1..=Self::MAX_COUNT).contains(&self.count())
            && self.count() * usize::from(self.longest()) <= Self::MAX_PADDED
    }

    fn decode(reader: &mut Reader<'_>) -> Result<Self, DecodeError> {
        let invalid = DecodeError::Invalid("repair block");
        let mut pieces = Self { used: reader.u8()?, ..Self::default() };
        for run in pieces.runs.get_mut(..usize::from(pieces.used)).ok_or(invalid)? {
            *run = (reader.u8()?, reader.u16()?);
        }
        if pieces.is_valid() { Ok(pieces) } else { Err(invalid) }
    }
}

/// One repair symbol for a block of stream bytes that were sent before.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Repair<'a> {
    /// The sender's state as a receiver.
    pub ack: Option<Ack<'a>>,
    /// The packet's number and flags. The offset is where the block ends, and the payload is the symbol.
    pub data: Data<'a>,
    /// How the block is cut.
    pub pieces: Pieces,
    /// The block's [`checksum_of`](Self::checksum_of).
    pub checksum: u32,
    /// Which of the block's repair symbols this is, from 0.
    pub index: u8,
}

impl<'a> Repair<'a> {
    /// The most bytes that a repair packet with no acknowledgement needs beside its symbol.
    pub const MAX_OVERHEAD: usize = DATA_OVERHEAD + 6 + 3 * MAX_RUNS;

    /// The CRC-32C of a block whose pieces are each padded with zeros to the longest.
    pub fn checksum_of(padded_block: &[u8]) -> u32 {
        crc_fast::crc32_iscsi(padded_block)
    }

    /// What the packet says beside its symbol: as much as a segment with no payload.
    pub fn segment(&self) -> Segment<'a> {
        Segment { handshake: None, ack: self.ack, data: Some(Data { payload: &[], ..self.data }) }
    }

    pub(crate) fn decode(flags: u8, reader: &mut Reader<'a>) -> Result<Self, DecodeError> {
        let Segment { ack, data, .. } = Segment::decode(None, flags, reader)?;
        let data: Data<'a> =
            data.filter(|data| !data.padding).ok_or(DecodeError::Invalid("flags"))?;
        let rest = &mut Reader(data.payload);
        let (checksum, index, pieces) = (rest.u32()?, rest.u8()?, Pieces::decode(rest)?);
        let symbol: &[u8] = rest.bytes(pieces.longest().into())?;
        if !rest.0.is_empty() {
            Err(DecodeError::Invalid("trailing bytes"))
        } else if pieces.bytes() > data.offset.0 {
            Err(DecodeError::Invalid("repair block"))
        } else {
            Ok(Self { ack, data: Data { payload: symbol, ..data }, pieces, checksum, index })
        }
    }

    #[inline(never)]
    pub(crate) fn encode(&self, sink: &mut impl Sink) {
        self.segment().encode(sink);
        sink.put(&self.checksum.to_be_bytes());
        sink.put(&[self.index, self.pieces.used]);
        for (count, len) in self.pieces.runs() {
            sink.put(&[*count]);
            sink.put(&len.to_be_bytes());
        }
        sink.put(self.data.payload);
    }
}
