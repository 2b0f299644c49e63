//! Hands what has arrived to the state machines, or to the queue of users' datagrams.

use std::net::SocketAddr;
use std::time::Duration;

use penstock_proto::{Arrival, Checked, Instant, Lent};

use super::State;
use crate::driver::port::addresses::route_to_sibling;
use crate::driver::port::inbound::{Inbound, Trouble};
use crate::driver::port::socket::PortSocket;
use crate::network::{Incoming, SLOT, split_packets};
use crate::scratch::RECEIVE_SLOTS;

/// This many full slots still fit in the CPU's cache beside the reader's buffer.
const BULK_SLOTS: usize = 4;
/// Setting up a slot costs time, and a lone message is the most urgent kind.
const QUIET_SLOTS: usize = 3;
const BULK_SLOT: usize = 16 * 1024;
/// A socket that gives only errors is left alone for this long, so that it cannot spin a core.
const ERROR_PAUSE: Duration = Duration::from_millis(10);

#[derive(Default)]
pub(super) struct Reception {
    /// Something may be queued at the socket.
    is_readable: bool,
    /// No reactor reports arrivals, so the socket always counts as readable.
    is_unwatched: bool,
    /// One thread receives at a time, so that packets keep their order.
    is_in_progress: bool,
    /// The last receive brought bulk data, so another is worth trying unprompted.
    is_streaming: bool,
    was_crowded: bool,
    /// Batches gather between timed wake-ups, after which the CPU's cache is cold. Taken one at a time,
    /// they share one slot, and all but the first go straight to the reader.
    takes_batches_singly: bool,
    /// Whether the OS may give this socket packets that are for another on the same port.
    has_siblings: bool,
    /// Counts the receives that brought something.
    arrivals: u64,
    /// The bytes sent since the last receive.
    pub(super) sent_since: usize,
    pub(super) retry_at: Option<Instant>,
}

/// Packets that this port does not know, and another socket on its port number may.
pub(crate) struct Stray {
    arrival: Incoming,
    bytes: Vec<u8>,
}

impl State {
    pub(crate) fn set_readable(&mut self) {
        self.reception.is_readable = true;
    }

    pub(crate) fn set_unwatched(&mut self, is_unwatched: bool) {
        self.reception.is_unwatched = is_unwatched;
        self.reception.is_readable |= is_unwatched;
    }

    pub(crate) fn wants_to_receive(&self) -> bool {
        self.reception.is_readable && !self.reception.is_in_progress
    }

    pub(crate) fn is_streaming(&self) -> bool {
        self.reception.is_streaming
    }

    pub(crate) fn arrivals(&self) -> u64 {
        self.reception.arrivals
    }

    pub(crate) fn sent_since_receiving(&self) -> usize {
        self.reception.sent_since
    }

    /// Whether the socket has given only errors, and is being left alone.
    pub(crate) fn is_receiving_paused(&self) -> bool {
        self.reception.retry_at.is_some()
    }

    /// How long the socket may go unread.
    pub(crate) fn receive_delay(&self, now: Instant) -> Option<Duration> {
        self.endpoint.receive_delay(now).filter(|_| {
            self.datagrams.is_none()
                && self.schedule.is_on_real_clock()
                && !self.schedule.clock_is_paused
        })
    }

    pub(crate) fn set_has_siblings(&mut self) {
        self.reception.has_siblings = true;
    }

    /// The slots to receive into, for a reader with `room` if there is one. `None` if another thread is
    /// receiving.
    pub(in crate::driver::port) fn begin_receive(&mut self, room: Option<usize>) -> Option<usize> {
        let reception = &mut self.reception;
        if std::mem::replace(&mut reception.is_in_progress, true) {
            return None;
        }
        (reception.is_readable, reception.retry_at, reception.sent_since) = (false, None, 0);
        Some(match (reception.is_streaming, reception.was_crowded) {
            _ if reception.takes_batches_singly => 1,
            (true, _) => room.map_or(BULK_SLOTS, |room| (room / SLOT).clamp(1, BULK_SLOTS)),
            (false, true) => RECEIVE_SLOTS,
            (false, false) => QUIET_SLOTS,
        })
    }

