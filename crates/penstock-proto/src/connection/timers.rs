//! A connection's deadlines, and what happens at each.

use std::time::Duration;

use penstock_wire::{DATA_OVERHEAD, RejectReason};
use tracing::trace;

use super::{Connection, Liveness, TIME_TO_PROVE};
use crate::path::LEAST_MTU;
use crate::recovery::{Expiry, backed_off};
use crate::shared::Shared;
use crate::time::{MAX_ACK_DELAY, earliest, expire, nanos};
use crate::{Error, Instant, Settings};

const TIDY_AFTER: Duration = Duration::from_secs(1);

/// The deadlines that no other part owns.
#[derive(Clone, Debug, Default)]
pub(super) struct Timers {
    /// Asks for the peer's window while it is shut, in case the update was lost.
    persist: Option<Instant>,
    insisted_at: Instant,
    pub(super) ping_at: Option<Instant>,
    /// When to ping because of what another stream on the path has found.
    pub(super) check_peer: Option<Instant>,
    /// When a burst counts as over, and its repair is due.
    pub(super) repair: Option<Instant>,
    /// Gives back what a burst of traffic made the bookkeeping grow to.
    tidy: Option<Instant>,
    was_receiving: bool,
}

impl Timers {
    pub(super) fn tidy_later(&mut self, now: Instant, is_receiving: bool) {
        self.tidy.get_or_insert(now + TIDY_AFTER);
        self.was_receiving |= is_receiving;
    }
}

impl Connection {
    #[inline]
    pub(crate) fn deadline(&self, settings: &Settings) -> Option<Instant> {
        if self.closing.outcome.is_some() {
            return None;
        }
        let for_traffic = earliest([
            self.recovery_deadline(),
            self.acks.deadline(),
            self.membership.deadline(),
            self.timers.ping_at,
            self.timers.check_peer,
            self.suspect_move_at(),
            self.timers.repair,
            self.timers.persist,
            self.timers.tidy,
            self.progress.retry_at(),
            self.stuck_at(settings),
            self.progress.abandoned_at(settings),
        ]);
        // The other deadlines all come well into a silence.
        let silent_from = self.liveness.silent_from(self.recovery.probe.unanswered_since());
        let is_first = |at: Instant| {
            at.nanos_since(silent_from) <= nanos(Liveness::shortest_wait(settings)) / 2
        };
        if for_traffic.is_some_and(is_first) && !self.opening.is_requesting() {
            return for_traffic;
        }
        earliest([for_traffic, self.silence_deadline(settings)])
    }

    #[inline]
    pub(crate) fn punctual_deadline(&self) -> Option<Instant> {
        self.membership.pace_at().max(self.timers.repair).max(self.recovery.prompt_deadline())
    }

    /// No probe is overdue while the last is still waiting for its turn.
    #[inline]
    fn recovery_deadline(&self) -> Option<Instant> {
        self.recovery.deadline().filter(|_| !(self.duties.probe && self.membership.is_queued()))
    }

    #[inline(never)]
    fn silence_deadline(&self, settings: &Settings) -> Option<Instant> {
        earliest([self.keepalive_at(settings), self.insist_at(settings), self.dead_at(settings)])
    }

    /// A peer that has gone need not answer, unless something is written to it.
    pub(super) fn expects_peer(&self) -> bool {
        !self.peer_is_gone() || self.has_unacknowledged_bytes()
    }

    fn keepalive_at(&self, settings: &Settings) -> Option<Instant> {
        (self.expects_peer() && self.recovery.packets_in_flight() == 0)
            .then(|| self.liveness.probe_at(settings, self.opening.dial.is_some()))
    }

    /// Data that stops soon after one move is probably going to an address that has been lost again.
    #[inline]
    fn suspect_move_at(&self) -> Option<Instant> {
        let heard_at: Instant = self.liveness.heard_at();
        (self.addresses.is_unsettled_at(heard_at) && self.liveness.was_active())
            .then(|| heard_at + self.recovery.rtt.timeout() + MAX_ACK_DELAY)
            .filter(|_| self.expects_peer())
    }

    /// Probes alone could give up a live peer: one that is out of memory drops their data, and a
    /// few very late packets stretch their timer until only one or two fit into the peer timeout.
    /// Pings start late, as each answer from such a peer has a whole window resent in vain.
    fn insist_at(&self, settings: &Settings) -> Option<Instant> {
        let since = self.recovery.probe.unanswered_since()?;
        let gap = nanos(settings.peer_timeout) / 30;
        let at = (since.as_nanos() + gap * 10).max(self.timers.insisted_at.as_nanos() + gap);
        (!self.opening.is_requesting()).then_some(Instant::from_nanos(at))
    }

    fn dead_at(&self, settings: &Settings) -> Option<Instant> {
        let unanswered_since = self.recovery.probe.unanswered_since();
        let deadline = if self.opening.is_requesting() {
            Some(self.opening.started_at + settings.connect_timeout)
        } else if self.opening.credit_left().is_some() {
            Some(self.opening.started_at + TIME_TO_PROVE.min(settings.peer_timeout))
        } else if self.peer_is_gone() {
            unanswered_since.map(|since| since + settings.peer_timeout)
        } else {
            Some(self.liveness.dead_at(settings, unanswered_since))
        };
        deadline.map(|at| self.liveness.allowing_for_absence(at))
    }

    #[inline]
    fn stuck_at(&self, settings: &Settings) -> Option<Instant> {
        self.progress.stuck_at(settings).map(|at| self.liveness.allowing_for_absence(at))
    }

