//! Takes in a connection's packets.

use std::cmp::Ordering;
use std::time::Duration;

use penstock_wire::{Ack, Cookie, Data, Incarnation, Options, PacketNumber, Segment};
use tracing::{debug, trace};

use super::{Connection, Progress};
use crate::checked::InOrder;
use crate::path::Notifier;
use crate::recovery::{Fate, OnPath, Outcome, Recovery};
use crate::shared::Shared;
use crate::signals::RttEstimator;
use crate::stream::{Reader, Refusal};
use crate::time::nanos;
use crate::{Arq, Ecn, Error, Instant, Route};

/// The circumstances of a packet.
#[derive(Clone, Copy, Debug)]
pub struct Arrival {
    /// When it is handed over.
    pub now: Instant,
    /// The way that it came.
    pub route: Route,
    /// The IP header's codepoint.
    pub ecn: Ecn,
    /// How long it lay in the socket. That is this host's delay, and not the path's.
    pub waited: Duration,
}

impl Arrival {
    #[inline]
    pub(crate) fn reached_host_at(&self) -> Instant {
        Instant::from_nanos(self.now.as_nanos().saturating_sub(nanos(self.waited)))
    }
}

/// A server's reply that has all that it must.
#[derive(Clone, Copy, Debug)]
pub(crate) struct ServerReply<'a> {
    pub(crate) source: Incarnation,
    pub(crate) cookie: Cookie,
    pub(crate) window: u32,
    pub(crate) options: &'a Options,
}

/// Why a packet was ignored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Dropped {
    Corrupt,
    Stale,
    Duplicate,
    OutOfWindow,
    Invalid,
    OverLimit,
}

impl Connection {
    /// Nothing changes, bar an acknowledgement in answer, unless the whole packet is sound.
    /// Returns a value to challenge the packet's address with, if the peer may have moved there.
    #[inline]
    pub(crate) fn handle_segment(
        &mut self,
        arrival: &Arrival,
        source: Incarnation,
        segment: &Segment<'_>,
        reader: Option<Reader<'_>>,
        shared: &mut Shared,
    ) -> Result<Option<u64>, Dropped> {
        let stage = segment.handshake.as_ref().map(|handshake| handshake.stage);
        if self.closing.outcome.is_some() || !self.opening.admits(source, stage) {
            return Err(Dropped::Stale);
        }
        if let Some(handshake) = &segment.handshake {
            self.adopt_options(&handshake.options);
        }
        if let Some(ack) = &segment.ack
            && (ack.cumulative > self.send.highest() || !self.recovery.could_acknowledge(ack))
        {
            return Err(Dropped::Invalid);
        }
        if segment.ack.as_ref().is_some_and(|ack| self.recovery.is_false(ack)) {
            self.reset(Error::FalseAcknowledgement, shared);
            return Err(Dropped::Invalid);
        }
        let number = segment.data.as_ref().map(|data| self.check_data(data, shared)).transpose();
        // Want of memory is no fault of the packet, and its acknowledgement may free some.
        if let Err(fault @ (Dropped::Duplicate | Dropped::Invalid | Dropped::OutOfWindow)) = number
        {
            return Err(fault);
        }

        let mut taken_with: Option<&Options> = None;
        if !self.opening.is_over() {
            let options = segment.handshake.as_ref().map(|handshake| &handshake.options);
            taken_with =
                options.filter(|_| self.opening.hello.is_some() && self.opening.is_unresolved());
            if let Some(options) = taken_with {
                self.on_hello_taken(arrival.now, source, options);
            }
            self.opening.on_segment(source, stage);
            self.liveness.on_activity();
            debug!(parent: &self.span, ?stage, remote = %source, "heard from the peer while opening");
        }
        self.liveness.on_heard(arrival.now);
        shared.shortest_rtt = shared.shortest_rtt.min(self.recovery.rtt.smoothed());
        self.addresses.reached_at = self.addresses.reached_at.or(arrival.route.local);
        self.counters.packets_received += 1;
        let has_moved = arrival.route.remote != self.addresses.route.remote;
        let is_newest = has_moved && self.is_newest(segment, number.ok().flatten());
        if let Some(ack) = &segment.ack {
            self.handle_ack(arrival, ack, shared);
        }
        if let Some(options) = taken_with {
            self.join_named_path(arrival.now, options.path_token, shared);
        }
        if let (Some(data), Some(number)) = (&segment.data, number?) {
            self.handle_data(arrival, number, data, reader, shared);
        }
        let (now, interval) = (arrival.now, self.recovery.rtt.smoothed() / 2);
        let challenge = || {
            self.addresses.challenge(now, (arrival.route, is_newest), interval, || shared.random())
        };
        Ok(has_moved.then(challenge).flatten())
    }

