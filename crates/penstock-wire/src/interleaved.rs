//! The CRC-32C of several byte strings at once.

/// The CPU's CRC instruction takes three cycles, but another can start in each.
pub(crate) const LANES: usize = 4;

/// The CRC-32C of each of `parts`, which are of one length.
#[inline]
pub(crate) fn crc32c(parts: [&[u8]; LANES]) -> [u32; LANES] {
    #[cfg(target_arch = "x86_64")]
    if let Some(token) = x86::token_if_faster() {
        return x86::crc32c(token, parts);
    }
    parts.map(crc_fast::crc32_iscsi)
}

#[cfg(target_arch = "x86_64")]
mod x86 {
    use std::arch::x86_64::{_mm_crc32_u8, _mm_crc32_u64};

    use fearless_simd::{Level, Sse4_2};

    use super::LANES;

    /// Without AVX-512, `crc_fast` splits each packet into lanes itself, and joining those takes
    /// as long as the rest.
    #[inline]
    pub(super) fn token_if_faster() -> Option<Sse4_2> {
        let level: Level = Level::new();
        level.as_sse4_2().filter(|_| level.as_avx512().is_none())
    }

    fearless_simd::kernel!(
        pub(super) fn crc32c(_token: Sse4_2, parts: [&[u8]; LANES]) -> [u32; LANES] {
            let len: usize = parts[0].len();
            let parts: [(&[[u8; 8]], &[u8]); LANES] = parts.map(|part| part[..len].as_chunks());
            let mut states: [u64; LANES] = [u64::from(u32::MAX); LANES];
            for index in 0..len / 8 {
                for (state, (words, _)) in states.iter_mut().zip(parts) {
                    *state = _mm_crc32_u64(*state, u64::from_le_bytes(words[index]));
                }
            }
            std::array::from_fn(|lane| {
                let (_, tail) = parts[lane];
                !tail.iter().fold(states[lane] as u32, |state, &byte| _mm_crc32_u8(state, byte))
            })
        }
    );
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_length_and_alignment_agrees_with_another_implementation() {
        let reference = crc::Crc::<u32>::new(&crc::CRC_32_ISCSI);
        let bytes: Vec<u8> =
            (0..8000u32).map(|n| (n.wrapping_mul(0x9E37_79B9) >> 24) as u8).collect();
        for len in (0..100).chain(1460..1480) {
            let parts = std::array::from_fn(|lane| &bytes[lane * (len + 1) + len % 5..][..len]);
            let expected = parts.map(|part| reference.checksum(part));
            assert_eq!(crc32c(parts), expected, "{len}");
            #[cfg(target_arch = "x86_64")]
            if let Some(token) = fearless_simd::Level::new().as_sse4_2() {
                assert_eq!(x86::crc32c(token, parts), expected, "{len}");
            }
        }
    }
}
