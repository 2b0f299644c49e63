//! The default controller: BBR's model of the path, under a ceiling that yields like CUBIC.
//!
//! The model sets the pacing rate and a window of up to twice what the path holds. Each episode of loss
//! is judged by the queue. With no queue it is random, and costs nothing. With a queue that has
//! stood for some round trips it is congestion, and sets the ceiling. In between it is this flow's
//! own probe, and the next is gentler.

mod ceiling;
mod cycle;
mod dip;
mod judge;
mod model;
mod policer;
mod queue;
mod resume;
mod stall;

use std::time::Duration;

use self::ceiling::Ceiling;
use self::cycle::{Cycle, PROBE_GAIN, STARTUP_GAIN};
use self::dip::Finding;
use self::judge::{Case, Judge, SMALL_WINDOW_PACKETS, Verdict};
use self::model::Model;
use self::policer::Policer;
use self::resume::{HALF_LIFE, Outcome, Resume};
use self::stall::Stalls;
use super::{AckEvent, CongestionEvent, Controller, Signal, Start};
use crate::time::{GRANULARITY, HOST_DELAY, bytes_in, rate_of};
use crate::{Instant, MAX_BATCH_BYTES};

const WINDOW_GAIN: f64 = 1.75;
const STARTUP_WINDOW_GAIN: f64 = 2.0;
/// While a queue stands, on the rate of the moment.
const SHARING_GAIN: f64 = 1.25;
/// The queue then covers part of each gap between acknowledgements.
const SHARING_BUNCHING: f64 = 0.5;
/// A longer gap is an outage, which a larger window would only turn into delay.
const LONGEST_BUNCH: Duration = Duration::from_millis(100);
/// The part of a contested window that is left after a pause.
const RESUMED_SHARE: f64 = 0.85;
/// Short transfers end before a probe is due, so each begins with a small one.
const RESUMED_GAIN: f64 = 1.1;
const CONTEST_PACING_GAIN: f64 = 1.2;
/// Over a longer base than this, a cycle of probing takes seconds.
const SLOW_PROBING: Duration = Duration::from_millis(200);
/// With the root, this is more than the pipe for a small flow and less for a large one.
const TRIMMED_GAIN: f64 = 0.875;
const ROOT_GAIN: f64 = 3.0;
/// The first flight where it can be paced, which saves nearly two round trips of doubling.
const PACED_FIRST_PACKETS: u64 = 32;
const MIN_PACKETS: u64 = 4;
/// On a short path, the allowance queues no longer than this, however slow the link.
const LONGEST_ALLOWANCE: Duration = Duration::from_millis(5);
/// Losing this much more than chance does, with a queue, means that the rate is out of date.
const FLOOD_LOSS: f64 = 0.15;

/// What an episode may change, and a false alarm must put back.
#[derive(Clone, Debug)]
struct Limits {
    window: u64,
    ceiling: Option<Ceiling>,
    /// Someone else fills the buffer, so a share of the link takes a share of the queue.
    has_rival: bool,
}

#[derive(Debug)]
pub(super) struct Bbr {
    model: Model,
    cycle: Cycle,
    limits: Limits,
    before_episode: Option<Box<Limits>>,
    /// An episode waits for the next acknowledgement, which shows the queue that its packet met.
    unjudged: Option<(Signal, Instant)>,
    judge: Judge,
    policer: Policer,
    stalls: Stalls,
    /// The window is regrowing from this timeout, and what left before it says nothing of the path.
    timed_out_at: Option<Instant>,
    /// What left before this was held back by a dip.
    dipped_until: Instant,
    /// Present while the first flight after a pause tries out the old rate.
    resume: Option<Resume>,
    /// When the path will count as idle; never, if it is near.
    idle_at: Option<Instant>,
    was_app_limited: bool,
    pacing_rate: Option<u64>,
    initial_window: u64,
    short_path: bool,
}