    /// Takes what a receive into `slots` brought.
    pub(in crate::driver::port) fn end_receive(
        &mut self,
        now: Instant,
        (inbound, buffer, slots): (&mut Inbound, &[u8], usize),
        (mut reader, strays): (Option<&mut Lent<'_>>, &mut Vec<Stray>),
        socket: &PortSocket,
    ) {
        let count = inbound.arrivals().len();
        let lens = || inbound.arrivals().iter().map(|arrival| arrival.len);
        let largest = lens().max().unwrap_or(0);
        let was_delayed = self.receive_delay(now).is_some();
        let reception = &mut self.reception;
        reception.is_in_progress = false;
        reception.is_readable |= count == slots || reception.is_unwatched;
        reception.is_streaming = largest >= BULK_SLOT;
        if count > 0 {
            reception.takes_batches_singly = reception.is_streaming && was_delayed;
        }
        reception.was_crowded = count >= QUIET_SLOTS;
        reception.arrivals += u64::from(count > 0);
        if self.socket_buffer.count(lens().sum(), reception.is_streaming) {
            self.socket_buffer.measure(count == slots, socket, &mut self.endpoint);
        }
        self.prepare_for(largest, socket);

        self.guarded(socket, |state| {
            for (arrival, checked, batch) in inbound.drain(buffer) {
                let bytes = &batch[checked.range.clone()];
                if state.reception.has_siblings && !state.is_for_here(now, arrival, &checked, bytes)
                {
                    strays.push(Stray { arrival: *arrival, bytes: bytes.to_vec() });
                } else {
                    state.deliver(now, arrival, (checked, batch), reader.as_deref_mut());
                }
            }
        });
        // The task must put the socket back on the reactor, though this may be a reader's receive.
        if was_delayed && self.receive_delay(now).is_none() {
            self.schedule.wake_task(&mut self.woken);
        }
        self.handle_reports(&mut inbound.reports);
        match (inbound.trouble.take(), self.sole_stream) {
            (Some(Trouble::Fatal(error)), _) => self.fail(error, socket),
            (Some(Trouble::Persistent), _) => self.reception.retry_at = Some(now + ERROR_PAUSE),
            (Some(Trouble::Unreachable(error)), Some(id)) => self.postpone_error(id, error),
            _ => {}
        }
        if count < slots && !self.postponed.is_empty() {
            self.apply_postponed(now);
        }
    }

    fn is_for_here(
        &self,
        now: Instant,
        arrival: &Incoming,
        checked: &Checked,
        bytes: &[u8],
    ) -> bool {
        (self.datagrams.is_some() && checked.is_foreign())
            || self.endpoint.recognises(now, arrival.route.remote, bytes)
    }

    fn deliver(
        &mut self,
        now: Instant,
        incoming: &Incoming,
        (checked, batch): (Checked, &[u8]),
        reader: Option<&mut Lent<'_>>,
    ) {
        let (&Incoming { route, ecn, waited, packet_size, .. }, bytes) =
            (incoming, &batch[checked.range.clone()]);
        if let Some(queue) = &self.datagrams
            && (!queue.is_beside_streams()
                || (checked.is_foreign() && !self.endpoint.is_addressed_here(bytes)))
        {
            return split_packets(bytes, packet_size)
                .for_each(|bytes| self.queue_datagram(route.remote, bytes));
        }
        if let Some(wrapped) = self.endpoint.handle_checked(
            &Arrival { now, route, ecn, waited },
            (checked, batch),
            reader,
        ) {
            self.queue_datagram(route.remote, wrapped);
        }
    }

    fn queue_datagram(&mut self, from: SocketAddr, bytes: &[u8]) {
        let limit = self.endpoint.settings().datagram_queue;
        let is_queued = self.datagrams.as_mut().is_some_and(|queue| queue.push(from, bytes, limit));
        self.datagrams_dropped += u64::from(!is_queued);
    }

    /// Takes a stray that reached a socket at `bound`, if `wanted` says so, and says whether it did.
    pub(in crate::driver::port) fn take_stray(
        &mut self,
        now: Instant,
        (stray, bound): (&Stray, SocketAddr),
        wanted: impl FnOnce(&Self, SocketAddr, &[u8]) -> bool,
        socket: &PortSocket,
    ) -> bool {
        let route = route_to_sibling(stray.arrival.route, bound.ip(), self.local_addr.ip()).filter(
            |route| {
                self.reception.has_siblings
                    && !self.is_closed()
                    && wanted(self, route.remote, &stray.bytes)
            },
        );
        let Some(route) = route else { return false };
        let arrival = Incoming { route, ..stray.arrival };
        self.guarded(socket, |state| {
            Checked::split(&stray.bytes, arrival.packet_size, None, |checked| {
                state.deliver(now, &arrival, (checked, &stray.bytes), None);
            });
        });
        true
    }

    pub(in crate::driver::port) fn takes_datagrams(&self) -> bool {
        self.datagrams.is_some()
    }
}
