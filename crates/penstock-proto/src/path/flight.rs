//! What is in flight on a path, and the congestion controller that limits it.

use std::time::Duration;

use super::delivery::{Delivery, Sequence, Stamp};
use super::episode::Episode;
use super::losses::MEMORY;
use super::rtt::RttEstimator;
use super::way_back::WayBack;
use crate::Instant;
use crate::congestion::{AckEvent, CongestionEvent, Controller, Signal};

#[derive(Debug)]
#[cfg_attr(test, derive(Clone))]
pub(crate) struct Flight {
    pub(super) controller: Box<dyn Controller>,
    delivery: Delivery,
    episode: Episode,
    bytes: u64,
    /// The part of `bytes` that belongs to streams whose peer has gone quiet.
    set_aside: u64,
    /// Batches below this were in flight when the window last stopped a sender.
    window_limited_until: Sequence,
    answered_at: Option<Instant>,
    newest_delivered_sent_at: Instant,
    congested_at: Option<Instant>,
    has_timed_out: bool,
}

/// What one acknowledgement says about the batches that count on the path.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Delivered {
    pub(crate) bytes: u64,
    /// When the newest of them left, and with what stamp.
    pub(crate) sent_at: Instant,
    pub(crate) stamp: Stamp,
    pub(crate) rtt: Option<Duration>,
    pub(crate) has_gap: bool,
    /// The last episode may now prove to be a false alarm.
    pub(crate) may_undo: bool,
}

impl Flight {
    pub(super) fn new(controller: Box<dyn Controller>) -> Self {
        Self {
            controller,
            delivery: Delivery::default(),
            episode: Episode::default(),
            bytes: 0,
            set_aside: 0,
            window_limited_until: Sequence::default(),
            answered_at: None,
            newest_delivered_sent_at: Instant::ZERO,
            congested_at: None,
            has_timed_out: false,
        }
    }

    #[inline]
    pub(crate) fn window(&self) -> u64 {
        self.controller.window()
    }

    /// The bytes that count against the window.
    #[inline]
    pub(crate) fn bytes(&self) -> u64 {
        self.bytes - self.set_aside
    }

    pub(crate) fn is_policed(&self) -> bool {
        self.controller.is_policed()
    }

    pub(crate) fn delivery_rate(&self) -> u64 {
        self.delivery.latest_rate
    }

    pub(super) fn newest_delivered_sent_at(&self) -> Instant {
        self.newest_delivered_sent_at
    }

    /// Whether this end's own packets were lost or marked not long before the last answer.
    #[inline]
    pub(super) fn was_congested_lately(&self) -> bool {
        self.congested_at.zip(self.answered_at).is_some_and(|(at, answered)| answered - at < MEMORY)
    }

    /// `bytes` is zero for a probe of the MTU.
    #[inline]
    pub(crate) fn on_sent(&mut self, now: Instant, bytes: u64) -> Stamp {
        let stamp = self.delivery.stamp(now, self.bytes());
        if bytes > 0 {
            self.controller.on_sent(now, bytes, self.bytes());
            self.bytes += bytes;
        }
        stamp
    }

    /// The bytes were acknowledged, lost or given up.
    #[inline]
    pub(crate) fn remove(&mut self, bytes: u64) {
        self.bytes -= bytes;
    }

    /// A silent stream's bytes stop counting, so that they hold up no other.
    pub(crate) fn set_aside(&mut self, bytes: u64) {
        self.set_aside += bytes;
    }

    pub(crate) fn restore(&mut self, bytes: u64) {
        self.set_aside -= bytes;
    }

    /// No stream had anything that it was allowed to send, though the path had room.
    pub(super) fn on_app_limited(&mut self) {
        self.delivery.on_app_limited(self.bytes());
    }

    /// The window, or the pacing that follows from it, held a sender back.
    pub(crate) fn on_window_limited(&mut self) {
        self.window_limited_until = self.delivery.next_sequence();
    }

