//! Decides what each episode of loss, or of ECN marks, says about the path.

use super::model::{Model, Tally};
use crate::Instant;
use crate::congestion::Signal;

/// A loss rate above this is congestion, even where the delay cannot show it.
const FIRST_TOLERANCE: f64 = 0.02;
const RELAPSE_LOSS: f64 = 0.03;
pub(super) const SMALL_WINDOW_PACKETS: u64 = 32;
const MAX_TOLERANCE: f64 = 0.2;
/// The loss rate covers at most this many packets.
const HORIZON_PACKETS: u64 = 1024;
/// So many cuts leave a quarter of the window. If the loss goes on, they have failed.
const FUTILE_CUTS: u32 = 4;
const COLLAPSE: u64 = 6;
const HOPELESS_LOSS: f64 = 0.08;
const FEW_PACKETS: u64 = 4;
const REST_ROUNDS: u32 = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Verdict {
    Ignore,
    /// The loss is random, so a ceiling has no grounds.
    Lift,
    /// There is a queue, but the loss may be random: give up only the share of the queue.
    Trim,
    Cut,
}

/// The circumstances of an episode.
#[derive(Clone, Copy, Debug)]
pub(super) struct Case {
    pub(super) signal: Signal,
    pub(super) was_probing: bool,
    pub(super) has_ceiling: bool,
    /// Unlike the base, the lowest round trip does not take in a queue that others keep.
    pub(super) is_near_min_rtt: bool,
    pub(super) used: u64,
}

/// A bit for each of the last eight episodes. Counting episodes, not time, lets a small flow come
/// to the same view of the path as a large one.
#[derive(Clone, Copy, Debug, Default)]
struct Evidence(u8);

impl Evidence {
    fn record(&mut self, is_of_this_kind: bool) {
        self.0 = self.0 << 1 | u8::from(is_of_this_kind);
    }

    fn is_convincing(self) -> bool {
        self.0.count_ones() >= 2
    }

    fn is_unanimous(self) -> bool {
        self.0 == u8::MAX
    }
}

/// Cuts for the loss rate, each before the window had regrown from the last.
#[derive(Clone, Copy, Debug)]
struct Streak {
    cuts: u32,
    first_loss: f64,
    last_window: u64,
    /// The fates of what has left since the first cut.
    bytes: Tally,
}

#[derive(Clone, Debug)]
pub(super) struct Judge {
    /// Losses with the round trip at its lowest, or far below its highest.
    surely_random: Evidence,
    /// Losses with the queue far from full, unless the path's jitter hides a small one.
    maybe_random: Evidence,
    tolerance: f64,
    /// The fates of what has left since `counting_from`.
    recent: Tally,
    counting_from: Instant,
    streak: Option<Streak>,
    /// The length of a streak that shows the loss to be random.
    patience: u32,
    rounds_of_rest: u32,
    /// The last episode of marks was a probe's.
    was_probe_marked: bool,
    /// The largest pipe of the last few hundred round trips.
    best_pipe: u64,
}

impl Judge {
    pub(super) fn new(now: Instant) -> Self {
        Self {
            surely_random: Evidence::default(),
            maybe_random: Evidence::default(),
            tolerance: FIRST_TOLERANCE,
            recent: Tally::default(),
            counting_from: now,
            streak: None,
            patience: FUTILE_CUTS,
            rounds_of_rest: 0,
            was_probe_marked: false,
            best_pipe: 0,
        }
    }

    /// The highest loss rate that may be put down to chance.
    pub(super) fn credible_loss(&self) -> f64 {
        if self.surely_random.is_convincing() { 1.0 } else { self.tolerance * 0.75 }
    }

    pub(super) fn count_from(&mut self, now: Instant) {
        (self.recent, self.counting_from) = (Tally::default(), now);
    }

    pub(super) fn on_delivered(&mut self, sent_at: Instant, bytes: u64) {
        self.recent.delivered += if sent_at > self.counting_from { bytes } else { 0 };
    }

    pub(super) fn on_lost(&mut self, sent_at: Instant, bytes: u64) {
        self.recent.lost += if sent_at > self.counting_from { bytes } else { 0 };
    }

    pub(super) fn on_found(&mut self, bytes: u64) {
        self.recent.lost = self.recent.lost.saturating_sub(bytes);
    }

    pub(super) fn on_round_ended(&mut self, model: &Model) {
        self.best_pipe = model.pipe().max(self.best_pipe - self.best_pipe / 512);
        self.rounds_of_rest = self.rounds_of_rest.saturating_sub(1);
        if self.recent.total() > HORIZON_PACKETS * model.packet_size {
            self.tolerance = self.tolerance.min(FIRST_TOLERANCE + 2.0 * self.recent.loss());
            self.recent =
                Tally { delivered: self.recent.delivered / 2, lost: self.recent.lost / 2 };
        }
    }

