//! Tells loss by chance from loss by congestion.
//!
//! A full queue, or a policer, takes the end of a burst: once it has refused one packet, it has no room
//! for the one right behind. So a *hole*, a lost packet whose successor in the burst arrives, was lost by
//! chance. Chance takes the ends of bursts too, so each hole excuses a few of those. The rest are congestion.

#[cfg(test)]
mod tests;

use std::time::Duration;

use super::delivery::{Sequence, Stamp};
use crate::Instant;

/// For this long after a loss, the path counts as lossy.
pub(crate) const MEMORY: Duration = Duration::from_secs(30);
/// The first losses have no evidence to go by, and one or two are no overflow.
const FIRST_EXCUSES: f32 = 2.0;
/// In bursts of two, chance takes as many ends as it makes holes. Three times that leaves a margin.
const EXCUSES_FOR_A_HOLE: f32 = 3.0;
/// A slower link spreads a burst out, and a full queue then makes holes too, after the first two packets.
const EXCUSES_FOR_A_LATE_HOLE: f32 = 0.4;
const MOST_EXCUSES: f32 = 20.0;
/// With this many, the rate of loss is believed; then chance is, soon after congestion; then it is certain.
const CREDIBLE_EXCUSES: f32 = 3.0;
const CONVINCING_EXCUSES: f32 = 4.0;
const PROVING_EXCUSES: f32 = 8.0;
/// Losses of lone messages that are fewer packets apart than this may have one cause.
const PACKETS_APART: f32 = 4.0;
/// Each loss by chance is guarded against for this many packets, so a rare one costs little.
const PACKETS_PER_LOSS: f32 = 60.0;
/// After congestion, doubt lasts this long unless there is such evidence.
const DOUBT: Duration = Duration::from_secs(5);
/// The counts are halved at this many packets.
const HORIZON: f32 = 3000.0;
/// Counted as delivered from the start, so that two early losses do not make a huge rate.
const PRIOR_PACKETS: f32 = 32.0;
/// Below this, loss is too rare to guard against. Above it, no affordable repair would do.
const CREDIBLE_RATES: std::ops::Range<f32> = 0.005..0.3;
/// The loss has stopped once so many that were expected have failed to happen.
const ABSENT_LOSSES: f32 = 10.0;
const BATCHES_REMEMBERED: u64 = 1024;

/// Consecutive packets of one batch that were declared lost.
#[derive(Clone, Copy, Debug)]
pub(crate) struct LostRun {
    pub(crate) packets: u64,
    pub(crate) stamp: Stamp,
    /// The stream's packet before them was lost too.
    pub(crate) continues: bool,
    /// The batch's packets before them.
    pub(crate) index: u32,
    pub(crate) successor: Successor,
}

/// What became of the packet after a run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Successor {
    /// It was as large, and arrived.
    Arrived,
    Unknown,
    /// It was in the path's next batch.
    InNextBatch,
}

#[derive(Clone, Debug)]
pub(super) struct Loss {
    /// Below zero, a loss is unexplained.
    excuses: f32,
    /// The share of packets that have another right behind them.
    followed: f32,
    /// A bit for each recent batch that left right behind another, and whose first packet arrived.
    followers: [u64; BATCHES_REMEMBERED as usize / 64],
    packets: f32,
    lost: f32,
    since_loss: f32,
    lost_at: Option<Instant>,
    chance_at: Option<Instant>,
    congested_at: Option<Instant>,
}

impl Default for Loss {
    fn default() -> Self {
        let (followers, packets, lost, since_loss, lost_at, chance_at, congested_at) =
            Default::default();
        Self {
            excuses: FIRST_EXCUSES,
            followed: 1.0,
            followers,
            packets,
            lost,
            since_loss,
            lost_at,
            chance_at,
            congested_at,
        }
    }
}

fn word_and_bit(batch: Sequence) -> (usize, u64) {
    let index: u64 = batch.0 % BATCHES_REMEMBERED;
    ((index / 64) as usize, 1 << (index % 64))
}

impl Loss {
    #[inline]
    pub(super) fn on_sent(&mut self, stamp: Stamp, packets: u64) {
        // Counts bursts, and those of them that have a second packet.
        if stamp.ahead == 0 {
            self.followed -= self.followed / 32.0;
        }
        if stamp.ahead < 2 && u64::from(stamp.ahead) + packets >= 2 {
            self.followed += 1.0 / 32.0;
        }
        let (word, bit) = word_and_bit(stamp.sequence);
        self.followers[word] &= !bit;
    }

