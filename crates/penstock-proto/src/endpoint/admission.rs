//! The server's side of opening.

use std::collections::{BTreeMap, VecDeque};
use std::net::SocketAddr;
use std::time::Duration;

use penstock_wire::{
    Body, Early, Handshake, Incarnation, Options, Packet, RejectReason, Segment, Stage, Ticket,
};

use super::client_cache::ClientCache;
use super::cookies::{Cookies, Issued};
use super::hellos::Hellos;
use super::{Endpoint, StreamId};
use crate::connection::{Arrival, Connection, Opening, Prior};
use crate::{Instant, Route};

/// A longer sample from a confirmation is more likely a straggler than the path.
const LONGEST_RTT: Duration = Duration::from_secs(10);

#[derive(Debug)]
#[cfg_attr(test, derive(Clone))]
pub(super) struct Listener {
    /// `None` when not listening.
    backlog: Option<usize>,
    waiting: VecDeque<StreamId>,
    has_news: bool,
    cookies: Cookies,
    clients: ClientCache,
    /// Finds the connection for the rest of a first flight, which cannot name it.
    accepted_early: BTreeMap<(Ticket, u64), StreamId>,
    pub(super) hellos: Hellos,
}

impl Listener {
    pub(super) fn new(now: Instant, place: u128) -> Self {
        Self {
            backlog: None,
            waiting: VecDeque::new(),
            has_news: false,
            cookies: Cookies::new(now),
            clients: ClientCache::new(now, place),
            accepted_early: BTreeMap::new(),
            hellos: Hellos::default(),
        }
    }

    pub(super) fn resume(&mut self, now: Instant) {
        self.clients.end_tenure();
        self.clients.begin_tenure(now);
    }

    pub(super) fn take_news(&mut self) -> bool {
        std::mem::take(&mut self.has_news)
    }

    pub(super) fn forget(&mut self, id: StreamId, opening: &Opening) {
        self.hellos.forget(id, opening);
        if let Some(early) = opening.early.filter(|_| opening.dial.is_none()) {
            self.accepted_early.remove(&(early.ticket, early.serial));
        }
    }
}

/// What becomes of a request or confirmation for which there is no connection yet.
pub(super) enum Admission {
    /// The packet now belongs to this connection.
    Admitted(StreamId),
    /// It has had all the answer that it will get.
    Handled,
    Refused(RejectReason),
}

impl Endpoint {
    /// Accepts requests, with up to `backlog` connections waiting for [`accept`](Self::accept).
    pub fn listen(&mut self, backlog: usize) {
        self.listener.backlog = Some(backlog.max(1));
    }

    /// Names where this endpoint listens, in a way that outlasts it. Endpoints may be given the
    /// same `place` only if no two of them can ever listen at once. An early attempt that brings the
    /// ticket of an earlier one can then fall back to the handshake without doubt.
    #[doc(hidden)]
    pub fn set_place(&mut self, place: &[u8]) {
        self.listener.clients.set_place(place);
    }

    /// Until it stops listening, the endpoint opens on a [`Dial::Hello`](crate::Dial::Hello) at once. The
    /// stream's address may then be forged, and its bytes a copy.
    #[doc(hidden)]
    pub fn take_hellos(&mut self, now: Instant) {
        self.listener.hellos.set_taken_from(Some(now));
    }

    /// Whether requests are accepted.
    pub fn is_listening(&self) -> bool {
        self.listener.backlog.is_some()
    }

    /// Refuses further requests and resets the connections in the backlog.
    pub fn stop_listening(&mut self) {
        if self.listener.backlog.take().is_some() {
            self.listener.clients.end_tenure();
        }
        self.listener.hellos.set_taken_from(None);
        while let Some(id) = self.accept() {
            self.abort(id);
            self.release(id);
        }
    }

    /// Whether a connection waits for [`accept`](Self::accept).
    pub fn has_incoming(&self) -> bool {
        !self.listener.waiting.is_empty()
    }

