//! Many connections on one port.

mod admission;
mod adoption;
mod answers;
mod client_cache;
mod cookies;
mod decodings;
mod dialling;
mod dispatch;
mod hellos;
#[cfg(test)]
mod model;
mod notices;
mod records;
mod sending;
mod serials;
mod server_cache;
mod silence;
mod sources;
mod streams;
mod table;

use std::collections::{BTreeMap, VecDeque};
use std::net::SocketAddr;
use std::time::Duration;

use penstock_wire::Incarnation;

use self::admission::Listener;
pub use self::adoption::Orphan;
use self::answers::Answers;
pub use self::decodings::{Decoded, Decoding};
pub use self::dispatch::Lent;
pub use self::notices::Commons;
use self::records::{Record, Records};
use self::server_cache::ServerCache;
pub use self::table::StreamId;
use self::table::Table;
use crate::buffer::TRIM_INTERVAL;
use crate::path::Notice;
use crate::shared::Shared;
use crate::time::{earliest, expire};
use crate::{EndpointStats, Instant, Settings, StreamOptions, Totals};

/// The protocol's whole state for one UDP port.
///
/// Give it packets and timeouts with `handle_*`, and work on streams by [`StreamId`]. After any of
/// those, call [`poll_transmit`](Self::poll_transmit) and [`poll_event`](Self::poll_event) until
/// they return `None`, and come back at [`poll_timeout`](Self::poll_timeout).
#[derive(Debug)]
#[cfg_attr(test, derive(Clone))]
pub struct Endpoint {
    shared: Shared,
    table: Table,
    listener: Listener,
    servers: ServerCache,
    /// Unanswered attempts at a rendezvous.
    rendezvous: BTreeMap<SocketAddr, StreamId>,
    records: Records,
    answers: Answers,
    /// Empty, and kept for its room.
    notices: Vec<(Incarnation, Notice)>,
    /// Present if the caller does the decoding.
    decodings: Option<VecDeque<Decoding>>,
    options: StreamOptions,
    trim_at: Option<Instant>,
    needed_until: Instant,
    /// No later timeout is for pacing, or for a repair that was meant to be prompt.
    punctual_until: Instant,
    next_warning_at: Instant,
    is_exiting: bool,
}

/// Something for the application to look at.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Event {
    /// A connection has joined the backlog.
    Incoming,
    /// The stream may have opened, ended, or become readable, writable or acknowledged.
    Stream(StreamId),
}

/// The most that any of an endpoint's peers is still to acknowledge.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Owed {
    /// Nothing.
    Nothing,
    /// Only the end of a stream.
    Close,
    /// Bytes that were written.
    Bytes,
}

impl Endpoint {
    /// An endpoint that is not yet listening. Every secret comes from `seed`, so outside a
    /// simulation that must come from the OS.
    pub fn new(now: Instant, settings: Settings, seed: [u8; 32]) -> Self {
        let mut shared = Shared::new(settings, seed);
        Self {
            listener: Listener::new(now, shared.random_u128()),
            shared,
            table: Table::default(),
            servers: ServerCache::default(),
            rendezvous: BTreeMap::new(),
            records: Records::default(),
            answers: Answers::default(),
            notices: Vec::new(),
            decodings: None,
            options: StreamOptions::default(),
            trim_at: None,
            needed_until: now,
            punctual_until: now,
            next_warning_at: now,
            is_exiting: false,
        }
    }

    /// The settings in use.
    pub fn settings(&self) -> &Settings {
        &self.shared.settings
    }

    /// Readies the endpoint for a new owner. Open streams keep their controller and their window
    /// limits. Another server may have had the address meanwhile, so earlier tickets open nothing
    /// early, and memory of early attempts counts as whole only from `now`.
    #[doc(hidden)]
    pub fn reconfigure(&mut self, now: Instant, settings: Settings) {
        self.listener.resume(now);
        self.shared.memory.set_budget(settings.memory_budget);
        self.shared.settings = settings;
    }