    /// Takes a run in one step if there is nothing unusual about it, and says whether it did.
    #[inline]
    pub(crate) fn handle_run(
        &mut self,
        arrival: &Arrival,
        (run, bytes): (&mut InOrder, &[u8]),
        reader: Option<Reader<'_>>,
        shared: &mut Shared,
    ) -> bool {
        let is_plain = self.opening.is_over()
            && self.closing.is_untouched()
            && (run.source, arrival.route.remote)
                == (self.opening.remote, self.addresses.route.remote)
            && self.receive.expects(run.offset, run.len as u64, &shared.memory);
        let first =
            self.acks.identify(run.number).filter(|&first| is_plain && self.acks.is_newest(first));
        let Some(first) = first else { return false };

        self.liveness.on_heard(arrival.now);
        shared.shortest_rtt = shared.shortest_rtt.min(self.recovery.rtt.smoothed());
        self.liveness.on_activity();
        self.counters.packets_received += u64::from(run.packets);
        self.sizer.on_arrival(run.len as u64, self.receive.unread());
        let (at, packets) = (arrival.reached_host_at(), (first, run.packets));
        if self.acks.on_packets(at, packets, (run.len as u64, true), arrival.ecn) {
            self.membership.on_sign_of_loss(arrival.now, false);
        }
        match run.block.take() {
            Some(block) => self.receive.insert_block(block, &mut shared.memory),
            None => self.receive.insert_in_order(run.payloads(bytes), reader, &mut shared.memory),
        }
        if run.ack_now {
            self.acks.send_now();
        }
        true
    }

    /// Whether nothing in `segment` shows that it left before one that has already arrived.
    #[cold]
    fn is_newest(&self, segment: &Segment<'_>, number: Option<PacketNumber>) -> bool {
        number.is_none_or(|number| self.acks.is_newest(number))
            && segment.ack.as_ref().is_none_or(|ack| self.recovery.order_of(ack).is_ge())
    }

    #[inline]
    fn check_data(&mut self, data: &Data<'_>, shared: &Shared) -> Result<PacketNumber, Dropped> {
        let number = self.acks.identify(data.number).ok_or(Dropped::Duplicate)?;
        if carries_stream(data) {
            self.check_bytes(data, shared)?;
        }
        Ok(number)
    }

    #[inline]
    pub(super) fn check_bytes(&mut self, data: &Data<'_>, shared: &Shared) -> Result<(), Dropped> {
        match self.receive.check(data, &shared.memory) {
            Ok(()) => Ok(()),
            Err(Refusal::ContradictsEnd) => Err(Dropped::Invalid),
            Err(Refusal::OverBudget) => Err(Dropped::OverLimit),
            Err(Refusal::OutOfWindow) => {
                self.acks.send_now();
                Err(Dropped::OutOfWindow)
            }
        }
    }

    #[inline]
    fn handle_data(
        &mut self,
        arrival: &Arrival,
        number: PacketNumber,
        data: &Data<'_>,
        reader: Option<Reader<'_>>,
        shared: &mut Shared,
    ) {
        let len = data.payload.len() as u64;
        let follows_on = !carries_stream(data) || self.receive.is_continued_at(data.offset);
        if self.acks.on_packets(
            arrival.reached_host_at(),
            (number, 1),
            (len, follows_on && (len > 0 || data.fin)),
            arrival.ecn,
        ) {
            self.membership.on_sign_of_loss(arrival.now, false);
        }
        if data.ack_now {
            self.acks.send_now();
        }
        if !carries_stream(data) {
            let probes = &mut self.counters.window_probes;
            *probes = if self.receive.is_shut() { probes.saturating_add(1) } else { 0 };
            return;
        }
        self.store(data, reader, shared);
    }