    /// Notes what the delay says of an episode of loss.
    pub(super) fn weigh(&mut self, case: Case, model: &Model) {
        let queue = &model.queue;
        self.maybe_random.record(!queue.may_be_full());
        let is_empty = queue.is_surely_absent() && case.is_near_min_rtt;
        self.surely_random.record(is_empty || queue.has_room(model.time_for_packets(FEW_PACKETS)));
    }

    pub(super) fn decide(&mut self, now: Instant, case: Case, model: &Model) -> Verdict {
        let queue = &model.queue;
        if case.signal == Signal::EcnMark {
            // A probe's queue goes on marking while it drains.
            let follows_probe = std::mem::replace(&mut self.was_probe_marked, case.was_probing);
            return match (case.was_probing || follows_probe, case.has_ceiling) {
                _ if queue.is_standing() => Verdict::Cut,
                (false, true) => Verdict::Cut,
                (true, false) => Verdict::Ignore,
                _ => Verdict::Trim,
            };
        }
        self.weigh(case, model);
        let is_sure = self.surely_random.is_convincing();
        if !is_sure && self.recent.is_worse_than(self.tolerance, model.packet_size) {
            return self.cut_for_loss_rate(now, case.used);
        }
        // A window of a few packets would take many round trips to show that again.
        let is_relapse =
            self.streak.is_some() && case.has_ceiling && self.tolerance <= FIRST_TOLERANCE;
        let is_small = case.used < SMALL_WINDOW_PACKETS * model.packet_size;
        if !is_sure && is_relapse && is_small && self.recent.loss() > RELAPSE_LOSS {
            return self.cut_unless_just_cut();
        }
        self.streak.take_if(|_| is_sure || !case.has_ceiling);
        let is_random = self.maybe_random.is_convincing() && self.streak.is_none();
        match (queue.is_standing() && queue.may_be_full(), queue.may_be_full()) {
            (true, _) if is_random => Verdict::Trim,
            (true, _) => self.cut_unless_just_cut(),
            (false, false) if is_random => Verdict::Lift,
            (false, true) if case.has_ceiling && !is_random => self.cut_unless_just_cut(),
            (false, true) if !case.was_probing && !is_random => Verdict::Trim,
            (false, _) => Verdict::Ignore,
        }
    }

    /// A newcomer overflows the queue for several round trips, and must not get a cut for each.
    fn cut_unless_just_cut(&mut self) -> Verdict {
        if self.rounds_of_rest > 0 {
            return Verdict::Ignore;
        }
        self.rounds_of_rest = REST_ROUNDS;
        Verdict::Cut
    }

    /// A few flows on a short queue keep losing a few percent at their equal shares. It takes a much
    /// smaller window than that, or much more loss for much longer, to show that cuts do not help.
    fn is_futile(&self, streak: &Streak, used: u64) -> bool {
        let loss = streak.bytes.loss();
        let has_collapsed = streak.cuts >= self.patience && used * COLLAPSE <= self.best_pipe;
        let is_hopeless = streak.cuts / 4 >= self.patience && loss > HOPELESS_LOSS;
        (has_collapsed || is_hopeless) && loss < 2.0 * MAX_TOLERANCE
    }

    /// Flows that share a queue all see its loss rate, so they all cut, and the loss stops. If it
    /// does not even fall, it is random.
    fn cut_for_loss_rate(&mut self, now: Instant, used: u64) -> Verdict {
        let (bytes, loss) = (self.recent, self.recent.loss());
        self.count_from(now);
        let goes_on = |streak: &Streak| {
            let is_shrinking = used < streak.last_window - streak.last_window / 8;
            self.maybe_random.is_unanimous() || (is_shrinking && loss > streak.first_loss * 0.6)
        };
        let Some(mut streak) = self.streak.take().filter(goes_on) else {
            let bytes = Tally::default();
            self.streak = Some(Streak { cuts: 1, first_loss: loss, last_window: used, bytes });
            return Verdict::Cut;
        };
        streak.bytes.delivered += bytes.delivered;
        streak.bytes.lost += bytes.lost;
        if self.tolerance > FIRST_TOLERANCE && streak.cuts >= 2 {
            // The loss has risen to meet the tolerance, so it was never random.
            (self.tolerance, self.patience) = (FIRST_TOLERANCE, self.patience.saturating_mul(2));
        } else if self.is_futile(&streak, used) {
            self.tolerance = (streak.bytes.loss() * 1.25 + 0.01).min(MAX_TOLERANCE);
            self.maybe_random = Evidence(u8::MAX);
            return Verdict::Lift;
        }
        self.streak = Some(Streak { cuts: streak.cuts + 1, last_window: used, ..streak });
        Verdict::Cut
    }
}
