//! How many repair symbols a block needs, and how many the path can afford.

use penstock_wire::DATA_OVERHEAD;

/// The share of bursts that may still need a round trip. The aim is the 99th percentile.
const ACCEPTED_FAILURE: f64 = 0.01;
/// Repair may add this share to the covered bytes, or four times the loss if that is more.
const USUAL_SHARE: f64 = 0.19;
const GREATEST_SHARE: f64 = 0.5;
/// Enough for the longest cover, but a long transfer does not pay for the short ones after it.
const MOST_SAVED: u64 = 256 * 1024;
/// A small message costs mostly its headers, so it earns its own length and this much: one more packet.
const FOR_A_MESSAGE: u64 = 256;

/// The fewest symbols with which a block of `pieces`, one of `blocks` in its burst, is likely to
/// arrive whole when each packet is lost by chance.
pub(super) fn symbols_needed(pieces: usize, blocks: usize, loss: f64) -> u8 {
    let is_enough = |symbols: u8| {
        let packets: usize = pieces + usize::from(symbols);
        // The binomial distribution, summed term by term up to `symbols` losses.
        let mut term: f64 = (1.0 - loss).powi(packets as i32);
        let mut success: f64 = term;
        for lost in 0..usize::from(symbols) {
            term *= (packets - lost) as f64 / (lost + 1) as f64 * loss / (1.0 - loss);
            success += term;
        }
        1.0 - success <= ACCEPTED_FAILURE / blocks as f64
    };
    let most = pieces.max(2) as u8;
    (0..most).find(|&symbols| is_enough(symbols)).unwrap_or(most)
}

/// The bytes of redundancy that a path's data has earned.
#[derive(Clone, Debug, Default)]
pub(crate) struct Allowance(u64);

impl Allowance {
    pub(crate) fn earn(&mut self, covered_bytes: u64, loss: f64) {
        let share: f64 = (4.0 * loss).clamp(USUAL_SHARE, GREATEST_SHARE);
        self.0 = (self.0 + (covered_bytes as f64 * share) as u64).min(MOST_SAVED);
    }

    pub(crate) fn earn_for_message(&mut self, len: u64) {
        self.0 = (self.0 + len + FOR_A_MESSAGE).min(MOST_SAVED);
    }

    /// Pays for a packet with as many of the `wanted` bytes as it can, and returns how many.
    pub(crate) fn spend_on_copy(&mut self, wanted: u64) -> u64 {
        let len: u64 = wanted.min(self.0.saturating_sub(DATA_OVERHEAD as u64));
        self.0 = self.0.saturating_sub(len + DATA_OVERHEAD as u64);
        len
    }

    /// Pays for as many of the `wanted` packets of `size` bytes as one of `blocks` can have.
    pub(super) fn spend(&mut self, wanted: u8, size: u64, blocks: usize) -> u8 {
        let packets: u64 = (self.0 / size).div_ceil(blocks as u64).min(wanted.into());
        self.0 -= packets * size;
        packets as u8
    }
}