    /// Whether this endpoint, of several that share a port, is the one that `bytes` are for.
    pub fn recognises(&self, now: Instant, from: SocketAddr, bytes: &[u8]) -> bool {
        self.is_addressed_here(bytes)
            || Packet::decode(bytes).is_ok_and(|packet| {
                let Some(Segment { handshake: Some(handshake), .. }) = packet.body.segment() else {
                    return self.records.get(packet.destination).is_some();
                };
                if self.listener.hellos.stream_of(packet.source).is_some() {
                    return true;
                }
                let ends = (packet.destination, packet.source);
                match handshake.options.cookie {
                    Some(cookie) => self.listener.cookies.verify(now, from, ends, cookie).is_some(),
                    None => handshake.stage == Stage::Request && self.is_listening(),
                }
            })
    }

    /// Takes the connection that has waited longest.
    pub fn accept(&mut self) -> Option<StreamId> {
        self.listener.waiting.pop_front()
    }

    fn first_window(&self) -> u32 {
        self.options.first_window(self.listener.waiting.len(), &self.shared)
    }

    fn grant_idle_timeout(&self, request: &Options) -> Option<u32> {
        self.shared.settings.idle_timeout_millis(request.idle_timeout_millis)
    }

    fn reason_to_refuse(&self, from: SocketAddr) -> Option<RejectReason> {
        let has_room = self.table.sources.may_add(
            from.ip().into(),
            self.table.len(),
            self.room_for_connections(),
        );
        match self.listener.backlog {
            None => Some(RejectReason::NOT_LISTENING),
            Some(_) if !has_room => Some(RejectReason::CONNECTION_LIMIT),
            Some(backlog) if self.listener.waiting.len() >= backlog => {
                Some(RejectReason::BACKLOG_FULL)
            }
            Some(_) => None,
        }
    }

    pub(super) fn admit_request(
        &mut self,
        arrival: &Arrival,
        client: Incarnation,
        options: &Options,
    ) -> Admission {
        if options.rendezvous {
            self.meet(arrival, client, options);
            return Admission::Handled;
        }
        let known = options
            .early
            .and_then(|early| self.listener.accepted_early.get(&(early.ticket, early.serial)));
        if let Some(id) = known.copied().or_else(|| self.hello_stream(arrival, client, options)) {
            return Admission::Admitted(id);
        }
        let (now, from) = (arrival.now, arrival.route.remote);
        if self.is_listening() {
            self.listener.clients.begin_tenure(now);
        }
        match (options.early, self.reason_to_refuse(from)) {
            (Some(early), None)
                if self.shared.settings.early_accept
                    && self.listener.clients.claim_request(now, from, early) =>
            {
                Admission::Admitted(self.open_early(arrival, client, early, options))
            }
            (None, Some(reason)) => Admission::Refused(reason),
            (None, None)
                if self.hello_memory(now, client, options) > Some(0)
                    && self.listener.hellos.take_slot(now) =>
            {
                Admission::Admitted(self.open_unproved(arrival, client, options))
            }
            // Another copy of an early request may yet find room, so only its confirmation can be
            // refused for good (Rule 4.9).
            _ => {
                self.reply(arrival, client, options);
                Admission::Handled
            }
        }
    }

    /// The stream that an earlier packet of this hello has opened. Only its IP address may reach it
    /// this way, or another could draw a challenge, and learn the server's incarnation from that.
    fn hello_stream(
        &self,
        arrival: &Arrival,
        client: Incarnation,
        options: &Options,
    ) -> Option<StreamId> {
        let id: StreamId = options.hello.and(self.listener.hellos.stream_of(client))?;
        (self.table.get(id)?.addresses.route.remote.ip() == arrival.route.remote.ip()).then_some(id)
    }

    /// The HELLO with which to answer. It is zero for an attempt that has opened from another IP address.
    fn hello_memory(&self, now: Instant, client: Incarnation, request: &Options) -> Option<u16> {
        let memory: u16 = request.hello.and(self.listener.hellos.memory_millis(now))?;
        Some(if self.listener.hellos.stream_of(client).is_some() { 0 } else { memory.max(1) })
    }

