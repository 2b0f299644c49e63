//! The default controller: one window, under two limits.
//!
//! The *target* is what delay allows: the pipe, and a small backlog in the bottleneck's queue, as in
//! FAST TCP. The *ceiling* is what loss allows. While a rival keeps a queue whatever this flow does,
//! only the ceiling holds.

mod ceiling;
mod dip;
mod guess;
#[cfg(test)]
mod tests;

use std::time::Duration;

use self::ceiling::Ceiling;
use self::dip::{Dips, Finding};
use self::guess::Guess;
pub(crate) use self::guess::GuessBudget;
use super::{AckEvent, CongestionEvent, Signal, Start};
use crate::Instant;
use crate::signals::{LOSS_MEMORY, Rate, Sample, Signals};

/// The first window has a packet for each millisecond of the round trip, within these.
const FIRST_PACKETS: (f64, f64) = (10.0, 32.0);
/// Pacing gains: for the first two windows, while doubling, and after that.
const FIRST_GAIN: f64 = 2.77;
const DOUBLING_GAIN: f64 = 2.0;
const STEADY_GAIN: f64 = 1.25;
/// A guess is this much faster than a rate that the path did not limit.
const GUESS_GAIN: f64 = 1.2;
/// What a stream may bring to a new path's window. A connection of its own would start with ten.
const NEWCOMER_PACKETS: f64 = 4.0;
/// However many come, the window stays within this many times what a round trip has delivered.
const MOST_FOR_NEWCOMERS: f64 = 10.0;
/// Streams that wait for a new path would each have had a window of their own, so it may grow this
/// many times as fast until it has caught up with those.
const MOST_GROWTH: f64 = 3.0;
/// The backlog, in packets, over the root of the rate in packets a second. It does not depend on the
/// round trip, and takes longer to pass at a lower rate, so all flows settle on the same one.
const BACKLOG_PER_ROOT: f64 = 0.22;
/// A flow's own bursts look like this much more of a queue.
const BURST_TIME: Duration = Duration::from_micros(1500);
/// Each round trip that finds almost no backlog makes the next step this much larger.
const ACCELERATION: f64 = 1.5;
/// Doubling ends at this much queue, or a like part of the round trip. With a part alone, each of many
/// newcomers would multiply the queue that it found.
const STARTUP_QUEUE: Duration = Duration::from_millis(20);
const LEAST_STARTUP_QUEUE: Duration = Duration::from_millis(1);
/// Congestion is out of date after a pause of this long and eight round trips.
const LONG_PAUSE: Duration = Duration::from_millis(200);
/// The lowest ceilings, in packets. Pacing carries out one below a packet, which a large crowd needs.
const LOWEST_AFTER_LOSS: f64 = 0.1;
const LOWEST_AFTER_MARK: f64 = 2.0;
const LOWEST_AFTER_PAUSE: f64 = 4.0;

/// What congestion changes, and a false alarm must put back. Sizes are in bytes.
#[derive(Clone, Copy, Debug)]
struct Limits {
    window: f64,
    /// It is `None` until the path's capacity has been met.
    target: Option<f64>,
    ceiling: Option<Ceiling>,
}

impl Limits {
    fn ceiling_height(&self) -> f64 {
        self.ceiling.map_or(f64::MAX, |ceiling| ceiling.height())
    }

