//! Short cuts for the packets of a bulk transfer, which carry stream bytes and nothing else.

use crate::cursor::Reader;
use crate::packet::STREAM;
use crate::segment::{ACK_NOW, DATA};
use crate::{CHECKSUM_LEN, DATA_OVERHEAD, Data, HEADER_LEN, Incarnation, MAGIC};

/// A packet with a payload, and no handshake, acknowledgement or flag but `ack_now`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PlainPacket<'a> {
    /// The receiver's incarnation.
    pub destination: Incarnation,
    /// The sender's incarnation.
    pub source: Incarnation,
    /// Everything else.
    pub data: Data<'a>,
}

impl<'a> PlainPacket<'a> {
    /// The bytes before the payload.
    pub const HEAD_LEN: usize = DATA_OVERHEAD - CHECKSUM_LEN;

    /// Reads a packet that has been found [intact](crate::is_intact), unless it is of another kind.
    #[inline]
    pub fn decode_intact(bytes: &'a [u8]) -> Option<Self> {
        let &[kind, flags] = bytes.get(MAGIC.len()..)?.first_chunk()?;
        if kind != STREAM || flags & !ACK_NOW != DATA || bytes.len() <= DATA_OVERHEAD {
            return None;
        }
        let reader = &mut Reader(&bytes[MAGIC.len() + 2..bytes.len() - CHECKSUM_LEN]);
        Some(Self {
            destination: Incarnation(reader.u64().ok()?),
            source: Incarnation(reader.u64().ok()?),
            data: Data::decode(flags, reader).ok()?,
        })
    }

    /// Turns the head of a packet with `len` bytes of payload into that of the next.
    #[inline]
    pub fn advance_head(head: &mut [u8; PlainPacket::HEAD_LEN], len: usize) {
        if let Some(number) = head[HEADER_LEN..].first_chunk_mut() {
            *number = u32::from_be_bytes(*number).wrapping_add(1).to_be_bytes();
        }
        if let Some(offset) = head.last_chunk_mut() {
            *offset = (u64::from_be_bytes(*offset) + len as u64).to_be_bytes();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Body, Packet, Segment, ShortNumber, StreamOffset, seal};

    fn packet(data: Data<'_>) -> Packet<'_> {
        let body = Body::Segment(Segment { data: Some(data), ..Segment::default() });
        Packet { destination: Incarnation(2), source: Incarnation(1), body }
    }

    #[test]
    fn whatever_it_reads_the_full_decoder_reads_alike() {
        let sound = packet(Data::new(ShortNumber(7), StreamOffset(9), b"hello")).to_vec();
        let mut read = 0;
        for (index, bit) in
            (MAGIC.len()..sound.len()).flat_map(|index| (0..8).map(move |bit| (index, bit)))
        {
            let mut bytes = sound.clone();
            bytes[index] ^= 1 << bit;
            seal(&mut bytes);
            if let Some(PlainPacket { destination, source, data }) =
                PlainPacket::decode_intact(&bytes)
            {
                assert_eq!(
                    Packet::decode(&bytes),
                    Ok(Packet { destination, source, ..packet(data) })
                );
                read += 1;
            }
        }
        assert!(read > 200, "{read}");
    }

    #[test]
    fn the_next_head_has_the_next_number_and_offset() {
        let first = packet(Data::new(ShortNumber(u32::MAX), StreamOffset(254), b"hello")).to_vec();
        let next = packet(Data::new(ShortNumber(0), StreamOffset(259), b"world")).to_vec();
        let mut head = *first.first_chunk().unwrap();
        PlainPacket::advance_head(&mut head, 5);
        assert!(next.starts_with(&head));
    }
}