    #[inline]
    pub(super) fn on_nothing_to_send(&mut self, now: Instant, settings: &Settings) {
        if self.send.unsent() == 0 {
            self.demands.stalled = false;
        }
        if !self.send.is_shut_out() {
            self.timers.persist = None;
        } else if self.send.base() == self.send.next() {
            self.progress.on_shut_window(now, self.is_released());
            if self.recovery.packets_in_flight() == 0 && self.timers.persist.is_none() {
                let first = self.recovery.rtt.timeout().max(Duration::from_millis(10));
                let (times, longest) =
                    (self.progress.window_probes.into(), settings.keepalive_interval);
                self.timers.persist = Some(now + backed_off(first, times, longest));
            }
        }
    }

    pub(crate) fn handle_timeout(&mut self, now: Instant, shared: &mut Shared) {
        let has_passed = |deadline: Option<Instant>| deadline.is_some_and(|at| at <= now);
        if self.closing.outcome.is_some() {
            return;
        }
        // No timer of a process that is running is this late.
        let settings = &shared.settings;
        if self.deadline(settings).is_some_and(|at| now - at > settings.peer_timeout / 3) {
            self.liveness.on_absence(now, settings);
        }
        if has_passed(self.dead_at(&shared.settings)) {
            return self.fail(self.silence_error(), shared);
        }
        if has_passed(self.stuck_at(&shared.settings)) {
            return self.fail_without_progress(now, shared);
        }
        if has_passed(self.progress.abandoned_at(&shared.settings)) {
            return self.abort(shared);
        }
        if self.progress.take_retry(now) {
            self.send.pause_after((LEAST_MTU - DATA_OVERHEAD) as u64);
        }
        if has_passed(self.keepalive_at(&shared.settings)) || has_passed(self.suspect_move_at()) {
            self.liveness.on_keepalive();
            self.duties.ping = true;
        }
        if has_passed(self.insist_at(&shared.settings)) {
            self.timers.insisted_at = now;
            self.duties.bare_ping = true;
        }
        if expire(&mut self.timers.check_peer, now) && !self.peer_is_gone() {
            self.ping();
        }
        self.acks.handle_timeout(now);
        self.membership.handle_timeout(now, &mut shared.notifier);
        self.duties.repair |= expire(&mut self.timers.repair, now);
        self.duties.bare_ping |=
            expire(&mut self.timers.ping_at, now) && self.liveness.port_is_closed();
        if has_passed(self.recovery_deadline())
            && let Some(expiry) = self.track(shared, |recovery, (path, _), mut report| {
                recovery.handle_timeout(now, path, &mut report)
            })
        {
            self.prepare_probe(now, expiry, shared);
        }
        if expire(&mut self.timers.persist, now) {
            self.progress.window_probes = self.progress.window_probes.saturating_add(1);
            self.demands.stalled = true;
            self.duties.ping = true;
        }
        if expire(&mut self.timers.tidy, now) {
            self.tidy(now, shared);
        }
    }

    fn fail_without_progress(&mut self, now: Instant, shared: &mut Shared) {
        let is_silent = now - self.liveness.heard_at() > shared.settings.peer_timeout / 3;
        if is_silent || !self.opening.is_established() {
            self.fail(self.silence_error(), shared);
        } else {
            self.reset(self.progress.cause(), shared);
        }
    }

    fn silence_error(&self) -> Error {
        if self.opening.is_requesting() && self.closing.met_full_backlog {
            Error::Refused(RejectReason::BACKLOG_FULL)
        } else if self.opening.is_requesting() {
            Error::ConnectTimedOut
        } else if self.liveness.port_is_closed() {
            Error::Reset(RejectReason::UNKNOWN_CONNECTION)
        } else {
            Error::PeerTimedOut
        }
    }

    fn prepare_probe(&mut self, now: Instant, expiry: Expiry, shared: &mut Shared) {
        let (handle, settings) = (self.path(), &shared.settings);
        let path = &mut *handle.lock();
        trace!(parent: &self.span, ?expiry, window = path.congestion_window(), "no acknowledgement");
        self.duties.probe = true;
        self.duties.probe_twice = self.opening.asks_for_acks
            && self.opening.is_over()
            && path.signals().loses_by_chance(now);
        let has_new_data = !self.send.due_in_order().is_empty();
        // A fixed window may not be overrun, and a repeat must fill the hole if there is one.
        if expiry != Expiry::TailProbe || !has_new_data || settings.fixed_window.is_some() {
            let first = path.packet_size() - DATA_OVERHEAD as u64;
            // The end of the stream rides along if it is next.
            self.send.requeue_first(first + u64::from(self.send.buffered() <= first));
        }
        if expiry != Expiry::TailProbe {
            self.membership.set_aside(path, &mut shared.notifier);
        }
    }

    fn tidy(&mut self, now: Instant, shared: &mut Shared) {
        // A receiver that only acknowledges would never measure the round trip that sizes its
        // window, nor tell its peer in good time that a NAT has moved it.
        let is_stale = self.recovery.rtt.sampled_at().is_none_or(|at| now - at > TIDY_AFTER / 2);
        let was_receiving = std::mem::take(&mut self.timers.was_receiving);
        self.duties.ping |= was_receiving && is_stale && !self.receive.is_complete();
        if self.recovery.packets_in_flight() == 0 {
            self.cover = None;
            self.send.shrink();
            self.recovery.shrink(now);
            self.membership.shrink();
        } else {
            self.timers.tidy_later(now, false);
        }
        self.receive.shrink();
        if !self.acks.is_pending() {
            self.acks.shrink(now);
        }
        if self.rebuilder.as_mut().is_some_and(|rebuilder| !rebuilder.take_use()) {
            self.stop_rebuilding(&mut shared.memory);
        }
        if was_receiving || self.acks.is_pending() || self.rebuilder.is_some() {
            self.timers.tidy_later(now, false);
        }
    }
}
