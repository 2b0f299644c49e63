//! The phases that decide how far above or below the model's rate to send.

use std::time::Duration;

use super::dip::{Dip, Finding, Watch};
use super::model::{Model, Stretch, Tally};
use crate::Instant;
use crate::congestion::AckEvent;

pub(super) const STARTUP_GAIN: f64 = 2.77;
/// Startup ends at this much queue, held between an eighth and a half of the base. With a fraction
/// alone, each of many newcomers would multiply the queue that it found.
const STARTUP_QUEUE: Duration = Duration::from_millis(40);
const DRAIN_GAIN: f64 = 0.5;
pub(super) const PROBE_GAIN: f64 = 1.25;
const GENTLE_PROBE_GAIN: f64 = 1.06;
const MAX_PROBE_GAIN: f64 = 2.0;
/// On a fading link with no queue. More buys little rate, and costs delay.
const FADING_GAIN: f64 = 1.5;
const SETTLE_GAIN: f64 = 0.75;
/// Cruising a little slow empties a queue that the settling left.
const CRUISE_GAIN_WITH_QUEUE: f64 = 0.99;
/// The random loss rate averages over about this many packets.
const LOSS_HORIZON: f64 = 200.0;
/// The most random loss that the pacing rate makes up for.
const MAX_MADE_UP_LOSS: f64 = 0.2;
/// More than this is a flood, whatever the phase.
const MAX_RANDOM_LOSS: f64 = 0.3;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Phase {
    /// Doubles the rate each round trip until it stops growing.
    Startup {
        best_rate: u64,
        flat_rounds: u32,
    },
    /// Empties the queue that startup built.
    Drain,
    /// Sends faster for a round trip, to find spare capacity.
    Probe {
        gain: f64,
        rate_before: u64,
    },
    /// Empties the queue that the probe built, and waits for its result.
    Settle {
        gain: f64,
        rate_before: u64,
    },
    Cruise {
        rounds: u32,
    },
    /// Keeps little in flight, to see the round trip without this flow's queue.
    Dip(Dip),
}

#[derive(Clone, Debug)]
pub(super) struct Cycle {
    phase: Phase,
    started_at: Instant,
    rounds_in_phase: u32,
    /// `None` until the first startup has ended.
    startup_ended_at: Option<Instant>,
    probe: Stretch,
    probe_was_marked: bool,
    /// The last probe found no more room.
    has_peaked: bool,
    /// What is sent below the path's rate cannot overflow it, so its loss is random.
    calm: Stretch,
    random_loss: f64,
    calm_packets: f64,
    watch: Watch,
    seed: u64,
}

impl Cycle {
    pub(super) fn new(now: Instant, seed: u64) -> Self {
        Self {
            phase: Phase::Startup { best_rate: 0, flat_rounds: 0 },
            started_at: now,
            rounds_in_phase: 0,
            startup_ended_at: None,
            probe: Stretch::starting(now),
            probe_was_marked: false,
            has_peaked: false,
            calm: Stretch { until: Some(now), ..Stretch::starting(now) },
            random_loss: 0.0,
            calm_packets: 0.0,
            watch: Watch::default(),
            seed,
        }
    }

    /// Goes back to startup, and keeps only what is known of random loss.
    pub(super) fn restart(&mut self, now: Instant) {
        let Self { random_loss, calm_packets, seed, .. } = *self;
        *self = Self { random_loss, calm_packets, ..Self::new(now, seed) };
    }

    /// A pause has emptied the queue, as a dip or a drain would have.
    pub(super) fn on_resumed(&mut self, now: Instant, model: &Model) {
        self.watch = Watch::default();
        if let Phase::Startup { flat_rounds, .. } = &mut self.phase {
            *flat_rounds = 0;
        } else {
            let phase = self.cruise();
            self.enter(now, phase, model);
        }
    }

    /// What is in flight left too fast, so its loss is no news, as after startup.
    pub(super) fn retreat(&mut self, now: Instant, model: &Model) {
        self.calm = Stretch::starting(now);
        self.enter(now, Phase::Drain, model);
    }

    pub(super) fn has_left_startup(&self) -> bool {
        self.startup_ended_at.is_some()
    }

    pub(super) fn has_peaked(&self) -> bool {
        self.has_peaked
    }

    pub(super) fn was_starting_at(&self, time: Instant) -> bool {
        self.startup_ended_at.is_none_or(|end| time <= end)
    }

    pub(super) fn was_probing_at(&self, time: Instant) -> bool {
        self.probe.covers(time)
    }

