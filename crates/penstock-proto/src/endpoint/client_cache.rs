//! A server's memory of its clients' attempts, which proves a request new.

use std::collections::{BTreeMap, VecDeque};
use std::net::SocketAddr;
use std::time::Duration;

use penstock_wire::{Early, Ticket};
use siphasher::sip::SipHasher24;

#[cfg(test)]
use super::model::Safeguard;
use super::serials::Serials;
use crate::Instant;
use crate::shared::Shared;

/// A client's unresolved attempts lie within this many serials of each other.
pub(super) const SERIAL_WINDOW: u64 = 1024;
/// After this a ticket no longer proves the client's address.
const TICKET_LIFETIME: Duration = Duration::from_secs(3600);
/// An entry stays this long after an early acceptance, so that eviction seldom leaves doubt.
const HOLD: Duration = Duration::from_secs(10);
const EVICTION_TRIES: usize = 8;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct Entry {
    address: SocketAddr,
    /// What the client called itself when it proved that address.
    path_token: Option<u64>,
    granted_at: Instant,
    tenure: u32,
    accepted_early_at: Option<Instant>,
    opened: Serials,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct ClientCache {
    entries: BTreeMap<Ticket, Entry>,
    eviction_order: VecDeque<Ticket>,
    /// Every early acceptance at this place after this time is remembered. `None` while another
    /// server may be here.
    horizon: Option<Instant>,
    /// Counts the stretches for which this endpoint has had the address to itself.
    tenure: u32,
    /// Signs the tickets. Servers share a place only if no two of them can listen at once.
    place: u128,
}

impl ClientCache {
    pub(super) fn new(now: Instant, place: u128) -> Self {
        let (entries, eviction_order) = Default::default();
        Self { entries, eviction_order, horizon: Some(now), tenure: 0, place }
    }

    pub(super) fn set_place(&mut self, name: &[u8]) {
        self.place = siphasher::sip128::SipHasher24::new().hash(name).as_u128();
    }

    /// Another server may take the address, and let through attempts that bear today's tickets.
    /// Those tickets can then never again prove a request new.
    pub(super) fn end_tenure(&mut self) {
        #[cfg(test)]
        if Safeguard::Tenure.is_removed() {
            return;
        }
        (self.tenure, self.horizon) = (self.tenure.wrapping_add(1), None);
    }

    /// The endpoint has the address now.
    pub(super) fn begin_tenure(&mut self, now: Instant) {
        self.horizon.get_or_insert(now);
    }

    /// A ticket is a random number and its signature.
    fn ticket(&self, random: u64) -> Ticket {
        let signature =
            SipHasher24::new_with_key(&self.place.to_le_bytes()).hash(&random.to_le_bytes());
        Ticket(u128::from(random) << 64 | u128::from(signature))
    }

    /// Only the server that granted a ticket can accept it early. One in another place may have
    /// done so at any time.
    fn was_granted_here(&self, ticket: Ticket) -> bool {
        #[cfg(test)]
        if Safeguard::Grantor.is_removed() {
            return true;
        }
        self.ticket((ticket.0 >> 64) as u64) == ticket
    }

    /// Whether the request is proved new and from the ticket's address. If so it is now used up.
    pub(super) fn claim_request(&mut self, now: Instant, from: SocketAddr, early: Early) -> bool {
        let Some(entry) = self.entries.get_mut(&early.ticket) else { return false };
        #[cfg(test)]
        if Safeguard::Freshness.is_removed() {
            entry.opened = Serials::default();
        }
        let is_new = entry.address == from
            && entry.tenure == self.tenure
            && now - entry.granted_at < TICKET_LIFETIME
            && entry.opened.claim(early.serial, SERIAL_WINDOW);
        if is_new {
            entry.accepted_early_at = Some(now);
        }
        is_new
    }

    pub(super) fn path_token(&self, ticket: Ticket) -> Option<u64> {
        self.entries.get(&ticket)?.path_token
    }

    /// Whether an early attempt that fell back to the handshake is sure not to have opened before.
    /// If so it cannot open again.
    ///
    /// The attempt was `age` old when the reply that left at `replied_at` reached it, so it began
    /// no earlier than `age` before that. A thousandth is allowed for the clocks' drift.
    pub(super) fn claim_fallback(
        &mut self,
        early: Early,
        replied_at: Instant,
        age: Duration,
    ) -> bool {
        let was_granted_here = self.was_granted_here(early.ticket);
        match self.entries.get_mut(&early.ticket) {
            Some(entry) => entry.opened.claim(early.serial, SERIAL_WINDOW),
            #[cfg(test)]
            None if Safeguard::Horizon.is_removed() => true,
            None => self.horizon.is_some_and(|horizon| {
                was_granted_here && replied_at - horizon > age.saturating_add(age / 1000)
            }),
        }
    }

    /// A new ticket for a client that has proved its address, if there is room.
    pub(super) fn grant(
        &mut self,
        now: Instant,
        (address, path_token): (SocketAddr, Option<u64>),
        shared: &mut Shared,
    ) -> Option<Ticket> {
        if self.entries.len() >= shared.settings.max_cached_peers {
            self.evict(now)?;
        }
        let (ticket, tenure) = (self.ticket(shared.random()), self.tenure);
        let entry = Entry {
            address,
            path_token,
            granted_at: now,
            tenure,
            accepted_early_at: None,
            opened: Serials::default(),
        };
        self.entries.insert(ticket, entry);
        self.eviction_order.push_back(ticket);
        Some(ticket)
    }

    fn evict(&mut self, now: Instant) -> Option<()> {
        for _ in 0..EVICTION_TRIES {
            let ticket = self.eviction_order.pop_front()?;
            let accepted_at = self.entries.get(&ticket)?.accepted_early_at;
            if accepted_at.is_some_and(|at| now - at < HOLD) {
                self.eviction_order.push_back(ticket);
                continue;
            }
            #[cfg(test)]
            let accepted_at = accepted_at.filter(|_| !Safeguard::EvictionHorizon.is_removed());
            self.horizon = self.horizon.max(accepted_at);
            return self.entries.remove(&ticket).map(drop);
        }
        None
    }
}
