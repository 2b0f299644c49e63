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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn symbols_follow_the_binomial_distribution() {
        let cases = [
            (1, 1, 0.005),
            (1, 1, 0.05),
            (14, 1, 0.03),
            (64, 1, 0.03),
            (64, 10, 0.03),
            (3, 1, 0.29),
        ];
        let needed = cases.map(|(pieces, blocks, loss)| symbols_needed(pieces, blocks, loss));
        assert_eq!(needed, [0, 1, 3, 6, 8, 3]);
    }

    #[test]
    fn data_earns_a_share_that_follows_the_loss_and_little_is_saved() {
        let earned = |bytes: u64, loss: f64| {
            let mut allowance = Allowance(1);
            allowance.earn(bytes, loss);
            allowance.0
        };
        assert_eq!([0.01, 0.1, 0.25].map(|loss| earned(1000, loss)), [191, 401, 501]);
        assert_eq!(earned(1 << 30, 0.01), 1 << 18);
    }

    #[test]
    fn a_message_pays_for_one_copy_with_its_headers() {
        let (mut allowance, header) = (Allowance(1), DATA_OVERHEAD as u64);
        allowance.earn_for_message(100);
        let copied = [100, 1000, 1000].map(|wanted| allowance.spend_on_copy(wanted));
        assert_eq!(copied, [100, 257 - 2 * header, 0]);
    }

    #[test]
    fn blocks_share_what_there_is() {
        let mut allowance = Allowance(10_500);
        let spent = [(2, 1), (9, 3), (9, 1), (9, 1)]
            .map(|(wanted, blocks)| allowance.spend(wanted, 1000, blocks));
        assert_eq!((spent, allowance.0), ([2, 3, 5, 0], 500));
    }
}
