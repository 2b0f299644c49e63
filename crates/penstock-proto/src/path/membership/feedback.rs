//! Telling the path what became of a stream's packets.

use std::net::SocketAddr;
use std::time::Duration;

use super::Membership;
use crate::path::divergence::Divergence;
use crate::path::flight::{Answer, Losses};
use crate::path::inbox::Notifier;
use crate::path::mtu::Passage;
use crate::path::state::Path;
use crate::signals::{LostRun, Stamp, Timing};
use crate::time::HOST_DELAY;
use crate::{Instant, Settings};

/// More than a runtime sends between two blocks.
const PROMPT_ACKS: u8 = 32;

/// Consecutive packets of one batch that met the same fate.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Fates {
    pub(crate) packets: u64,
    pub(crate) bytes: u64,
    /// `None` if they do not count on the path.
    pub(crate) stamp: Option<Stamp>,
    pub(crate) begins_batch: bool,
}

impl Membership {
    #[inline]
    pub(crate) fn bytes_in_flight(&self) -> u64 {
        self.in_flight
    }

    #[inline]
    pub(crate) fn on_heard(&self, from: SocketAddr, path: &mut Path) {
        path.closed_port.on_heard(from);
    }

    #[inline]
    fn remove(&mut self, bytes: u64, path: &mut Path) {
        self.in_flight -= bytes;
        path.flight.remove(if self.is_set_aside { 0 } else { bytes });
        self.is_set_aside &= self.in_flight > 0;
    }

    #[inline]
    pub(crate) fn on_passage(&self, now: Instant, passage: &Passage, path: &mut Path) {
        path.mtu.on_passage(now, passage);
    }

    #[inline]
    pub(crate) fn on_arrived(&mut self, fates: Fates, path: &mut Path) {
        self.divergence.on_fate(fates.packets, false, &mut path.counts);
        path.signals.on_arrived(fates.packets, fates.stamp.filter(|_| fates.begins_batch));
        if fates.stamp.is_some() {
            self.remove(fates.bytes, path);
            path.pacer.on_acknowledged(fates.bytes);
        }
    }

    /// Packets that were declared lost were only late.
    pub(crate) fn on_found(&self, fates: Fates, path: &mut Path) {
        if let Some(stamp) = fates.stamp {
            path.signals.on_found(fates.packets);
            path.flight.on_found(stamp.sequence, fates.packets, fates.bytes);
        }
    }

    /// `run` is `None` for packets that do not count on the path. Call [`on_loss`](Self::on_loss) after the last.
    pub(crate) fn on_missing(
        &mut self,
        now: Instant,
        packets: u64,
        run: Option<LostRun>,
        path: &mut Path,
    ) {
        self.divergence.on_fate(packets, true, &mut path.counts);
        match run {
            Some(run) => path.signals.on_lost(now, &run),
            None => path.signals.on_sign_of_loss(now, true),
        }
    }

    /// Returns whether an episode began.
    pub(crate) fn on_loss(&mut self, now: Instant, losses: &Losses, path: &mut Path) -> bool {
        self.remove(losses.bytes, path);
        path.flight.on_lost(now, losses, &mut path.signals)
    }

    /// A packet of the peer's, or a request, was lost.
    pub(crate) fn on_sign_of_loss(&self, now: Instant, is_own: bool) {
        self.path.lock().signals.on_sign_of_loss(now, is_own);
    }

    /// Call for each acknowledgement with news, before its losses are reported. Its newest packet left at
    /// `sent_at`, and `newest` is the newest that counts on the path.
    #[inline]
    pub(crate) fn on_answered(
        &mut self,
        now: Instant,
        (sent_at, newest): (Instant, Option<Stamp>),
        path: &mut Path,
        notifier: &mut Notifier,
    ) {
        if std::mem::take(&mut self.is_set_aside) {
            path.flight.restore(self.in_flight);
        }
        path.probes.on_answer(sent_at, notifier);
        if let Some(stamp) = newest {
            path.flight.on_answered(now, stamp.sequence, &mut path.signals);
        }
    }

    /// Returns the round trip, less the hosts' delays.
    #[inline]
    pub(crate) fn on_sample(
        &mut self,
        now: Instant,
        packet: (Instant, Stamp),
        timing: Timing,
        path: &mut Path,
    ) -> Duration {
        let rtt: Duration = path.signals.on_sample(now, packet, timing);
        let in_hosts: Duration = timing.delay + timing.waited;
        // Only a busy sender asks for its acknowledgements at once.
        let is_late = in_hosts > path.signals.rtt().min().max(HOST_DELAY) && !packet.1.app_limited;
        self.is_late_for = if is_late { PROMPT_ACKS } else { self.is_late_for.saturating_sub(1) };
        let lead: Duration = path.probes.answered_up_to() - (packet.0 + in_hosts);
        self.divergence.on_sample(now, lead, path.signals.rtt().min());
        rtt
    }

    /// Call for each acknowledgement, after its losses are reported.
    #[inline]
    pub(crate) fn on_ack(&self, now: Instant, answer: &Answer, path: &mut Path) {
        path.flight.on_delivered(now, answer, path.scheduler.waiting(), &mut path.signals);
    }

    /// Call after each step of recovery. If that `began_with_flight`, it may have made room.
    #[inline]
    pub(crate) fn after_feedback(
        &mut self,
        began_with_flight: bool,
        path: &mut Path,
        (settings, notifier): (&Settings, &mut Notifier),
    ) {
        path.sync_packet_size(settings);
        if began_with_flight {
            self.is_active = true;
            path.scheduler.call_first(&self.claim, notifier);
        }
    }

    /// Whether the stream's packets take another route than the rest of its path's.
    #[inline]
    pub(crate) fn has_diverged(&self, now: Instant, path: &Path) -> bool {
        self.is_shared() && self.divergence.is_certain(now, path.signals.rtt().min())
    }

    /// A probe that left at `sent_at` has met a `silence` long enough to be a timeout.
    pub(crate) fn on_timeout(
        &self,
        now: Instant,
        (silence, sent_at): (Duration, Instant),
        path: &mut Path,
    ) {
        if self.in_flight > 0 && path.flight.on_silence(now, (silence, sent_at), &path.signals) {
            path.mtu.on_timeout();
        }
    }

    /// The stream's bytes are long overdue, so they stop holding up others, and it waits for an answer.
    pub(crate) fn set_aside(&mut self, path: &mut Path, notifier: &mut Notifier) {
        if self.is_shared()
            && self.in_flight > 0
            && !std::mem::replace(&mut self.is_set_aside, true)
        {
            path.flight.remove(self.in_flight);
            path.scheduler.withdraw(&mut self.claim, notifier);
        }
    }

    /// What is in flight no longer counts on the path.
    pub(crate) fn forget_flight(&mut self, path: &mut Path) {
        self.remove(self.in_flight, path);
        self.divergence = Divergence::default();
    }

    /// The OS or a router says that packets of `size` are too large.
    pub(crate) fn on_too_big(&self, now: Instant, size: usize, settings: &Settings) {
        let mut path = self.path.lock();
        path.mtu.on_too_big(now, size);
        path.sync_packet_size(settings);
    }
}