    fn open_unproved(
        &mut self,
        arrival: &Arrival,
        client: Incarnation,
        options: &Options,
    ) -> StreamId {
        let (now, ends) = (arrival.now, (self.new_incarnation(), client));
        let mut opening = Opening::server(now, ends, None, None, self.first_window())
            .unproved(self.hello_memory(now, client, options).unwrap_or(0));
        opening.idle_timeout_millis = self.grant_idle_timeout(options);
        let prior = Prior { window: options.window.unwrap_or(0), ..Prior::default() };
        let mut connection =
            Connection::new(opening, arrival.route, prior, self.options, &mut self.shared);
        connection.opening.path_token = self.path_token(arrival.route);
        let id: StreamId = self.enqueue(connection);
        self.listener.hellos.remember(client, id);
        self.shared.stats.early_accepted += 1;
        id
    }

    fn reply(&mut self, arrival: &Arrival, client: Incarnation, request: &Options) {
        let (server, cookie) = self.listener.cookies.issue(
            arrival.now,
            arrival.route.remote,
            client,
            &mut self.shared,
        );
        let mut options = Options::default();
        options.window = Some(self.first_window());
        options.cookie = Some(cookie);
        // A client that would skip these gets a shorter reply, and so does a forged address.
        if request.window_may_shrink && request.window.is_some() {
            options.window_may_shrink = true;
            options.checks_grantor = true;
            options.idle_timeout_millis = self.grant_idle_timeout(request);
            options.asks_for_acks = self.shared.settings.asks_for_acks();
            options.reed_solomon = request.reed_solomon && self.shared.settings.uses_repair();
            options.path_token = self.path_token(arrival.route);
            options.hello = self.hello_memory(arrival.now, client, request);
            if request.asks_for_acks
                && self.shared.paths.hint(arrival.now, arrival.route.remote.ip()).is_some()
            {
                options.window =
                    Some(self.options.far_first_window(self.listener.waiting.len(), &self.shared));
            }
        }
        let handshake = Some(Handshake { stage: Stage::Reply, options });
        self.answers.push(
            arrival.route,
            (server, client),
            Body::Segment(Segment { handshake, ..Segment::default() }),
        );
    }

    fn path_token(&mut self, route: Route) -> Option<u64> {
        let paths = self
            .options
            .may_share_path(&self.shared.settings)
            .then(|| self.shared.paths.clone())?;
        Some(paths.server_token((route.remote.ip(), route.local), || self.shared.random_u128()))
    }

    /// Of two ends that dial each other, the one with the lower incarnation plays the server.
    /// An end that is not dialling yet keeps quiet, so that its peer keeps trying.
    fn meet(&mut self, arrival: &Arrival, peer: Incarnation, options: &Options) {
        let Some(id) = self.waiting_rendezvous(arrival) else { return };
        let Some(own) = self.table.get_mut(id) else { return };
        if own.opening.local < peer {
            self.reply(arrival, peer, options);
        } else if own.opening.local > peer {
            own.repeat_request();
            self.table.queue_send(id);
        }
    }

    fn waiting_rendezvous(&self, arrival: &Arrival) -> Option<StreamId> {
        let id = *self.rendezvous.get(&arrival.route.remote)?;
        let own = self.table.get(id)?;
        (own.opening.is_requesting() && own.outcome().is_none()).then_some(id)
    }

    fn open_early(
        &mut self,
        arrival: &Arrival,
        client: Incarnation,
        early: Early,
        options: &Options,
    ) -> StreamId {
        let window = self.first_window();
        let mut opening = Opening::server(
            arrival.now,
            (self.new_incarnation(), client),
            Some(early),
            None,
            window,
        );
        opening.idle_timeout_millis = self.grant_idle_timeout(options);
        let prior = Prior {
            window: options.window.unwrap_or(0),
            path_token: options.path_token.and(self.listener.clients.path_token(early.ticket)),
            ..Prior::default()
        };
        let connection =
            Connection::new(opening, arrival.route, prior, self.options, &mut self.shared);
        let id = self.enqueue(connection);
        self.listener.accepted_early.insert((early.ticket, early.serial), id);
        self.shared.stats.early_accepted += 1;
        id
    }