    pub(super) fn dip_window(&self) -> Option<u64> {
        if let Phase::Dip(dip) = self.phase { Some(dip.window) } else { None }
    }

    pub(super) fn random_loss(&self) -> f64 {
        self.random_loss
    }

    pub(super) fn limit_random_loss(&mut self, credible: f64) {
        self.random_loss = self.random_loss.min(credible);
    }

    /// Lost packets have used the path too, so it takes this much more to fill it.
    pub(super) fn loss_gain(&self) -> f64 {
        1.0 / (1.0 - self.random_loss.min(MAX_MADE_UP_LOSS))
    }

    pub(super) fn pacing_gain(&self, model: &Model) -> f64 {
        let loss_gain = if model.queue.is_standing() { 1.0 } else { self.loss_gain() };
        match self.phase {
            Phase::Startup { .. } => STARTUP_GAIN,
            Phase::Drain => DRAIN_GAIN,
            // A fade may be over, and probes would take a second to find that out.
            _ if model.is_fading() && !model.queue.is_present() => FADING_GAIN,
            Phase::Probe { gain, .. } => gain * loss_gain,
            Phase::Settle { gain, .. } if self.calm.until.is_none() => {
                (2.0 - gain).clamp(DRAIN_GAIN, SETTLE_GAIN) * loss_gain
            }
            _ if model.queue.is_present() => CRUISE_GAIN_WITH_QUEUE * loss_gain,
            _ => loss_gain,
        }
    }

    pub(super) fn on_lost(&mut self, sent_at: Instant, bytes: u64) {
        for stretch in [&mut self.probe, &mut self.calm] {
            stretch.on_lost(sent_at, bytes);
        }
    }

    pub(super) fn on_found(&mut self, bytes: u64) {
        for stretch in [&mut self.probe, &mut self.calm] {
            stretch.on_found(bytes);
        }
    }

    pub(super) fn on_marked(&mut self) {
        self.probe_was_marked = true;
    }

    /// `floor` is what may stay in flight on top of the pipe's contents. Returns what a dip found.
    pub(super) fn on_ack(
        &mut self,
        ack: &AckEvent,
        model: &mut Model,
        floor: u64,
        has_rival: bool,
    ) -> Option<Finding> {
        for stretch in [&mut self.probe, &mut self.calm] {
            stretch.on_delivered(ack.sent_at, ack.bytes);
        }
        self.rounds_in_phase += u32::from(ack.round_ended);
        model.base_rtt()?;
        // With no queue, startup has not reached the path's rate either.
        if ack.round_ended && !self.has_left_startup() && model.queue.is_surely_absent() {
            self.learn_random_loss(model.last_round.bytes, model.packet_size);
        }
        let mut finding = None;
        self.watch.observe(ack, model, matches!(self.phase, Phase::Dip(_)));
        let next = if let Phase::Dip(dip) = &mut self.phase {
            let rtt = dip.on_ack(ack, model, floor)?;
            finding = Some(self.watch.conclude(ack, dip, rtt, model));
            self.cruise()
        } else if let Some(dip) = self.watch.due_dip(ack, model, !self.has_left_startup()) {
            Phase::Dip(dip)
        } else {
            self.next_phase(ack, model, floor, has_rival)?
        };
        self.enter(ack.now, next, model);
        finding
    }

    fn enter(&mut self, now: Instant, phase: Phase, model: &Model) {
        self.probe.until.get_or_insert(now);
        self.calm.until.get_or_insert(now);
        match phase {
            Phase::Drain => self.startup_ended_at = Some(now),
            Phase::Probe { .. } => {
                (self.probe, self.probe_was_marked) = (Stretch::starting(now), false);
            }
            _ => {}
        }
        if matches!(phase, Phase::Drain | Phase::Settle { .. }) {
            self.learn_random_loss(self.calm.bytes, model.packet_size);
            self.calm = Stretch::starting(now);
        }
        (self.phase, self.started_at, self.rounds_in_phase) = (phase, now, 0);
    }

    fn learn_random_loss(&mut self, bytes: Tally, packet_size: u64) {
        if bytes.is_worse_than(MAX_RANDOM_LOSS, packet_size) {
            return;
        }
        let packets = bytes.total() as f64 / packet_size as f64;
        self.calm_packets = (self.calm_packets + packets).min(LOSS_HORIZON.max(2.0 * packets));
        let weight = packets / self.calm_packets.max(LOSS_HORIZON / 4.0);
        self.random_loss += (bytes.loss() - self.random_loss) * weight;
    }