    /// Whether a peer is about to answer any connection. This looks at every connection.
    #[doc(hidden)]
    pub fn awaits_answer(&self) -> bool {
        self.table.iter().any(|(_, connection)| connection.awaits_answer())
    }

    /// Sets the options that later streams start with.
    pub fn set_default_options(&mut self, options: StreamOptions) {
        self.options = options;
    }

    /// Says how many payload bytes the socket can queue, so that windows do not invite more.
    pub fn set_socket_capacity(&mut self, bytes: u64) {
        self.shared.socket_load.capacity = Some(bytes);
    }

    /// Says how many bytes are waiting in the socket now, so that windows shrink before it overflows.
    #[doc(hidden)]
    pub fn handle_socket_backlog(&mut self, bytes: u64) {
        self.shared.socket_load.on_backlog(bytes);
    }

    /// The shortest round trip of the streams that packets have come for since the last call.
    #[doc(hidden)]
    #[inline]
    pub fn take_shortest_rtt(&mut self) -> Duration {
        std::mem::replace(&mut self.shared.shortest_rtt, Duration::MAX)
    }

    /// The connections held now, in any state.
    #[doc(hidden)]
    #[inline]
    pub fn connections(&self) -> usize {
        self.table.len()
    }

    /// Gauges and counters.
    pub fn stats(&self) -> EndpointStats {
        EndpointStats {
            connections: self.table.len(),
            buffered_bytes: self.shared.memory.used(),
            ..self.shared.stats.clone()
        }
    }

    /// The counts since the last call, for the driver to add to and to take.
    #[doc(hidden)]
    #[inline]
    pub fn totals_mut(&mut self) -> &mut Totals {
        &mut self.shared.totals
    }

    /// Makes `tag` the last byte of every incarnation from now on. Call it before listening.
    #[doc(hidden)]
    pub fn set_tag(&mut self, tag: u8) {
        self.shared.tag = Some(tag);
    }

    /// What [`set_tag`](Self::set_tag) was given.
    #[doc(hidden)]
    pub fn tag(&self) -> Option<u8> {
        self.shared.tag
    }

    /// The connections from [`StreamId::index`] `first` on, each with the time at which it began to open.
    #[doc(hidden)]
    pub fn streams_from(&self, first: usize) -> impl Iterator<Item = (StreamId, Instant)> {
        self.table.iter_from(first).map(|(id, connection)| (id, connection.opening.started_at))
    }

    /// The next thing for the application to look at.
    #[inline]
    pub fn poll_event(&mut self) -> Option<Event> {
        if self.listener.take_news() {
            Some(Event::Incoming)
        } else if self.table.has_events() {
            self.table.next_event().map(Event::Stream)
        } else {
            None
        }
    }

    /// When to call [`handle_timeout`](Self::handle_timeout). Streams set their timers as
    /// [`poll_transmit`](Self::poll_transmit) runs dry.
    #[inline]
    pub fn poll_timeout(&self) -> Option<Instant> {
        earliest([self.table.deadline(), self.records.deadline(), self.trim_at])
    }

    /// Whether a timeout at `deadline` may be one that suffers from being a little late.
    #[doc(hidden)]
    #[inline]
    pub fn is_punctual(&self, deadline: Instant) -> bool {
        deadline <= self.punctual_until
    }

    /// Whether a deadline has really passed. Timers are moved lazily, so most that ring are stale.
    #[doc(hidden)]
    pub fn is_due(&mut self, now: Instant) -> bool {
        self.table.postpone_stale_timers(&self.shared.settings);
        self.poll_timeout().is_some_and(|at| at <= now)
    }

    /// Acts on every deadline up to `now`.
    pub fn handle_timeout(&mut self, now: Instant) {
        while let Some(id) = self.table.next_expired(now) {
            if let Some(connection) = self.table.get_mut(id) {
                connection.handle_timeout(now, &mut self.shared);
                self.table.touch(id);
            }
        }
        self.table.postpone_stale_timers(&self.shared.settings);
        self.records.handle_timeout(now);
        if expire(&mut self.trim_at, now) {
            self.shared.memory.trim(now);
            self.trim_later(now);
        }
    }