impl Bbr {
    pub(super) fn new(start: &Start) -> Self {
        let initial_window = match start.far_rtt {
            Some(_) => PACED_FIRST_PACKETS * start.packet_size,
            None => start.initial_window(),
        };
        let first_pace =
            |rtt: Duration| rate_of((initial_window as f64 * STARTUP_GAIN) as u64, rtt);
        Self {
            model: Model::new(start.packet_size),
            cycle: Cycle::new(start.now, start.seed),
            limits: Limits { window: initial_window, ceiling: None, has_rival: false },
            before_episode: None,
            unjudged: None,
            judge: Judge::new(start.now),
            policer: Policer::new(start.now),
            stalls: Stalls::default(),
            timed_out_at: None,
            dipped_until: start.now,
            resume: None,
            idle_at: None,
            was_app_limited: false,
            pacing_rate: start.far_rtt.map(first_pace),
            initial_window,
            short_path: false,
        }
    }

    fn min_window(&self) -> u64 {
        MIN_PACKETS * self.model.packet_size
    }

    /// On a short path the hosts' own pauses, not the wire, decide what must be in flight.
    fn short_path_allowance(&self) -> u64 {
        if !self.short_path {
            return 0;
        }
        let rate = self.model.rate();
        let for_pauses = bytes_in(rate, GRANULARITY).max(4 * MAX_BATCH_BYTES as u64);
        for_pauses.min(bytes_in(rate, LONGEST_ALLOWANCE))
    }

    /// `gain` times what fills the path, and what bunched acknowledgements need beside.
    fn window_for(&self, gain: f64) -> u64 {
        self.window_around(self.model.pipe(), gain) + self.bunching_allowance()
    }

    fn window_around(&self, pipe: u64, gain: f64) -> u64 {
        let pipe = pipe as f64 * self.cycle.loss_gain();
        // The root favours the smaller of two flows, so that their shares converge.
        let root = (pipe * self.model.packet_size as f64).sqrt();
        (pipe * gain + ROOT_GAIN * root) as u64
    }

    fn bunching_allowance(&self) -> u64 {
        let most: u64 = bytes_in(self.model.present_rate(), LONGEST_BUNCH);
        self.model.bunching().min(if self.short_path { u64::MAX } else { most })
    }

    fn on_episode(&mut self, ack: &AckEvent, signal: Signal, sent_at: Instant) {
        let case = Case {
            signal,
            was_probing: self.cycle.was_probing_at(sent_at),
            has_ceiling: self.limits.ceiling.is_some(),
            is_near_min_rtt: ack.smoothed_forward_rtt() <= ack.min_rtt + ack.min_rtt / 12,
            used: self.model.peak_flight().min(self.undipped_window()),
        };
        let verdict = match signal {
            // Without pacing there is always a queue, so it cannot tell one loss from another.
            Signal::Loss if self.short_path => Verdict::Trim,
            _ if self.short_path => Verdict::Cut,
            _ if self.cycle.was_starting_at(sent_at) => {
                if !self.cycle.has_left_startup() {
                    self.judge.weigh(case, &self.model);
                }
                Verdict::Ignore
            }
            _ => self.judge.decide(ack.now, case, &self.model),
        };
        let floor = match verdict {
            Verdict::Ignore => return,
            Verdict::Lift => return self.limits.ceiling = None,
            Verdict::Trim if self.short_path => self.window_for(PROBE_GAIN),
            Verdict::Trim => self.window_for(TRIMMED_GAIN),
            Verdict::Cut => 0,
        };
        // A flow that sends little did not fill the queue, and a cut from there would only hobble it.
        if case.used >= self.undipped_window().min(self.model.pipe()) / 2 {
            let floor = floor.max(self.min_window());
            self.limits.ceiling.get_or_insert(Ceiling::at(case.used)).cut(case.used, floor);
            self.limits.has_rival |= verdict == Verdict::Cut && !self.short_path;
        }
    }

    fn on_finding(&mut self, ack: &AckEvent, finding: Finding) {
        match finding {
            Finding::NoRival => (self.limits.has_rival, self.limits.ceiling) = (false, None),
            Finding::Rival { is_deep } if !self.short_path => {
                let ceiling = self.limits.ceiling.get_or_insert(Ceiling::at(self.limits.window));
                ceiling.on_rival(ack.smoothed_forward_rtt(), is_deep);
                self.limits.has_rival = true;
            }
            Finding::Rival { .. } | Finding::Nothing => {}
        }
    }

