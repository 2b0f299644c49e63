//! The checksums of a batch: packets that lie end to end, all of one size but the last.

use crate::interleaved::{self, LANES};
use crate::{CHECKSUM_LEN, HEADER_LEN, MAGIC, has_magic, is_intact, seal};

/// Does what [`seal`] does to each packet of `batch`.
///
/// # Panics
/// If a packet is too short for the magic and the checksum.
#[doc(hidden)]
#[inline]
pub fn seal_batch(batch: &mut [u8], packet_size: usize) {
    let mut groups = batch.chunks_exact_mut(packet_size * LANES);
    for group in &mut groups {
        let checksums = checksums_of(group, packet_size);
        for (packet, checksum) in group.chunks_exact_mut(packet_size).zip(checksums) {
            packet[packet_size - CHECKSUM_LEN..].copy_from_slice(&checksum);
        }
    }
    groups.into_remainder().chunks_mut(packet_size).for_each(seal);
}

/// The length of the packets that come before the first in `batch` that is not [intact](is_intact).
#[doc(hidden)]
#[inline]
pub fn intact_len(batch: &[u8], packet_size: usize) -> usize {
    if packet_size < HEADER_LEN + CHECKSUM_LEN {
        return 0;
    }
    let is_sound = |group: &&[u8]| {
        let mut packets = group.chunks_exact(packet_size).zip(checksums_of(group, packet_size));
        packets.all(|(packet, checksum)| has_magic(packet) && packet.ends_with(&checksum))
    };
    let groups = batch.chunks_exact(packet_size.saturating_mul(LANES));
    let grouped: usize = groups.take_while(is_sound).map(<[u8]>::len).sum();
    let rest = batch[grouped..].chunks(packet_size).take_while(|packet| is_intact(packet));
    grouped + rest.map(<[u8]>::len).sum::<usize>()
}

#[inline]
fn checksums_of(group: &[u8], packet_size: usize) -> [[u8; CHECKSUM_LEN]; LANES] {
    let contents = |lane| &group[lane * packet_size..][MAGIC.len()..packet_size - CHECKSUM_LEN];
    interleaved::crc32c(std::array::from_fn(contents)).map(u32::to_be_bytes)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn unsealed(len: usize, packet_size: usize) -> Vec<u8> {
        let mut batch: Vec<u8> = (0..len).map(|n| (n * 7 + n / 251) as u8).collect();
        batch.chunks_mut(packet_size).for_each(|packet| packet[..3].copy_from_slice(&MAGIC));
        batch
    }

    #[test]
    fn a_batch_is_sealed_as_its_packets_are() {
        for packet_size in [25, 26, 64, 1472] {
            for (whole, last) in (0..14).flat_map(|whole| [(whole, 0), (whole, 25)]) {
                let mut batch = unsealed(whole * packet_size + last, packet_size);
                let mut expected = batch.clone();
                expected.chunks_mut(packet_size).for_each(seal);
                seal_batch(&mut batch, packet_size);
                assert_eq!(batch, expected, "{whole} of {packet_size}, and {last}");
                assert_eq!(intact_len(&batch, packet_size), batch.len());
            }
        }
    }

    #[test]
    fn any_flipped_bit_ends_the_intact_part_at_its_packet() {
        let mut batch = unsealed(10 * 43 + 30, 43);
        seal_batch(&mut batch, 43);
        for (index, bit) in (0..batch.len()).flat_map(|index| (0..8).map(move |bit| (index, bit))) {
            batch[index] ^= 1 << bit;
            assert_eq!(intact_len(&batch, 43), index / 43 * 43, "bit {bit} of byte {index}");
            batch[index] ^= 1 << bit;
        }
    }

    #[test]
    fn datagrams_too_short_for_a_packet_are_not_intact() {
        let mut batch = unsealed(8 * 24, 24);
        batch.chunks_mut(24).for_each(seal);
        for packet_size in (0..25).chain([usize::MAX]) {
            assert_eq!(intact_len(&batch, packet_size), 0, "{packet_size}");
        }
    }
}
