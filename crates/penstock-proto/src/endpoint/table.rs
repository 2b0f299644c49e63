//! An endpoint's connections, and the queues that save it from ever scanning them.

use std::collections::{BTreeSet, HashMap, VecDeque};
use std::hash::{BuildHasherDefault, Hasher};

use penstock_wire::Incarnation;

use super::sources::{Source, Sources};
use crate::buffer::Memory;
use crate::connection::Connection;
use crate::{Instant, Settings};

/// Keyed by this endpoint's own incarnations, which are random, so they need no hashing.
pub(super) type IncarnationMap<T> = HashMap<Incarnation, T, BuildHasherDefault<Unhashed>>;

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Unhashed(u64);

impl Hasher for Unhashed {
    fn finish(&self) -> u64 {
        self.0
    }

    fn write(&mut self, _: &[u8]) {
        unreachable!("an incarnation hashes as one u64");
    }

    fn write_u64(&mut self, value: u64) {
        self.0 = value;
    }
}

/// Names a stream of one endpoint, from `connect` or `accept` until `release`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct StreamId {
    index: u32,
    generation: u32,
}

impl StreamId {
    /// A small number that no other live stream of the endpoint has, for indexing a table.
    pub fn index(self) -> usize {
        self.index as usize
    }
}

#[derive(Debug, Default)]
#[cfg_attr(test, derive(Clone))]
struct Slot {
    generation: u32,
    connection: Option<Box<Connection>>,
    /// Where the connection came from, unless it was dialled.
    source: Option<Source>,
    in_send_queue: bool,
    in_event_queue: bool,
    /// A batch of it is on its way to the socket, and no other may overtake that.
    is_sending: bool,
    /// No later than the connection's deadline. It is moved only when that comes earlier.
    wake_at: Option<Instant>,
}

#[derive(Debug, Default)]
#[cfg_attr(test, derive(Clone))]
pub(super) struct Table {
    slots: Vec<Slot>,
    free: Vec<u32>,
    pub(super) by_incarnation: IncarnationMap<StreamId>,
    pub(super) sources: Sources,
    send_queue: VecDeque<StreamId>,
    event_queue: VecDeque<StreamId>,
    timers: BTreeSet<(Instant, StreamId)>,
}

impl Table {
    pub(super) fn len(&self) -> usize {
        self.slots.len() - self.free.len()
    }

    pub(super) fn insert(&mut self, connection: Connection, memory: &mut Memory) -> StreamId {
        memory.add_connection();
        let index = self.free.pop().unwrap_or_else(|| {
            self.slots.push(Slot::default());
            self.slots.len() as u32 - 1
        });
        let id = StreamId { index, generation: self.slots[index as usize].generation };
        if connection.opening.dial.is_none() {
            let source = connection.addresses.route.remote.ip().into();
            self.slots[id.index()].source = Some(source);
            self.sources.add(source);
        }
        self.replace(id, connection);
        id
    }

    /// Puts a connection under an id that may already have one.
    pub(super) fn replace(
        &mut self,
        id: StreamId,
        connection: Connection,
    ) -> Option<Box<Connection>> {
        self.by_incarnation.insert(connection.opening.local, id);
        self.touch(id);
        self.slots[id.index()].connection.replace(Box::new(connection))
    }

    pub(super) fn remove(&mut self, id: StreamId, memory: &mut Memory) -> Option<Box<Connection>> {
        memory.remove_connection();
        let generation = id.generation.wrapping_add(1);
        let old =
            std::mem::replace(&mut self.slots[id.index()], Slot { generation, ..Slot::default() });
        if let Some(at) = old.wake_at {
            self.timers.remove(&(at, id));
        }
        if let Some(source) = old.source {
            self.sources.remove(source);
        }
        self.free.push(id.index);
        old.connection
    }

    #[inline]
    pub(super) fn get(&self, id: StreamId) -> Option<&Connection> {
        self.slots
            .get(id.index())
            .filter(|slot| slot.generation == id.generation)?
            .connection
            .as_deref()
    }