    /// Takes bytes that passed [`check_bytes`](Self::check_bytes).
    #[inline]
    pub(super) fn store(
        &mut self,
        data: &Data<'_>,
        reader: Option<Reader<'_>>,
        shared: &mut Shared,
    ) {
        let len = data.payload.len() as u64;
        self.liveness.on_activity();
        if self.closing.released && len > 0 && data.offset + len > self.receive.in_order() {
            return self.abort(shared);
        }
        self.sizer.on_arrival(len, self.receive.unread());
        if !self.receive.insert(data, reader.filter(|_| !self.has_discarded()), shared) {
            shared.stats.dropped_over_limit += 1;
            self.receive.shut(&mut shared.memory);
            self.sizer.on_overflow(self.receive.unread());
            self.acks.send_now();
        }
        self.discard_unread(shared);
        self.closing.peer_gone |= data.gone;
        if data.fin {
            debug!(parent: &self.span, at = %(data.offset + len), gone = data.gone, "the peer shut down");
        }
    }

    fn handle_ack(&mut self, arrival: &Arrival, ack: &Ack<'_>, shared: &mut Shared) {
        let now = arrival.now;
        let edge = ack.cumulative + u64::from(ack.window);
        if ack.cumulative > self.send.base() {
            self.progress = Progress::default();
            self.liveness.on_activity();
        }
        self.send.on_cumulative(ack.cumulative, ack.window, &mut shared.memory);
        let mut was_turned_away = false;
        if edge < self.send.edge()
            && self.receive.may_shrink
            && self.recovery.order_of(ack) == Ordering::Greater
        {
            debug!(parent: &self.span, %edge, "the peer took back its window");
            was_turned_away = self.send.shrink_window(edge);
        }
        let has_diverged =
            self.track(shared, |recovery, ((membership, path), notifier), mut report| {
                membership.on_heard(arrival.route.remote, path);
                recovery.handle_ack(
                    (now, arrival.waited),
                    ack,
                    ((membership, path), notifier),
                    &mut report,
                );
                membership.has_diverged(now, path)
            });
        // A probe that is still waiting for its turn has had its answer.
        self.duties.probe &= self.recovery.probe.expiries() > 0;
        if has_diverged {
            self.split_off(now, shared);
        }
        if was_turned_away || self.send.peer_discarded() {
            debug!(parent: &self.span, at = %self.send.base(), "the peer discarded data");
            self.send.start_over(self.recovery.next_number());
            if self.progress.on_discard(now, self.recovery.rtt.timeout(), &shared.settings) {
                self.send.pause_after(0);
            }
        }
        trace!(parent: &self.span, window = self.membership.window(), rtt = ?self.recovery.rtt.latest(), "acknowledged");
    }

