//! What is in flight on a path, and the congestion controller that limits it.

use std::time::Duration;

use super::episode::Episode;
use crate::Instant;
use crate::congestion::{AckEvent, CongestionEvent, Control, Signal};
use crate::signals::{LOSS_MEMORY, Sequence, Signals, Stamp};

#[derive(Debug)]
#[cfg_attr(test, derive(Clone))]
pub(super) struct Flight {
    control: Control,
    episode: Episode,
    /// Those that count against the window.
    bytes: u64,
    /// Batches below this were in flight when the window last stopped a sender.
    window_limited_until: Sequence,
    /// The senders have run out of data, and have yet to take the path up again.
    has_run_dry: bool,
    answered_at: Option<Instant>,
    congested_at: Option<Instant>,
    has_timed_out: bool,
}

/// What one acknowledgement says about the batches that count on the path.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Answer {
    pub(crate) bytes: u64,
    pub(crate) packets: u64,
    /// When the newest of them left, and with what stamp.
    pub(crate) newest: (Instant, Stamp),
    pub(crate) rtt: Option<Duration>,
    pub(crate) has_gap: bool,
    pub(crate) is_marked: bool,
    /// The last episode may now prove to be a false alarm.
    pub(crate) may_undo: bool,
    pub(crate) in_flight_before: u64,
}

/// The packets that count on the path, of those that were declared lost together.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Losses {
    pub(crate) bytes: u64,
    pub(crate) packets: u64,
    pub(crate) newest: (Instant, Stamp),
    pub(crate) in_flight_before: u64,
}

impl Flight {
    pub(super) fn new(control: Control) -> Self {
        Self {
            control,
            episode: Episode::default(),
            bytes: 0,
            window_limited_until: Sequence::default(),
            has_run_dry: false,
            answered_at: None,
            congested_at: None,
            has_timed_out: false,
        }
    }

    #[inline]
    pub(super) fn control(&self) -> &Control {
        &self.control
    }

    pub(super) fn set_packet_size(&mut self, bytes: u64) {
        self.control.set_packet_size(bytes);
    }

    #[inline]
    pub(super) fn bytes(&self) -> u64 {
        self.bytes
    }

    /// Whether this end's own packets were lost or marked not long before the last answer.
    #[inline]
    pub(super) fn was_congested_lately(&self) -> bool {
        self.congested_at
            .zip(self.answered_at)
            .is_some_and(|(at, answered)| answered - at < LOSS_MEMORY)
    }

    /// A stream asks to send. With so little in flight, no acknowledgements will clock its packets out.
    #[inline]
    pub(super) fn on_request(&mut self, now: Instant, signals: &mut Signals) {
        if std::mem::take(&mut self.has_run_dry) && self.bytes <= self.control.window() / 8 {
            self.control.on_resumed(now, signals);
        }
    }

    /// A stream that has nothing in flight is about to queue with `bytes`.
    pub(super) fn on_newcomer(&mut self, bytes: u64, signals: &Signals) {
        self.control.on_newcomer(bytes, signals);
    }

    #[inline]
    pub(super) fn on_sent(&mut self, now: Instant, bytes: u64, signals: &Signals) {
        self.control.on_sent(now, (bytes, self.bytes), signals);
        self.bytes += bytes;
    }

    /// The bytes were acknowledged, lost, given up or set aside.
    #[inline]
    pub(super) fn remove(&mut self, bytes: u64) {
        self.bytes -= bytes;
    }

    /// Bytes that were set aside count again.
    #[inline]
    pub(super) fn restore(&mut self, bytes: u64) {
        self.bytes += bytes;
    }

    /// No stream had anything that it was allowed to send, though the path had room.
    pub(super) fn on_app_limited(&mut self, signals: &mut Signals) {
        self.has_run_dry = true;
        signals.on_app_limited(self.bytes);
    }

    /// The window, or the pacing that follows from it, held a sender back.
    pub(super) fn on_window_limited(&mut self, signals: &mut Signals) {
        signals.on_path_limited();
        self.window_limited_until = signals.next_sequence();
    }