    #[inline]
    pub(super) fn get_mut(&mut self, id: StreamId) -> Option<&mut Connection> {
        self.slots
            .get_mut(id.index())
            .filter(|slot| slot.generation == id.generation)?
            .connection
            .as_deref_mut()
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (StreamId, &Connection)> {
        self.iter_from(0)
    }

    pub(super) fn iter_from(&self, first: usize) -> impl Iterator<Item = (StreamId, &Connection)> {
        self.slots.iter().skip(first).zip(first as u32..).filter_map(|(slot, index)| {
            Some((StreamId { index, generation: slot.generation }, slot.connection.as_deref()?))
        })
    }

    /// The connection may have something to send, and something to tell its application.
    #[inline]
    pub(super) fn touch(&mut self, id: StreamId) {
        self.queue_send(id);
        self.queue_event(id);
    }

    #[inline]
    pub(super) fn queue_send(&mut self, id: StreamId) {
        let slot = &mut self.slots[id.index()];
        if !std::mem::replace(&mut slot.in_send_queue, true) && !slot.is_sending {
            self.send_queue.push_back(id);
        }
    }

    /// Call for a connection that has just left the send queue. It stays out until `end_sending`.
    #[inline]
    pub(super) fn begin_sending(&mut self, id: StreamId) {
        self.slots[id.index()].is_sending = true;
    }

    #[inline]
    pub(super) fn end_sending(&mut self, id: StreamId) {
        let slot = &mut self.slots[id.index()];
        if slot.generation == id.generation
            && std::mem::take(&mut slot.is_sending)
            && slot.in_send_queue
        {
            self.send_queue.push_back(id);
        }
    }

    #[inline]
    pub(super) fn queue_event(&mut self, id: StreamId) {
        if !std::mem::replace(&mut self.slots[id.index()].in_event_queue, true) {
            self.event_queue.push_back(id);
        }
    }

    #[inline]
    pub(super) fn has_senders(&self) -> bool {
        !self.send_queue.is_empty()
    }

    #[inline]
    pub(super) fn next_sender(&mut self) -> Option<StreamId> {
        let (id, slot) = pop_live(&mut self.send_queue, &mut self.slots)?;
        slot.in_send_queue = false;
        Some(id)
    }

    #[inline]
    pub(super) fn has_events(&self) -> bool {
        !self.event_queue.is_empty()
    }

    #[inline]
    pub(super) fn next_event(&mut self) -> Option<StreamId> {
        let (id, slot) = pop_live(&mut self.event_queue, &mut self.slots)?;
        slot.in_event_queue = false;
        Some(id)
    }

    #[inline]
    pub(super) fn wake_by(&mut self, id: StreamId, deadline: Instant) {
        let wake_at = &mut self.slots[id.index()].wake_at;
        if wake_at.is_none_or(|at| deadline < at) {
            if let Some(old) = wake_at.replace(deadline) {
                self.timers.remove(&(old, id));
            }
            self.timers.insert((deadline, id));
        }
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        self.timers.first().map(|&(at, _)| at)
    }

    /// Moves timers that would fire too early, as far as the first that would not.
    pub(super) fn postpone_stale_timers(&mut self, settings: &Settings) {
        while let Some(&(at, id)) = self.timers.first() {
            let deadline = self.get(id).and_then(|connection| connection.deadline(settings));
            let Some(deadline) = deadline.filter(|&deadline| deadline > at) else { return };
            self.timers.pop_first();
            self.timers.insert((deadline, id));
            self.slots[id.index()].wake_at = Some(deadline);
        }
    }

    pub(super) fn next_expired(&mut self, now: Instant) -> Option<StreamId> {
        self.deadline().filter(|&at| at <= now)?;
        let (_, id) = self.timers.pop_first()?;
        self.slots[id.index()].wake_at = None;
        Some(id)
    }
}

#[inline]
fn pop_live<'a>(
    queue: &mut VecDeque<StreamId>,
    slots: &'a mut [Slot],
) -> Option<(StreamId, &'a mut Slot)> {
    let id = std::iter::from_fn(|| queue.pop_front())
        .find(|id| slots[id.index()].generation == id.generation)?;
    Some((id, &mut slots[id.index()]))
}