    /// Runs a step of recovery, and passes the fates that it reports to the parts that care.
    pub(super) fn track<T>(
        &mut self,
        shared: &mut Shared,
        step: impl FnOnce(&mut Recovery, (OnPath<'_>, &mut Notifier), &mut dyn FnMut(&Outcome)) -> T,
    ) -> T {
        let handle = self.path();
        let path = &mut *handle.lock();
        let (mut lost, mut left_a_hole, had_flight) =
            (0, false, self.membership.bytes_in_flight() > 0);
        let on_path = ((&mut self.membership, &mut *path), &mut shared.notifier);
        let result = step(&mut self.recovery, on_path, &mut |outcome| {
            let (number, positions) = (outcome.numbers.start, outcome.positions.clone());
            match outcome.fate {
                _ if outcome.is_mtu_probe => {}
                Fate::Acknowledged | Fate::Found => self.send.on_acknowledged(number, positions),
                Fate::Lost => {
                    lost += outcome.packets();
                    left_a_hole |= self.send.on_lost(number, positions);
                }
            }
        });
        if lost > 0 {
            shared.totals.packets_lost += lost;
            trace!(parent: &self.span, packets = lost, window = path.congestion_window(), "loss");
        }
        if left_a_hole && shared.settings.arq == Arq::GoBackN {
            self.send.start_over(self.recovery.next_number());
        }
        self.membership.after_feedback(had_flight, path, (&shared.settings, &mut shared.notifier));
        result
    }

    /// The server kept nothing of the first flight, so all of it goes again with the confirmation.
    pub(crate) fn handle_reply(
        &mut self,
        arrival: &Arrival,
        reply: &ServerReply<'_>,
        want_ticket: bool,
        shared: &mut Shared,
    ) {
        let (now, &ServerReply { source, cookie, window, options }) = (arrival.now, reply);
        // Whatever had the unanswered copies may have run them, and this server will not ask (Rule 4.10).
        if self.opening.early.is_some()
            && !options.checks_grantor
            && (self.recovery.probe.expiries() > 0 || self.counters.bytes_resent > 0)
        {
            return self.fail(Error::MaybeDelivered, shared);
        }
        self.weigh_memory(now, options);
        self.adopt_options(options);
        self.progress = Progress::default();
        self.sample_request_rtt(arrival.reached_host_at());
        let was_repeated = self.recovery.probe.expiries() > 0;
        // Only a reply that comes a usual round trip after the repeat shows that the first was lost.
        let (usual, took) =
            (self.recovery.rtt.smoothed(), now - self.recovery.probe.last_sent_at());
        let had_hint: bool = took.abs_diff(usual) < usual / 8;
        self.opening.on_reply(now, source, cookie, want_ticket);
        self.liveness.on_heard(now);
        self.addresses.reached_at = arrival.route.local;
        self.counters.packets_received += 1;
        self.track(shared, |recovery, (path, _), _| {
            recovery.abandon_flight(now, path, &mut |_| {})
        });
        let peer = self.peer_with(options.path_token, shared);
        self.change_path(now, peer, self.recovery.rtt.clone(), shared);
        if was_repeated {
            self.membership.on_sign_of_loss(now, had_hint);
        }
        self.send.start_over(self.recovery.next_number());
        self.send.set_first_window(self.usable_first_window(window));
        self.widen_first_window(0, shared);
        self.duties.ping_twice = self.is_lossy(now) && !self.recovery.rtt.is_near();
        self.nagle = Default::default();
        (self.duties.ping, self.duties.ping_confirms) = (true, true);
        debug!(parent: &self.span, remote = %source, "open");
    }

    /// An answer to a request names no packet, so it times only a request that was sent once (Karn).
    pub(super) fn sample_request_rtt(&mut self, now: Instant) {
        if self.recovery.probe.expiries() == 0 && self.recovery.rtt.sampled_at().is_none() {
            self.recovery.rtt.update(now, now - self.opening.started_at, Default::default());
        }
    }

    /// The peer's request crossed this one, so the way is open and a repeat will get through.
    pub(crate) fn repeat_request(&mut self) {
        self.duties.ping = true;
    }

    pub(crate) fn handle_response(
        &mut self,
        arrival: &Arrival,
        value: u64,
        shared: &mut Shared,
    ) -> Result<(), Dropped> {
        let now = arrival.now;
        let old =
            self.addresses.handle_response(arrival.route.remote, value).ok_or(Dropped::Stale)?;
        let new = self.addresses.route;
        debug!(parent: &self.span, from = %old.remote, to = %new.remote, "the peer moved");
        shared.stats.migrations += 1;
        self.progress.on_new_route();
        self.liveness.on_heard(now);
        self.track(shared, |recovery, (path, _), mut report| {
            recovery.abandon_flight(now, path, &mut report)
        });
        self.acks.send_now();
        // A new port alone is a NAT's doing, and the path behind it is the same (RFC 9000 §9.4).
        if old.remote.ip() != new.remote.ip() {
            self.start_afresh(now, self.peer_token(), shared);
        }
        Ok(())
    }

    /// One end has a new IP address, so nothing that is known of the path still holds.
    fn start_afresh(&mut self, now: Instant, token: Option<u64>, shared: &mut Shared) {
        let peer = self.peer_with(token, shared);
        self.change_path(now, peer, RttEstimator::new(self.recovery.rtt.smoothed()), shared);
    }

    /// This end now sends from another address, which the peer must hear of.
    pub(crate) fn handle_local_move(&mut self, now: Instant, shared: &mut Shared) {
        self.addresses.reached_at = None;
        self.duties.ping = true;
        if self.opening.is_established() {
            self.ask_others_to_check(now, shared);
            self.track(shared, |recovery, (path, _), mut report| {
                recovery.abandon_flight(now, path, &mut report)
            });
            // The streams that move together meet again on a path of their own.
            let token = self.peer_token().map(|token| token.wrapping_add(1));
            self.start_afresh(now, token, shared);
        }
    }

    pub(crate) fn handle_too_big(&mut self, now: Instant, size: usize, shared: &Shared) {
        self.membership.on_too_big(now, size, &shared.settings);
    }
}

/// The offset of a ping, or of padding, means nothing (Rule 6.2).
#[inline]
pub(crate) fn carries_stream(data: &Data<'_>) -> bool {
    !data.padding && (data.fin || !data.payload.is_empty())
}