    fn trim_later(&mut self, now: Instant) {
        if self.shared.memory.has_spare() {
            self.trim_at.get_or_insert(now + TRIM_INTERVAL);
        }
    }

    /// A connection has nothing more to send: sets its timer, or clears it away.
    fn settle(&mut self, now: Instant, id: StreamId) {
        self.trim_later(now);
        let Some(connection) = self.table.get(id) else { return };
        let (has_ended, is_released) = (connection.outcome().is_some(), connection.is_released());
        if let Some(deadline) = connection.deadline(&self.shared.settings) {
            if let Some(punctual) = connection.punctual_deadline() {
                self.punctual_until = self.punctual_until.max(punctual);
            }
            self.table.wake_by(id, deadline);
        }
        if has_ended {
            self.retire(now, id);
            match is_released {
                true => drop(self.table.remove(id, &mut self.shared.memory)),
                false => self.table.queue_event(id),
            }
        }
    }

    /// Stops routing packets to a connection that has ended.
    fn retire(&mut self, now: Instant, id: StreamId) {
        let Some(local) = self.table.get(id).map(|connection| connection.opening.local) else {
            return;
        };
        if self.table.by_incarnation.remove(&local).is_none() {
            return;
        }
        self.resolve_attempt(id);
        let Some(connection) = self.table.get_mut(id) else { return };
        connection.leave_path(now, &mut self.shared);
        self.listener.forget(id, &connection.opening);
        if connection.outcome() != Some(Ok(())) {
            return;
        }
        let record =
            Record { remote: connection.opening.remote, cumulative: connection.cumulative() };
        self.records.insert(now, local, record, self.shared.settings.max_closed_records);
        if let Some(wait) = connection.peer_may_ask_again_for() {
            self.needed_until = self.needed_until.max(now + wait);
            // The last acknowledgement cannot be acknowledged, and this port may soon be gone.
            for _ in 0..if connection.is_lossy(now) { 2 } else { 0 } {
                let route = connection.addresses.route;
                self.answers.push_last_ack(route, (local, record.remote), record.cumulative, None);
            }
        }
    }

    /// If no connection is left: until when a peer may still repeat its close and need an answer.
    #[inline]
    pub fn idle_from(&self) -> Option<Instant> {
        (self.table.len() == 0 && !self.wants_to_transmit()).then_some(self.needed_until)
    }

    /// The process is ending: stops listening, closes every stream as `release` would, and hurries
    /// all acknowledgements. Streams stay valid, and deliver what was written.
    #[doc(hidden)]
    pub fn begin_exit(&mut self) {
        self.is_exiting = true;
        self.stop_listening();
        for id in self.table.iter().map(|(id, _)| id).collect::<Vec<StreamId>>() {
            if let Some(connection) = self.table.get_mut(id) {
                connection.close_for_exit(&mut self.shared);
                self.table.touch(id);
            }
        }
    }

    /// Whether [`begin_exit`](Self::begin_exit) has been called.
    #[doc(hidden)]
    pub fn is_exiting(&self) -> bool {
        self.is_exiting
    }

    /// What peers are still to acknowledge. This looks at every connection.
    #[doc(hidden)]
    pub fn owed(&self) -> Owed {
        let open = self.table.iter().filter(|(_, connection)| connection.outcome().is_none());
        let owed = open.map(|(_, connection)| match connection.is_acknowledged() {
            true => Owed::Nothing,
            false if connection.has_unacknowledged_bytes() => Owed::Bytes,
            false => Owed::Close,
        });
        owed.max().unwrap_or(Owed::Nothing)
    }

    /// Every connection, released ones included, in a stable order.
    pub fn streams(&self) -> impl Iterator<Item = StreamId> {
        self.table.iter().map(|(id, _)| id)
    }
}