    pub(super) fn admit_confirmation(
        &mut self,
        arrival: &Arrival,
        ends: (Incarnation, Incarnation),
        options: &Options,
    ) -> Admission {
        let (now, from) = (arrival.now, arrival.route.remote);
        let verified = options.cookie.and_then(|cookie| {
            Some((cookie, self.listener.cookies.verify(now, from, ends, cookie)?))
        });
        let Some((cookie, reply)) = verified else {
            return Admission::Refused(RejectReason::UNKNOWN_CONNECTION);
        };
        // Another packet of the first flight may have been taken since the reply.
        if let Some(id) = self.hello_stream(arrival, ends.1, options) {
            self.listener.cookies.spend(cookie);
            return Admission::Admitted(id);
        }
        let own_attempt = self.waiting_rendezvous(arrival).filter(|_| options.rendezvous);
        let refusal = match options.rendezvous {
            true => own_attempt.is_none().then_some(RejectReason::NOT_LISTENING),
            false => self.reason_to_refuse(from),
        };
        let micros = |value: Option<u64>| Duration::from_micros(value.unwrap_or(u64::MAX));
        let age = micros(options.attempt_age_micros);
        let has_waited_enough = options.early.is_some()
            && age.saturating_add(micros(options.cookie_held_micros))
                >= self.shared.settings.connect_timeout;
        // The client repeats this packet until there is room. Unless its attempt is early, it
        // already counts itself open.
        if refusal == Some(RejectReason::BACKLOG_FULL) && !has_waited_enough {
            return Admission::Handled;
        }
        if !self.listener.cookies.spend(cookie) {
            return Admission::Refused(RejectReason::UNKNOWN_CONNECTION);
        }
        if let Some(early) = options.early
            && !self.listener.clients.claim_fallback(early, reply.sent_at, age)
        {
            return Admission::Refused(RejectReason::MAYBE_DELIVERED);
        }
        if let Some(reason) = refusal {
            return Admission::Refused(reason);
        }
        self.shared.stats.early_fallbacks += u64::from(options.early.is_some());
        let connection = self.open_confirmed(arrival, ends, options, reply);
        let id: StreamId = match own_attempt {
            Some(id) => self.take_over(id, connection),
            None => self.enqueue(connection),
        };
        if self.hello_memory(now, ends.1, options).is_some() {
            self.listener.hellos.remember(ends.1, id);
        }
        Admission::Admitted(id)
    }

    fn open_confirmed(
        &mut self,
        arrival: &Arrival,
        ends: (Incarnation, Incarnation),
        options: &Options,
        reply: Issued,
    ) -> Connection {
        let now = arrival.now;
        let may_grant = options.want_ticket && self.shared.settings.early_accept;
        let client = (reply.sent_to, options.path_token);
        let ticket =
            may_grant.then(|| self.listener.clients.grant(now, client, &mut self.shared)).flatten();
        let held = Duration::from_micros(options.cookie_held_micros.unwrap_or(0));
        let rtt = (arrival.reached_host_at() - reply.sent_at)
            .checked_sub(held)
            .filter(|&rtt| rtt < LONGEST_RTT);
        let prior = Prior {
            window: options.window.unwrap_or(0),
            rtt,
            rtt_is_fresh: true,
            path_token: options.path_token,
            local: None,
        };
        let mut opening = Opening::server(now, ends, None, ticket, self.first_window());
        opening.idle_timeout_millis = self.grant_idle_timeout(options);
        // If the client has a new port, this packet has it challenged there like any other.
        let route = Route { remote: reply.sent_to, ..arrival.route };
        let mut connection = Connection::new(opening, route, prior, self.options, &mut self.shared);
        if self.shared.paths.hint(now, route.remote.ip()).is_some() {
            connection.widen_first_window(self.listener.waiting.len(), &self.shared);
        }
        connection
    }

    fn enqueue(&mut self, connection: Connection) -> StreamId {
        let id = self.table.insert(connection, &mut self.shared.memory);
        self.listener.waiting.push_back(id);
        self.listener.has_news = true;
        self.shared.totals.connections_accepted += 1;
        id
    }

    /// Gives this end's own attempt at a rendezvous the connection that its peer has opened.
    fn take_over(&mut self, id: StreamId, connection: Connection) -> StreamId {
        self.resolve_attempt(id);
        if let Some(mut attempt) = self.table.replace(id, connection)
            && let Some(connection) = self.table.get_mut(id)
        {
            attempt.leave_path(connection.opening.started_at, &mut self.shared);
            let abandoned = attempt.opening.local;
            connection.inherit(*attempt);
            self.table.by_incarnation.remove(&abandoned);
        }
        id
    }
}