    #[inline]
    pub(super) fn on_arrived(&mut self, packets: u64, first_of: Option<Stamp>, next: Sequence) {
        if let Some(stamp) = first_of
            && stamp.follows
            && next.0 - stamp.sequence.0 <= BATCHES_REMEMBERED
        {
            let (word, bit) = word_and_bit(stamp.sequence);
            self.followers[word] |= bit;
        }
        if self.lost_at.is_some() {
            self.count(packets, 0);
            self.since_loss += packets as f32;
            if self.since_loss > PACKETS_PER_LOSS * (1.0 + self.lost) {
                self.chance_at = None;
            }
            if self.since_loss * self.rate().max(CREDIBLE_RATES.start) > ABSENT_LOSSES {
                (self.packets, self.lost, self.chance_at) = (0.0, 0.0, None);
            }
        }
    }

    pub(super) fn on_lost(
        &mut self,
        now: Instant,
        run: &LostRun,
        (next, is_queue_empty): (Sequence, bool),
    ) {
        let follower = Sequence(run.stamp.sequence.0 + 1);
        let (word, bit) = word_and_bit(follower);
        let is_hole: bool = match run.successor {
            Successor::InNextBatch => {
                (1..=BATCHES_REMEMBERED).contains(&(next.0 - follower.0))
                    && self.followers[word] & bit != 0
            }
            successor => successor == Successor::Arrived,
        };
        // A message that left alone has no successor, so only the delay can speak for it.
        let is_alone: bool = run.index == 0
            && run.successor == Successor::InNextBatch
            && run.packets == 1
            && run.stamp.ahead == 0;
        let is_excused: bool = is_alone
            && run.stamp.app_limited
            && is_queue_empty
            && (self.lost_at.is_none() || self.since_loss >= PACKETS_APART);
        let is_head: bool = u32::from(run.stamp.ahead) + run.index < 2;
        // Where few bursts have a second packet, holes are that much rarer.
        let for_a_hole: f32 = if is_head {
            EXCUSES_FOR_A_HOLE / self.followed.max(0.4)
        } else {
            EXCUSES_FOR_A_LATE_HOLE
        };
        let earned: f32 = if is_hole {
            1.0 + for_a_hole
        } else if is_excused {
            2.0
        } else {
            0.0
        };
        let cost: f32 = if run.continues && !is_alone { 0.0 } else { 1.0 };
        self.excuses = (self.excuses + earned - cost).min(MOST_EXCUSES);
        if earned > 0.0 {
            self.chance_at = Some(now);
        }
        // The loss that starts the count says nothing of how often there is one.
        self.count(
            run.packets,
            run.packets - u64::from(self.packets == 0.0 || self.lost_at.is_none()),
        );
        (self.lost_at, self.since_loss) = (Some(now), 0.0);
    }

    pub(super) fn on_found(&mut self, packets: u64) {
        self.lost = (self.lost - packets as f32).max(0.0);
        self.excuses = self.excuses.min((self.excuses - packets as f32).max(1.0));
        if self.lost < 1.0 {
            self.chance_at = None;
        }
    }

    pub(super) fn on_sign(&mut self, now: Instant, is_queue_empty: bool) {
        self.lost_at = Some(now);
        if is_queue_empty {
            (self.chance_at, self.since_loss) = (Some(now), 0.0);
        }
    }

    pub(super) fn is_proved(&self) -> bool {
        self.excuses >= PROVING_EXCUSES
    }

    pub(super) fn is_unexplained(&self) -> bool {
        self.excuses < 0.0
    }

    pub(super) fn on_congestion(&mut self, now: Instant) {
        (self.excuses, self.chance_at, self.congested_at) = (0.0, None, Some(now));
    }

    #[inline]
    pub(super) fn is_recent(&self, now: Instant) -> bool {
        self.lost_at.is_some_and(|at| now - at < MEMORY)
    }

    #[inline]
    pub(super) fn is_by_chance(&self, now: Instant) -> bool {
        self.chance_at.is_some_and(|at| now - at < MEMORY)
            && (self.excuses >= CONVINCING_EXCUSES
                || self.congested_at.is_none_or(|at| now - at > DOUBT))
    }

    pub(super) fn measured(&self) -> Option<f64> {
        let is_credible: bool = self.lost >= 2.0 && CREDIBLE_RATES.contains(&self.rate());
        (is_credible && self.excuses >= CREDIBLE_EXCUSES).then(|| self.rate().into())
    }

    fn rate(&self) -> f32 {
        self.lost / (self.packets + PRIOR_PACKETS)
    }

    fn count(&mut self, packets: u64, lost: u64) {
        let kept: f32 = if self.packets > HORIZON { 0.5 } else { 1.0 };
        self.packets = self.packets * kept + packets as f32;
        self.lost = self.lost * kept + lost as f32;
    }
}