    /// The window with which to hold a share of a queue that a rival keeps.
    fn contested_window(&self) -> Option<u64> {
        // A window of a few packets has too few samples to tell whether a queue stands.
        let is_small = self.limits.window < SMALL_WINDOW_PACKETS * self.model.packet_size;
        let is_contested = self.limits.has_rival && (self.model.queue.is_standing() || is_small);
        self.limits.ceiling.as_ref().filter(|_| is_contested).map(Ceiling::height)
    }

    /// Whether the rate grows although a queue stands, and one that is short beside a long base. That base
    /// is likely to be a full queue that the flow joined, where probes would take a minute to win a share.
    fn may_have_joined_queue(&self, ack: &AckEvent) -> bool {
        !self.cycle.has_peaked()
            && self.model.queue.is_standing()
            && !self.model.is_long(ack.forward_rtt())
            && self.model.base_rtt().is_some_and(|base| base > SLOW_PROBING)
    }

    /// Sending begins again after `idle`.
    fn on_resumed(&mut self, now: Instant, idle: Duration) {
        let half_lives = idle.div_duration_f64(HALF_LIFE) as u32;
        if half_lives > 0 {
            self.model.set_rate(self.model.rate().unbounded_shr(half_lives));
            self.cycle.restart(now);
            self.policer = Policer::new(now);
            let window = self.model.pipe().max(self.initial_window).min(self.limits.window);
            self.limits = Limits { window, ceiling: None, has_rival: false };
            self.pacing_rate = self.model.base_rtt().map(|base| rate_of(2 * window, base));
        }
        // Others have grown into the share that this flow left.
        if let Some(ceiling) =
            self.limits.ceiling.as_mut().filter(|_| self.model.queue.is_standing())
        {
            ceiling.lower_to(
                ((ceiling.height() as f64 * RESUMED_SHARE) as u64).max(self.initial_window),
            );
        }
        self.cycle.on_resumed(now, &self.model);
        if self.cycle.has_left_startup() {
            let may_probe: bool = self.was_app_limited && self.limits.ceiling.is_none();
            let gain: f64 = if may_probe { RESUMED_GAIN } else { 1.0 };
            let rate = (self.model.rate() as f64 * gain * self.cycle.loss_gain()) as u64;
            self.pacing_rate = Some(rate.min(self.policer.limit().unwrap_or(u64::MAX)));
        }
        self.resume = Some(Resume::new(self.model.rate()));
    }

    fn check_resume(&mut self, ack: &AckEvent) {
        let Some(resume) = &mut self.resume else { return };
        let Some(outcome) = resume.on_ack(ack, &self.model, self.cycle.random_loss()) else {
            return;
        };
        self.resume = None;
        match outcome {
            Outcome::Confirmed(rate) if self.cycle.has_left_startup() => {
                self.model.claim_rate(rate)
            }
            Outcome::Confirmed(_) => {}
            Outcome::Refuted(rate) => self.retreat(ack.now, rate),
        }
    }

    /// The path gives no more than `rate`, and what is in flight left faster.
    fn retreat(&mut self, now: Instant, rate: u64) {
        (self.limits.ceiling, self.limits.has_rival) = (None, false);
        self.model.set_rate(rate);
        self.cycle.retreat(now, &self.model);
        self.judge.count_from(now);
    }

    fn on_round_ended(&mut self, now: Instant) {
        self.judge.on_round_ended(&self.model);
        self.cycle.limit_random_loss(self.judge.credible_loss());
        let (bytes, size) = (self.model.last_round.bytes, self.model.packet_size);
        let is_flooding = bytes.is_worse_than(self.cycle.random_loss() + FLOOD_LOSS, size);
        if !self.cycle.has_left_startup() {
            self.judge.count_from(now);
        } else if is_flooding && self.model.queue.is_present() {
            self.model.queue.forget_peak();
        }
        if is_flooding && self.cycle.has_left_startup() && self.model.queue.is_standing() {
            self.model.forget_old_rates();
            let passed: u64 = bytes.delivered.max(self.min_window());
            self.limits.ceiling.iter_mut().for_each(|ceiling| ceiling.lower_to(passed));
        }
    }