    /// Call for each acknowledgement, before its losses are reported.
    #[inline]
    pub(crate) fn on_answer(&mut self, now: Instant, newest: Sequence) {
        self.answered_at = Some(now);
        if std::mem::take(&mut self.has_timed_out) {
            self.episode.extend_to(newest);
        }
    }

    pub(crate) fn on_found(&mut self, sequence: Sequence, packets: u64, bytes: u64) {
        self.episode.on_found(sequence, packets);
        self.controller.on_found(bytes);
    }

    /// `newest` is the last of the lost batches, and when it left. Returns whether an episode began.
    pub(crate) fn on_lost(
        &mut self,
        now: Instant,
        newest: (Sequence, Instant),
        (packets, bytes): (u64, u64),
        in_flight_before: u64,
    ) -> bool {
        self.remove(bytes);
        let is_new = self.signal(now, Signal::Loss, newest, bytes, in_flight_before);
        self.episode.on_lost(packets);
        is_new
    }

    pub(crate) fn on_marked(&mut self, now: Instant, newest: (Sequence, Instant), in_flight: u64) {
        self.signal(now, Signal::EcnMark, newest, 0, in_flight);
        self.episode.confirm();
    }

    /// A stream's probe is due. That concerns the path if nothing has been answered for `round_trip`.
    pub(crate) fn on_overdue(&mut self, now: Instant, round_trip: Duration) {
        if self.answered_at.is_some_and(|at| now - at >= round_trip) {
            self.controller.on_overdue(now);
        }
    }

    /// A stream has heard nothing for `silence`. Returns whether that is a new timeout of the path: one
    /// on which other streams are answered, or none ever was, has not collapsed.
    pub(crate) fn on_silence(
        &mut self,
        now: Instant,
        silence: Duration,
        last_sent_at: Instant,
    ) -> bool {
        let is_new = !self.has_timed_out && self.answered_at.is_some_and(|at| now - at >= silence);
        if is_new {
            self.has_timed_out = true;
            let newest = (self.delivery.next_sequence().previous(), last_sent_at);
            self.signal(now, Signal::Timeout, newest, 0, self.bytes());
        }
        is_new
    }

    fn signal(
        &mut self,
        now: Instant,
        signal: Signal,
        (sequence, sent_at): (Sequence, Instant),
        bytes: u64,
        in_flight: u64,
    ) -> bool {
        self.congested_at = Some(now);
        let new_episode = self.episode.begin_for(sequence, self.delivery.next_sequence());
        let event = CongestionEvent { now, signal, sent_at, bytes, in_flight, new_episode };
        self.controller.on_congestion(&event);
        new_episode
    }

    /// Call for each acknowledgement, after its losses are reported.
    #[inline]
    pub(crate) fn on_delivered(
        &mut self,
        now: Instant,
        news: &Delivered,
        (rtt, way_back): (&RttEstimator, &WayBack),
    ) {
        let Delivered { bytes, sent_at, stamp, .. } = *news;
        self.newest_delivered_sent_at = self.newest_delivered_sent_at.max(sent_at);
        let (delivery_rate, round_ended) =
            self.delivery.on_ack(now, bytes, sent_at, stamp, rtt.min());
        if news.may_undo && self.episode.take_undo() {
            self.controller.undo();
        }
        self.controller.on_ack(&AckEvent {
            now,
            bytes,
            sent_at,
            in_flight: self.bytes(),
            rtt: news.rtt,
            smoothed_rtt: rtt.smoothed(),
            min_rtt: rtt.min(),
            short_path: rtt.is_short_path(),
            delivery_rate,
            app_limited: stamp.app_limited,
            window_limited: stamp.sequence < self.window_limited_until,
            round_ended,
            in_recovery: self.episode.covers(stamp.sequence),
            has_gap: news.has_gap,
            return_queue: way_back.latest(),
            smoothed_return_queue: way_back.smoothed(),
        });
    }
}
