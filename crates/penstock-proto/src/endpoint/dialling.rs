//! The client's side of opening.

use std::net::SocketAddr;

use penstock_wire::{Incarnation, Options};

use super::{Endpoint, StreamId};
use crate::connection::{Arrival, Connection, Dropped, Opening, Prior, ServerReply};
use crate::shared::incarnation;
use crate::{Dial, Error, Instant, Route};

/// What a hello may fill before the server has named its window (Rule 15.1).
const ASSUMED_WINDOW: u32 = 16 << 10;

impl Endpoint {
    /// Starts to open a stream. Bytes may be written at once; [`is_open`](Self::is_open) says when
    /// they can leave.
    pub fn connect(
        &mut self,
        now: Instant,
        remote: SocketAddr,
        dial: Dial,
    ) -> Result<StreamId, Error> {
        let limit = self.shared.settings.max_connections;
        if self.room_for_connections() == 0 {
            let is_at_limit = self.table.len() >= limit;
            return Err(if is_at_limit {
                Error::TooManyConnections(limit)
            } else {
                Error::OutOfMemory
            });
        }
        let known = if dial == Dial::Early { self.servers.begin_early(remote) } else { None };
        let unknown = Prior {
            window: if dial == Dial::Hello { ASSUMED_WINDOW } else { 0 },
            ..Prior::default()
        };
        let (early, prior) = known.map_or((None, unknown), |(early, prior)| (Some(early), prior));
        let window = self.options.first_window(0, &self.shared);
        let mut opening = Opening::client(now, self.new_incarnation(), dial, early, window);
        opening.idle_timeout_millis = self.shared.settings.idle_timeout_millis(None);
        let connection =
            Connection::new(opening, Route::new(remote), prior, self.options, &mut self.shared);
        let id = self.table.insert(connection, &mut self.shared.memory);
        self.shared.totals.connections_dialled += 1;
        if dial == Dial::Rendezvous {
            self.rendezvous.insert(remote, id);
        }
        Ok(id)
    }

    /// How many more connections the limit and the memory budget allow.
    pub(super) fn room_for_connections(&self) -> usize {
        let by_limit = self.shared.settings.max_connections.saturating_sub(self.table.len());
        (by_limit as u64).min(self.shared.memory.room_for_connections()) as usize
    }

    pub(super) fn new_incarnation(&mut self) -> Incarnation {
        incarnation(self.shared.random(), self.shared.tag)
    }

    pub(super) fn handle_reply(
        &mut self,
        arrival: &Arrival,
        id: StreamId,
        source: Incarnation,
        options: &Options,
    ) -> Result<(), Dropped> {
        let connection = self.table.get_mut(id).ok_or(Dropped::Stale)?;
        if !connection.opening.is_requesting() || connection.outcome().is_some() {
            return Err(Dropped::Stale);
        }
        let reply = options.cookie.zip(options.window).filter(|_| source != Incarnation::NONE);
        let (cookie, window) = reply.ok_or(Dropped::Invalid)?;
        let (opening, server) = (&connection.opening, connection.addresses.route.remote);
        let want_ticket = matches!(opening.dial, Some(Dial::Handshake | Dial::Early))
            && self.shared.settings.max_cached_peers > 0
            && self.servers.should_ask(server, opening.local, opening.early);
        let reply = ServerReply { source, cookie, window, options };
        connection.handle_reply(arrival, &reply, want_ticket, &mut self.shared);
        self.table.touch(id);
        Ok(())
    }

    /// The server's first packet has arrived, with these options if it had any.
    pub(super) fn on_established(&mut self, id: StreamId, options: Option<&Options>) {
        self.resolve_attempt(id);
        if let Some(connection) = self.table.get(id)
            && let Some((ticket, window)) =
                options.and_then(|options| options.ticket.zip(options.window))
        {
            let (server, limit) =
                (connection.addresses.route.remote, self.shared.settings.max_cached_peers);
            let prior = Prior {
                window,
                rtt: Some(connection.smoothed_rtt()),
                rtt_is_fresh: false,
                path_token: connection.peer().map(|peer| peer.token()),
                local: connection.peer().and_then(|peer| peer.local()),
            };
            self.servers.store(server, ticket, prior, limit);
        }
    }

    /// Clears away what was kept for an attempt that has now been answered, or has failed.
    pub(super) fn resolve_attempt(&mut self, id: StreamId) {
        let Some(connection) = self.table.get(id) else { return };
        let (opening, server) = (&connection.opening, connection.addresses.route.remote);
        match opening.dial {
            Some(Dial::Rendezvous) if self.rendezvous.get(&server) == Some(&id) => {
                self.rendezvous.remove(&server);
            }
            Some(Dial::Handshake | Dial::Early) => {
                self.servers.resolve(server, opening.local, opening.early);
                if connection.outcome() == Some(Err(Error::MaybeDelivered)) {
                    self.servers.forget_if_used_by(server, opening.early);
                }
            }
            _ => {}
        }
    }
}