    fn next_phase(
        &mut self,
        ack: &AckEvent,
        model: &mut Model,
        floor: u64,
        has_rival: bool,
    ) -> Option<Phase> {
        let has_lasted_a_round = ack.sent_at > self.started_at;
        let is_drained = ack.in_flight <= (model.pipe() as f64 * self.loss_gain()) as u64 + floor;
        match self.phase {
            Phase::Startup { .. } => self.startup_is_over(ack, model).then_some(Phase::Drain),
            Phase::Drain => (is_drained || self.rounds_in_phase > 3).then(|| self.cruise()),
            Phase::Probe { gain, rate_before } => {
                has_lasted_a_round.then_some(Phase::Settle { gain, rate_before })
            }
            Phase::Settle { gain, rate_before } => {
                if is_drained {
                    self.calm.until.get_or_insert(ack.now);
                }
                let needed = rate_before as f64 * (1.0 + (gain - 1.0) * 0.7);
                let paid_off = model.rate() as f64 >= needed
                    && !model.queue.is_standing()
                    && !self.probe_overflowed(model);
                if has_lasted_a_round {
                    self.has_peaked = model.rate() < rate_before + rate_before / 10
                        || self.probe_overflowed(model);
                }
                if has_lasted_a_round && paid_off {
                    let gain = (2.0 * gain - 1.0).min(MAX_PROBE_GAIN);
                    return Some(Phase::Probe { gain, rate_before: model.rate() });
                }
                let may_stop = is_drained
                    || (has_rival && model.queue.is_standing())
                    || self.rounds_in_phase > 2;
                (has_lasted_a_round && may_stop).then(|| self.cruise())
            }
            Phase::Cruise { rounds } => {
                (self.rounds_in_phase >= rounds).then(|| {
                    let two_packets = 2.0 * model.packet_size as f64 / model.pipe().max(1) as f64;
                    let gain = match self.probe_overflowed(model) {
                        true => (1.0 + two_packets).clamp(GENTLE_PROBE_GAIN, PROBE_GAIN),
                        // A small flow gains more from a probe than a large one, so shares converge.
                        false if !model.queue.is_standing() => PROBE_GAIN,
                        false => (1.2 + two_packets.sqrt() * 0.6).min(1.5),
                    };
                    Phase::Probe { gain, rate_before: model.rate() }
                })
            }
            Phase::Dip(_) => None,
        }
    }

    /// Flows that probed in step would each take the others' probes for a full path.
    fn cruise(&mut self) -> Phase {
        self.seed = self.seed.rotate_left(2);
        Phase::Cruise { rounds: 3 + (self.seed & 3) as u32 }
    }

    fn probe_overflowed(&self, model: &Model) -> bool {
        self.probe_was_marked || self.probe.bytes.is_worse_than(self.random_loss, model.packet_size)
    }

    fn startup_is_over(&mut self, ack: &AckEvent, model: &Model) -> bool {
        let Phase::Startup { best_rate, flat_rounds } = &mut self.phase else { return false };
        let (all, round, size) = (self.probe.bytes, model.round.bytes, model.packet_size);
        let earlier = all.without(round);
        let is_flooding = all.lost >= 8 * size && all.is_worse_than(0.15, size);
        // This ends the startup of short transfers too, which never keep a queue for a round trip.
        let is_lost_in_queue =
            round.lost >= 2 * size && model.is_long(ack.forward_rtt()) && model.queue.is_present();
        let overflowed = is_lost_in_queue
            || (is_flooding && !model.queue.is_surely_absent())
            || (model.queue.is_present() && round.is_worse_than(earlier.loss() + 0.02, size));
        if ack.round_ended {
            if model.rate() >= *best_rate + *best_rate / 4 {
                (*best_rate, *flat_rounds) = (model.rate(), 0);
            } else if !ack.app_limited {
                *flat_rounds += 1;
            }
        }
        let enough = model.base_rtt().map(|base| base + STARTUP_QUEUE.clamp(base / 8, base / 2));
        let is_queued = model.last_round.mean_rtt().min(ack.forward_rtt()) > enough
            && model.queue.has_stood_a_round();
        // Without a queue, a flat round on a lossy path is more likely bad luck than the limit.
        let patience = if model.queue.is_present() { 3 } else { 6 };
        let is_full = overflowed || (is_queued && !ack.short_path && !ack.app_limited);
        self.probe_was_marked || is_full || *flat_rounds >= patience
    }
}