    fn update_window(&mut self, ack: &AckEvent) {
        let packet_size = self.model.packet_size;
        let is_starting = !self.cycle.has_left_startup();
        let target = match self.contested_window() {
            _ if ack.short_path => {
                let gain = if is_starting { STARTUP_WINDOW_GAIN } else { WINDOW_GAIN };
                self.window_for(gain) + self.short_path_allowance()
            }
            // No more than a queue of one round trip can take.
            _ if is_starting => {
                let gain = STARTUP_WINDOW_GAIN * self.cycle.loss_gain();
                (self.model.pipe() as f64 * gain) as u64 + self.model.bunching()
            }
            Some(window) => window,
            None if self.model.queue.has_stood_a_round() && !self.may_have_joined_queue(ack) => {
                self.window_around(self.model.present_pipe(), SHARING_GAIN)
                    + (self.bunching_allowance() as f64 * SHARING_BUNCHING) as u64
            }
            None => self.window_for(WINDOW_GAIN),
        };
        let target = if self.limits.has_rival {
            target.max(
                self.limits.ceiling.as_ref().map_or(0, Ceiling::height).min(self.limits.window),
            )
        } else {
            target
        };
        let Limits { window, ceiling, has_rival } = &mut self.limits;
        if self.cycle.has_left_startup() {
            *window = (*window + ack.bytes).min(target).max(MIN_PACKETS * packet_size);
        } else {
            let growth = (ack.bytes as f64 * self.cycle.loss_gain()) as u64;
            *window = (*window + growth).min(target.max(2 * self.initial_window).max(*window));
        }
        self.timed_out_at.take_if(|at| ack.sent_at > *at && *window >= target / 2);
        if let Some(limit) = ceiling {
            limit.grow(ack, packet_size);
            let is_unfounded =
                limit.is_unfounded(ack.smoothed_forward_rtt(), self.model.queue.is_standing());
            let is_idle = limit.is_outgrown(packet_size) && !self.model.queue.is_present();
            if (is_idle && !self.short_path) || is_unfounded || limit.height() > 2 * target {
                *ceiling = None;
            }
        }
        *has_rival &= ceiling.is_some();
    }

    fn update_pacing_rate(&mut self, ack: &AckEvent) {
        let least = match self.cycle.has_left_startup() {
            true => 2 * self.model.packet_size,
            // The first flight's rate sample is of a whole round trip, however soon it was sent.
            false => {
                let window = self.limits.window.clamp(self.initial_window, 2 * self.initial_window);
                (window as f64 * STARTUP_GAIN) as u64
            }
        };
        let rate = (self.model.rate() as f64 * self.cycle.pacing_gain(&self.model)) as u64;
        // Where the window decides the flow's share, pacing must not hold it back.
        let share: Option<u64> = (self.contested_window())
            .or_else(|| self.may_have_joined_queue(ack).then(|| self.undipped_window()));
        let least =
            least.max(share.map_or(0, |window| (window as f64 * CONTEST_PACING_GAIN) as u64));
        let rate = match self.policer.limit() {
            Some(limit) => limit.max(rate_of(2 * self.model.packet_size, ack.smoothed_rtt)),
            None => rate.max(rate_of(least, ack.smoothed_rtt)),
        };
        self.pacing_rate = Some(rate);
    }

    fn undipped_window(&self) -> u64 {
        self.limits.window.min(self.limits.ceiling.as_ref().map_or(u64::MAX, Ceiling::height))
    }
}

impl Controller for Bbr {
    fn on_sent(&mut self, now: Instant, _bytes: u64, in_flight: u64) {
        if in_flight == 0
            && let Some(since) = self.idle_at.take_if(|at| *at <= now)
        {
            self.on_resumed(now, now - since);
        }
    }

