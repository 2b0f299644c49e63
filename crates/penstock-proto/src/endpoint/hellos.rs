//! A listener's account of the hellos that it takes from unproved addresses (section 15).

use std::collections::BTreeMap;
use std::time::Duration;

use penstock_wire::Incarnation;

use super::StreamId;
use crate::Instant;
use crate::connection::{Opening, TIME_TO_PROVE};

/// So many may wait for proof at once. One that never has it holds its slot for the whole time allowed,
/// however soon it ends, so this also bounds the signatures that forged hellos can cost.
const SLOTS: u32 = 256;

#[derive(Clone, Debug, Default)]
pub(super) struct Hellos {
    /// Every hello taken after this is in `streams`, or was proved. `None` if none are taken.
    horizon: Option<Instant>,
    /// By the client's incarnation, since its first flight cannot name the server's.
    streams: BTreeMap<Incarnation, StreamId>,
    /// Slots come free one after another, and all of them by this time.
    held_until: Instant,
}

impl Hellos {
    pub(super) fn set_taken_from(&mut self, time: Option<Instant>) {
        self.horizon = time;
    }

    /// The value of this server's HELLO, if it takes any.
    pub(super) fn memory_millis(&self, now: Instant) -> Option<u16> {
        self.horizon.map(|horizon| (now - horizon).as_millis().try_into().unwrap_or(u16::MAX))
    }

    pub(super) fn stream_of(&self, client: Incarnation) -> Option<StreamId> {
        self.streams.get(&client).copied()
    }

    pub(super) fn remember(&mut self, client: Incarnation, id: StreamId) {
        self.streams.entry(client).or_insert(id);
    }

    pub(super) fn take_slot(&mut self, now: Instant) -> bool {
        let until: Instant = self.held_until.max(now) + TIME_TO_PROVE / SLOTS;
        let is_free: bool = until - now <= TIME_TO_PROVE;
        self.held_until = if is_free { until } else { self.held_until };
        is_free
    }

    pub(super) fn on_proved(&mut self) {
        let held: Duration = self.held_until - Instant::ZERO;
        self.held_until = Instant::ZERO + held.saturating_sub(TIME_TO_PROVE / SLOTS);
    }

    pub(super) fn forget(&mut self, id: StreamId, opening: &Opening) {
        if self.stream_of(opening.remote) == Some(id) {
            self.streams.remove(&opening.remote);
        }
        if opening.credit_left().is_some() {
            self.horizon = self.horizon.map(|horizon| horizon.max(opening.started_at));
        }
    }
}