    fn allowed(&self) -> f64 {
        self.window.min(self.ceiling_height())
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Model {
    limits: Limits,
    before_cut: Option<Limits>,
    /// What left before this has had its cut.
    cut_at: Instant,
    /// How far the target was last set above the window.
    step: f64,
    /// When a first flight proves too large, two more packets may leave, within this window. No
    /// acknowledgements spaced it out, so its whole end may be lost, which only a later answer can show.
    revealing: u64,
    dips: Dips,
    guess: Option<Guess>,
    guesses: GuessBudget,
    first_window: f64,
    packet_size: f64,
    acknowledged_at: Instant,
}

impl Model {
    pub(super) fn new(start: &Start, signals: &Signals, guesses: GuessBudget) -> Self {
        let millis: u128 =
            signals.rtt().sampled_at().map_or(0, |_| signals.rtt().min().as_millis());
        let window: f64 =
            (millis as f64).clamp(FIRST_PACKETS.0, FIRST_PACKETS.1) * start.packet_size as f64;
        Self {
            limits: Limits { window, target: None, ceiling: None },
            before_cut: None,
            cut_at: Instant::ZERO,
            step: 0.0,
            revealing: 0,
            dips: Dips::default(),
            guess: None,
            guesses,
            first_window: window,
            packet_size: start.packet_size as f64,
            acknowledged_at: start.now,
        }
    }

    pub(super) fn packet_size(&self) -> u64 {
        self.packet_size as u64
    }

    pub(super) fn set_packet_size(&mut self, bytes: u64) {
        self.packet_size = bytes as f64;
    }

    pub(super) fn window(&self) -> u64 {
        (self.limits.allowed().min(self.dips.window().unwrap_or(f64::MAX)) as u64)
            .max(self.revealing)
    }

    pub(super) fn pacing_rate(&self, signals: &Signals) -> Option<u64> {
        signals.rtt().sampled_at()?;
        if let Some(guess) = &self.guess {
            return Some(guess.rate);
        }
        // The smoothed round trip lags behind a queue that drains.
        let lately: Duration = signals.rtt().latest().max(signals.queue().empty_rtt());
        let (window, rtt) = (self.window() as f64, signals.rtt().smoothed().min(lately));
        let gain: f64 = match self.limits.target {
            None if window <= 2.0 * self.first_window => FIRST_GAIN,
            None => DOUBLING_GAIN,
            Some(_) if window < self.packet_size => 1.0,
            Some(_) => STEADY_GAIN,
        };
        Some((gain * window / rtt.as_secs_f64()).max(self.packet_size) as u64)
    }

    /// Nothing clocks the next flight out, so it is held to one pipe at the rate last measured.
    pub(super) fn on_resumed(&mut self, now: Instant, signals: &mut Signals) {
        let (idle, rtt) = (now - self.acknowledged_at, signals.rtt().smoothed());
        let (limits, rate): (&mut Limits, Option<Rate>) = (&mut self.limits, signals.rate());
        if idle > rtt {
            self.dips.on_paused();
            signals.on_resumed();
            (limits.window, limits.target) = (limits.window.max(self.first_window), None);
        }
        if let Some(ceiling) = limits.ceiling.as_mut().filter(|_| idle > rtt * 8 + LONG_PAUSE) {
            ceiling.reopen(LOWEST_AFTER_PAUSE * self.packet_size);
        }
        self.guess = None;
        let Some(rate) = rate.filter(|_| limits.window > self.first_window) else {
            return limits.window = limits.window.min(self.first_window);
        };
        if rate.aged(now) < rate.bytes_per_second * 3 / 4 {
            self.dips = Dips::default();
        }
        let guessed: f64 = rate.aged(now) as f64 * if rate.is_limit { 1.0 } else { GUESS_GAIN };
        let pipe: f64 = guessed * signals.queue().base().as_secs_f64();
        limits.window = limits.window.min(pipe.max(self.first_window));
        // A policer or a shallow queue passes the start of a flight at a rate that it cannot keep up.
        let most: f64 = match limits.ceiling.is_some() && now - self.cut_at < LOSS_MEMORY {
            true => DOUBLING_GAIN * limits.allowed() / rtt.as_secs_f64(),
            false => f64::MAX,
        };
        if rate.is_limit || pipe > self.first_window * FIRST_GAIN {
            self.guess = Some(Guess { rate: guessed.min(most) as u64 + 1, began_at: now });
        }
    }

    /// Until the path's capacity is met, a stream that would have to queue brings a little window along.
    pub(super) fn on_newcomer(&mut self, bytes: u64, signals: &Signals) {
        let proved: f64 = self.first_window.max(signals.last_round().delivered_bytes as f64);
        if self.limits.target.is_none()
            && signals.queue().is_clear()
            && !signals.rtt().is_short_path()
            && self.limits.window < proved * MOST_FOR_NEWCOMERS
        {
            self.limits.window += (bytes as f64).min(NEWCOMER_PACKETS * self.packet_size);
        }
    }

    pub(super) fn on_sent(
        &mut self,
        now: Instant,
        (bytes, in_flight): (u64, u64),
        signals: &Signals,
    ) {
        self.revealing = 0;
        let flight = (in_flight + bytes) as f64;
        if let Some(guess) = self.guess.as_ref().filter(|_| flight > self.first_window)
            && !self.guesses.spend(now, bytes, guess.rate, signals.queue().base())
        {
            self.limits = Limits { window: flight, target: None, ..self.limits };
            self.guess = None;
        }
    }

    pub(super) fn on_ack(&mut self, ack: &AckEvent, signals: &mut Signals) {
        self.guess.take_if(|guess| ack.sent_at >= guess.began_at);
        self.revealing = 0;
        if ack.round_ended {
            let is_first_flight: bool =
                self.limits.target.is_none() && ack.in_flight as f64 <= self.first_window;
            self.guesses.on_delivered(ack.now, signals.last_round().delivered_bytes);
            self.on_round_ended(signals);
            if is_first_flight
                && self.limits.target.is_some_and(|target| target < ack.in_flight as f64)
            {
                self.revealing = ack.in_flight + 2 * self.packet_size as u64;
            }
        }
        let window: f64 = self.limits.allowed();
        if let Some(finding) = self.dips.on_ack(ack, signals, (window, self.packet_size)) {
            self.on_finding(finding);
        }
        if ack.window_limited && ack.sent_at >= self.cut_at && self.dips.window().is_none() {
            self.grow(ack, signals);
        }
        self.acknowledged_at = ack.now;
    }

    fn on_finding(&mut self, finding: Finding) {
        let window: f64 = self.limits.allowed();
        match finding {
            Finding::Rival { share } if share >= self.limits.ceiling_height() => {}
            Finding::Rival { share } => self.limits.ceiling = Some(Ceiling::at(share)),
            Finding::RivalGone => self.limits.target = Some(window),
            Finding::NewRoute => self.limits = Limits { window, target: None, ceiling: None },
        }
    }

    /// Raises the window towards its limits, and the ceiling if that is what holds it.
    fn grow(&mut self, ack: &AckEvent, signals: &Signals) {
        let (queue, limits, waiting) = (signals.queue(), &mut self.limits, ack.waiting as f64);
        let is_catching_up: bool = limits.target.is_none()
            && queue.is_clear()
            && limits.window < 2.0 * waiting * self.first_window;
        let growth: f64 = if is_catching_up { waiting.min(MOST_GROWTH) } else { 1.0 };
        let most: f64 = match limits.target {
            _ if self.dips.has_rival() => f64::MAX,
            Some(target) => target,
            None if queue.is_clear() => {
                (1.0 + growth) * signals.latest_flight().max(ack.in_flight + ack.bytes) as f64
            }
            // Twice the part of the flight that was not queued.
            None => {
                2.0 * signals.latest_flight() as f64
                    * queue.base().div_duration_f64(queue.base() + queue.latest())
            }
        };
        if let Some(ceiling) = &mut limits.ceiling
            && limits.window + self.packet_size >= ceiling.height()
        {
            let is_clear: bool = queue.latest() + signals.return_queue() <= queue.resolution();
            if is_clear && signals.is_chance_proved() {
                ceiling.doubt();
            }
            ceiling.grow(ack.bytes as f64, self.packet_size, ack.smoothed_rtt, is_clear);
        }
        let most: f64 = most.min(limits.ceiling_height()).max(limits.window);
        limits.window = most.min(limits.window + ack.bytes as f64 * growth);
    }

    /// Moves the target to where the backlog would be the allowed one.
    fn on_round_ended(&mut self, signals: &Signals) {
        let (round, queue, limits) = (signals.last_round(), signals.queue(), &mut self.limits);
        let Some(Sample { rtt, flight, sent_at, .. }) = round.quickest else { return };
        if round.was_congested
            && round.was_limited
            && let Some((ceiling, capacity)) = limits.ceiling.as_mut().zip(signals.capacity())
        {
            ceiling.lower_to(capacity as f64 * rtt.as_secs_f64());
        }
        let startup_queue: Duration =
            STARTUP_QUEUE.clamp(queue.base() / 16, queue.base() / 4).max(LEAST_STARTUP_QUEUE);
        let is_doubling: bool = limits.target.is_none() && queue.standing() <= startup_queue;
        if is_doubling || self.dips.held_back(sent_at) || self.dips.has_rival() {
            return;
        }
        let rate: f64 = flight as f64 / rtt.as_secs_f64();
        let backlog: f64 = rate * queue.standing().as_secs_f64();
        let allowed: f64 = (BACKLOG_PER_ROOT * (rate * self.packet_size).sqrt()
            + rate * BURST_TIME.as_secs_f64())
        .max(2.0 * self.packet_size);
        let window: f64 = limits.allowed();
        if backlog > allowed {
            let target: f64 = flight as f64 - backlog + allowed;
            (limits.target, limits.window, self.step) =
                (Some(target), limits.window.min(target), 0.0);
        } else if round.was_limited
            && limits.target.is_some_and(|target| {
                window + self.packet_size >= target.min(limits.ceiling_height())
            })
        {
            let step: f64 = (allowed - backlog) / 2.0;
            self.step = if backlog < allowed / 4.0 {
                (self.step * ACCELERATION + step).min(window)
            } else {
                step
            };
            limits.target = Some(window + self.step);
        }
    }

    pub(super) fn on_congestion(&mut self, event: &CongestionEvent, signals: &Signals) {
        if event.new_episode {
            self.before_cut = None;
        }
        if event.is_by_chance {
            return;
        }
        self.revealing = 0;
        self.before_cut.get_or_insert(self.limits);
        if event.sent_at >= self.cut_at {
            let window: f64 = self.limits.allowed();
            let from: f64 = window
                .max(event.flight_then.max(event.in_flight) as f64)
                .min(self.limits.ceiling_height());
            let kept: f64 = signals.rtt().min().div_duration_f64(signals.rtt().latest());
            let lowest: f64 =
                if event.signal == Signal::EcnMark { LOWEST_AFTER_MARK } else { LOWEST_AFTER_LOSS };
            let ceiling = Some(Ceiling::cut_from(from, kept, lowest * self.packet_size));
            self.limits = Limits { window, target: self.limits.target.or(Some(window)), ceiling };
            (self.cut_at, self.guess) = (event.now, None);
        }
        // What was lost is not replaced, but for two packets whose answers reveal any further loss.
        let left = if event.signal == Signal::Timeout {
            0
        } else {
            event.in_flight.saturating_sub(event.bytes)
        };
        let least: f64 = self.limits.window.min(left as f64 + 2.0 * self.packet_size);
        self.limits.window = match event.signal {
            Signal::Timeout => least,
            _ => least.max(self.limits.window - event.bytes as f64),
        };
    }

    pub(super) fn undo(&mut self) {
        if let Some(before) = self.before_cut.take() {
            self.limits = Limits { window: self.limits.window.max(before.window), ..before };
        }
    }
}