    fn on_ack(&mut self, ack: &AckEvent) {
        self.short_path = ack.short_path;
        // A lone small message on an unpaced path has nothing to teach, and its latency matters most.
        let is_lone = ack.in_flight == 0 && ack.bytes < self.model.packet_size / 2;
        if ack.short_path && is_lone && ack.app_limited && self.before_episode.is_none() {
            return;
        }
        self.was_app_limited = ack.app_limited;
        self.stalls.on_ack(ack);
        self.idle_at = (ack.min_rtt >= HOST_DELAY).then(|| ack.now + ack.smoothed_rtt);
        if self.cycle.dip_window().is_some() {
            self.dipped_until = ack.now + ack.smoothed_rtt;
        }
        let held_back = self.timed_out_at.is_some() || ack.sent_at < self.dipped_until;
        // However little was sent, packets that queued show the rate of a link that nobody shares.
        let is_link_busy = !self.limits.has_rival && self.model.is_long(ack.forward_rtt());
        let held_back = held_back && !is_link_busy;
        self.model.on_ack(
            ack,
            ack.app_limited || held_back || self.resume.is_some(),
            self.limits.window,
        );
        self.check_resume(ack);
        let is_starting = !self.cycle.has_left_startup();
        if !ack.short_path
            && let Some(rate) = self.policer.on_ack(ack, &self.model, is_starting)
        {
            self.cycle.limit_random_loss(0.0);
            self.retreat(ack.now, rate);
        }
        self.judge.on_delivered(ack.sent_at, ack.bytes);
        if let Some((signal, sent_at)) = self.unjudged.take() {
            self.on_episode(ack, signal, sent_at);
        }
        if ack.round_ended {
            self.on_round_ended(ack.now);
        }
        let floor = self.model.packet_size + self.model.pipe() / 64 + self.short_path_allowance();
        if let Some(finding) = self.cycle.on_ack(ack, &mut self.model, floor, self.limits.has_rival)
        {
            self.on_finding(ack, finding);
        }
        self.update_window(ack);
        self.update_pacing_rate(ack);
    }

    fn on_congestion(&mut self, event: &CongestionEvent) {
        if event.new_episode {
            self.before_episode = Some(Box::new(self.limits.clone()));
        }
        match event.signal {
            Signal::Timeout => {
                self.limits.window = self.min_window();
                self.timed_out_at = Some(event.now);
                self.policer.on_timeout(event.now);
                return;
            }
            _ if self.timed_out_at.is_some_and(|at| event.sent_at <= at) => return,
            Signal::EcnMark => self.cycle.on_marked(),
            Signal::Loss => {
                self.model.round.bytes.lost += event.bytes;
                self.resume.iter_mut().for_each(|resume| resume.on_lost(event.bytes));
                self.cycle.on_lost(event.sent_at, event.bytes);
                self.policer.on_lost(event.sent_at, event.bytes);
                if !self.cycle.was_starting_at(event.sent_at) {
                    self.judge.on_lost(event.sent_at, event.bytes);
                }
            }
        }
        if event.new_episode {
            self.unjudged = Some((event.signal, event.sent_at));
        }
    }

    fn on_overdue(&mut self, now: Instant) {
        if let Some(pace) = self.stalls.on_overdue(now, self.model.present_rate()) {
            self.pacing_rate = self.pacing_rate.map(|rate| rate.min(pace));
        }
    }

    fn on_found(&mut self, bytes: u64) {
        self.model.round.bytes.lost = self.model.round.bytes.lost.saturating_sub(bytes);
        self.cycle.on_found(bytes);
        self.judge.on_found(bytes);
        self.policer.on_found(bytes);
    }

    fn undo(&mut self) {
        self.unjudged = None;
        if let Some(before) = self.before_episode.take() {
            self.limits = Limits { window: self.limits.window.max(before.window), ..*before };
        }
    }

    fn is_policed(&self) -> bool {
        self.policer.is_found()
    }

    fn set_packet_size(&mut self, bytes: u64) {
        self.model.packet_size = bytes;
    }

    fn window(&self) -> u64 {
        let dip = self.cycle.dip_window().map(|dip| dip + self.short_path_allowance());
        // Until it is answered, the jump is to one pipe, which is about half of the old window.
        let is_jumping = self.resume.as_ref().is_some_and(Resume::is_unanswered)
            && self.cycle.has_left_startup();
        let jump = is_jumping.then(|| self.window_for(1.0).max(self.initial_window));
        let window: u64 = self
            .undipped_window()
            .min(dip.or(jump).unwrap_or(u64::MAX).max(self.min_window()))
            .max(2 * self.model.packet_size);
        window + self.stalls.allowance()
    }

    fn pacing_rate(&self) -> Option<u64> {
        self.pacing_rate
    }
}
