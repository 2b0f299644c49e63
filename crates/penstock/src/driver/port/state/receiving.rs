//! Hands what has arrived to the state machines, or to the queue of users' datagrams.

use std::net::SocketAddr;
use std::time::Duration;

use penstock_proto::{Arrival, Checked, Instant, Lent};

use super::State;
use crate::driver::port::addresses::route_to_sibling;
use crate::driver::port::inbound::{Inbound, Trouble};
use crate::driver::port::socket::PortSocket;
use crate::driver::port::steady_flow::SteadyFlow;
use crate::driver::port::stray::Stray;
use crate::network::{Incoming, SLOT, split_packets};
use crate::os::HAS_FINE_TIMERS;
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
    /// Whether the OS may give this socket packets that are for another on the same port.
    has_siblings: bool,
    /// Counts the receives that brought something.
    arrivals: u64,
    /// The bytes sent since the last receive.
    pub(super) sent_since: usize,
    pub(super) steady_flow: SteadyFlow,
    /// When to read the socket, if an alarm is to prompt that in place of each packet.
    read_at: Option<Instant>,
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

    pub(crate) fn is_read_on_alarm(&self) -> bool {
        self.reception.read_at.is_some()
    }

    pub(super) fn read_at(&self) -> Option<Instant> {
        self.reception.read_at.filter(|_| !self.reception.is_in_progress)
    }

    /// How long the socket may go unread.
    fn receive_delay(&self, now: Instant) -> Option<Duration> {
        let delay = self.reception.steady_flow.delay(now, self.endpoint.connections() == 1);
        delay.filter(|_| {
            HAS_FINE_TIMERS && self.endpoint.settings().offload && self.may_leave_reactor()
        })
    }

    /// Users' datagrams are never kept waiting, and a paused clock waits for each packet.
    pub(crate) fn may_leave_reactor(&self) -> bool {
        self.datagrams.is_none() && self.schedule.has_task_in_real_time()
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
        (reception.is_readable, reception.sent_since) = (false, 0);
        Some(match (reception.is_streaming, reception.was_crowded) {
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
        let reception = &mut self.reception;
        reception.is_in_progress = false;
        reception.is_readable |= count == slots || reception.is_unwatched;
        reception.is_streaming = largest >= BULK_SLOT;
        reception.was_crowded = count >= QUIET_SLOTS;
        reception.arrivals += u64::from(count > 0);
        let bytes: usize = lens().sum();
        self.endpoint.totals_mut().bytes_received += bytes as u64;
        if self.socket_buffer.count(bytes, reception.is_streaming) {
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
        self.handle_reports(&mut inbound.reports);
        if count > 0 {
            let heard = (inbound.arrivals(), self.endpoint.take_shortest_rtt());
            self.reception.steady_flow.on_arrivals(now, heard, self.socket_buffer.capacity);
        }
        let mut delay: Option<Duration> = self.receive_delay(now);
        match (inbound.trouble.take(), self.sole_stream) {
            (Some(Trouble::Fatal(error)), _) => self.fail(error, socket),
            (Some(Trouble::Persistent), _) => delay = Some(ERROR_PAUSE),
            (Some(Trouble::Unreachable(error)), Some(id)) => self.postpone_error(id, error),
            _ => {}
        }
        let planned: Option<Instant> = self.reception.read_at;
        self.reception.read_at =
            delay.map(|delay| planned.filter(|&at| at > now).unwrap_or(now + delay));
        // The task takes the socket off the reactor, and puts it back.
        if planned.is_some() != delay.is_some() {
            self.schedule.wake_task(&mut self.woken);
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