    /// Call for each acknowledgement, before its losses are reported.
    #[inline]
    pub(super) fn on_answered(&mut self, now: Instant, newest: Sequence, signals: &mut Signals) {
        self.answered_at = Some(now);
        if std::mem::take(&mut self.has_timed_out) {
            self.episode.extend_to(newest);
            signals.on_outage_ended(signals.next_sequence());
        }
    }

    pub(super) fn on_found(&mut self, sequence: Sequence, packets: u64, bytes: u64) {
        self.episode.on_found(sequence, packets);
        self.control.on_found(bytes);
    }

    /// Returns whether an episode began.
    pub(super) fn on_lost(&mut self, now: Instant, losses: &Losses, signals: &mut Signals) -> bool {
        let Losses { bytes, packets, newest: (sent_at, stamp), in_flight_before: in_flight } =
            *losses;
        let is_by_chance: bool = signals.was_in_outage(stamp) || !signals.judge_losses(now);
        let event = CongestionEvent {
            now,
            sent_at,
            bytes,
            in_flight,
            is_by_chance,
            flight_then: stamp.flight.into(),
            ..Default::default()
        };
        let is_new: bool = self.signal(event, stamp.sequence, signals);
        self.episode.on_lost(packets);
        is_new
    }

    /// A stream has heard nothing for `silence`. Returns whether that is a new timeout of the path: one
    /// on which other streams are answered, or none ever was, has not collapsed.
    pub(super) fn on_silence(
        &mut self,
        now: Instant,
        (silence, sent_at): (Duration, Instant),
        signals: &Signals,
    ) -> bool {
        let is_new = !self.has_timed_out && self.answered_at.is_some_and(|at| now - at >= silence);
        if is_new {
            self.has_timed_out = true;
            let (signal, in_flight) = (Signal::Timeout, self.bytes);
            let event = CongestionEvent { now, signal, sent_at, in_flight, ..Default::default() };
            self.signal(event, signals.next_sequence().previous(), signals);
        }
        is_new
    }

    fn signal(&mut self, event: CongestionEvent, newest: Sequence, signals: &Signals) -> bool {
        self.congested_at = Some(event.now);
        let new_episode: bool = self.episode.begin_for(newest, signals.next_sequence());
        self.control.on_congestion(&CongestionEvent { new_episode, ..event }, signals);
        new_episode
    }

    /// Call for each acknowledgement, after its losses are reported.
    #[inline]
    pub(super) fn on_delivered(
        &mut self,
        now: Instant,
        answer: &Answer,
        waiting: usize,
        signals: &mut Signals,
    ) {
        let Answer { bytes, packets, newest: (sent_at, stamp), .. } = *answer;
        if answer.is_marked {
            signals.on_congestion(now);
            let (signal, in_flight) = (Signal::EcnMark, answer.in_flight_before);
            let event = CongestionEvent {
                now,
                signal,
                sent_at,
                in_flight,
                flight_then: stamp.flight.into(),
                ..Default::default()
            };
            self.signal(event, stamp.sequence, signals);
            self.episode.confirm();
        }
        let (delivery_rate, round_ended) =
            signals.on_delivered(now, (bytes, packets), answer.newest);
        if self.bytes == 0 {
            signals.on_flight_ended(now);
        }
        if answer.may_undo && self.episode.take_undo() {
            self.control.undo();
        }
        let ack = AckEvent {
            now,
            bytes,
            sent_at,
            in_flight: self.bytes,
            rtt: answer.rtt,
            smoothed_rtt: signals.rtt().smoothed(),
            min_rtt: signals.rtt().min(),
            short_path: signals.rtt().is_short_path(),
            delivery_rate,
            app_limited: stamp.app_limited,
            window_limited: stamp.sequence < self.window_limited_until,
            round_ended,
            in_recovery: self.episode.covers(stamp.sequence),
            has_gap: answer.has_gap,
            waiting,
        };
        self.control.on_ack(&ack, signals);
    }
}
