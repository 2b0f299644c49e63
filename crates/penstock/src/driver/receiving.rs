//! Takes datagrams and ICMP errors from the socket.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use penstock_proto::{Instant, Lent, StreamId};
use penstock_wire::has_magic;

use super::port::{PortState, Turn};
use super::scratch::{RECEIVE_SLOTS, Scratch};
use super::sending::BULK_PACKET;
use super::vigil::Vigil;
use crate::observe::{Direction, Observed};
use crate::os::errors;
use crate::seam::{Incoming, SLOT, split_packets};

/// This many full slots still fit in the CPU's cache beside the reader's buffer.
const BULK_SLOTS: usize = 4;
/// Setting up a slot costs time, and a lone message is the most urgent kind.
const QUIET_SLOTS: usize = 3;
const BULK_SLOT: usize = 16 * 1024;
const GAUGE_INTERVAL: usize = 512 * 1024;
const ERRORS_A_TURN: usize = 64;
/// A socket that gives only errors is left alone for this long, so that it cannot spin a core.
const ERROR_PAUSE: Duration = Duration::from_millis(10);
const MAX_POSTPONED: usize = 1024;

#[derive(Default)]
pub(super) struct Intake {
    /// Something may be queued at the socket.
    pub(super) has_more: bool,
    /// The last receive brought bulk data, so another is worth trying unprompted.
    pub(super) is_streaming: bool,
    was_crowded: bool,
    pub(super) vigil: Vigil,
    /// Bytes received since the endpoint was last told of the backlog.
    ungauged: usize,
    /// Counts the receives that brought something.
    pub(super) arrivals: u64,
    pub(super) retry_at: Option<Instant>,
    /// An error overtakes the datagrams queued before it. It waits here until they are read.
    postponed: Vec<(StreamId, Trouble)>,
}

enum Trouble {
    Unreachable(io::Error),
    TooBig(usize),
}

impl PortState {
    pub(super) fn postpone_error(&mut self, id: StreamId, error: io::Error) {
        self.postpone(id, Trouble::Unreachable(error));
    }

    fn postpone(&mut self, id: StreamId, trouble: Trouble) {
        if self.intake.postponed.len() < MAX_POSTPONED {
            self.intake.postponed.push((id, trouble));
        }
        self.intake.has_more = true;
    }

    /// Empties the socket's queue of ICMP errors, and returns how many there were.
    pub(super) fn collect_peer_errors(&mut self) -> usize {
        let mut quote = [0; 64];
        for count in 0..ERRORS_A_TURN {
            let Some(report) =
                self.socket.as_mut().and_then(|socket| socket.next_peer_error(&mut quote))
            else {
                return count;
            };
            let quote = &quote[..report.quoted.min(quote.len())];
            // Some hosts quote nothing. That is too easily forged to end more than an attempt.
            let dialling = self.sole_stream.filter(|&id| {
                quote.is_empty() && self.endpoint.contains(id) && !self.endpoint.is_open(id)
            });
            match (
                self.endpoint.sender_of(quote, report.destination).or(dialling),
                report.max_payload,
            ) {
                (Some(id), Some(max_payload)) => {
                    self.postpone(id, Trouble::TooBig(max_payload + 1))
                }
                (Some(id), None) => self.postpone_error(id, report.error),
                (None, _) if has_magic(quote) || report.max_payload.is_some() => {}
                (None, _) => self.on_datagram_error(report.destination, report.error),
            }
        }
        ERRORS_A_TURN
    }

    fn deliver(
        &mut self,
        now: Instant,
        arrival: &Incoming,
        bytes: &[u8],
        mut reader: Option<&mut Lent<'_>>,
    ) {
        for packet in split_packets(bytes, arrival.packet_size) {
            if let Some(observer) = &mut self.observer {
                let local = SocketAddr::new(
                    arrival.route.local.unwrap_or(self.local_addr.ip()),
                    self.local_addr.port(),
                );
                let (remote, ecn) = (arrival.route.remote, arrival.ecn);
                observer(Observed {
                    direction: Direction::Received,
                    local,
                    remote,
                    ecn,
                    payload: packet,
                });
            }
            if (self.datagrams.is_some() && self.take_plain_datagram(arrival.route.remote, packet))
                || (self.has_siblings && self.set_aside_if_stray(now, arrival, packet))
            {
                continue;
            }
            let wrapped = self.endpoint.handle_packet_for(
                now,
                arrival.route,
                arrival.ecn,
                packet,
                reader.as_deref_mut(),
            );
            if let Some(datagram) = wrapped {
                self.queue_datagram(arrival.route.remote, datagram);
            }
        }
    }
}

impl Turn<'_> {
    /// One batched receive. Returns whether anything came.
    pub(super) fn receive(&mut self) -> bool {
        let arrivals: &mut [Incoming] = match (self.intake.is_streaming, self.intake.was_crowded) {
            (true, _) => &mut [Incoming::default(); BULK_SLOTS],
            (false, true) => &mut [Incoming::default(); RECEIVE_SLOTS],
            (false, false) => &mut [Incoming::default(); QUIET_SLOTS],
        };
        self.receive_for(arrivals, None)
    }

    /// As [`receive`](Self::receive), but only as much as a reader with `room` can take at once.
    pub(super) fn receive_into(&mut self, room: usize, reader: &mut Lent<'_>) -> bool {
        // A second slot tells a lone message from the first of several.
        let least = if self.intake.is_streaming { 1 } else { 2 };
        let slots = (room / SLOT).clamp(least, BULK_SLOTS);
        self.receive_for(&mut [Incoming::default(); BULK_SLOTS][..slots], Some(reader))
    }

    #[inline(always)]
    fn receive_for(
        &mut self,
        arrivals: &mut [Incoming],
        mut reader: Option<&mut Lent<'_>>,
    ) -> bool {
        let slots = arrivals.len();
        self.is_uneventful = false;
        let mut buffer = Scratch::for_receiving();
        let count = self.read_socket(&mut buffer, arrivals);
        let arrivals = &arrivals[..count];
        let largest = arrivals.iter().map(|arrival| arrival.len).max().unwrap_or(0);
        self.intake.has_more = count == slots;
        let was_streaming = std::mem::replace(&mut self.intake.is_streaming, largest >= BULK_SLOT);
        self.intake.was_crowded = count >= QUIET_SLOTS;
        if largest >= BULK_PACKET && !self.outlet.is_prepared() {
            self.prepare_for_bulk();
        }
        if count > 0 {
            self.intake.arrivals += 1;
            self.gauge_backlog(arrivals.iter().map(|arrival| arrival.len).sum());
            self.refresh_clock();
            let now = self.now();
            for (arrival, slot) in arrivals.iter().zip(buffer.chunks(SLOT)) {
                self.deliver(now, arrival, &slot[..arrival.len], reader.as_deref_mut());
            }
        }
        if (was_streaming || self.intake.is_streaming) && self.task.is_single_threaded {
            self.update_vigil();
        }
        if !self.intake.has_more && !self.intake.postponed.is_empty() {
            self.apply_postponed();
        }
        count > 0
    }

    fn update_vigil(&mut self) {
        let now = self.now();
        if self.intake.is_streaming {
            self.intake.vigil.on_data(now);
        }
        if !self.intake.has_more && !self.intake.vigil.is_kept() {
            self.intake.vigil.on_gap(now);
        }
    }

    fn gauge_backlog(&mut self, received: usize) {
        self.intake.ungauged += received;
        if self.intake.ungauged >= GAUGE_INTERVAL {
            self.intake.ungauged = 0;
            let socket = self.socket.as_ref().filter(|_| self.intake.has_more);
            let backlog = socket.and_then(|socket| socket.backlog()).unwrap_or(0);
            self.endpoint.handle_socket_backlog(backlog);
        }
    }

    #[inline(always)]
    fn read_socket(&mut self, buffer: &mut [u8], arrivals: &mut [Incoming]) -> usize {
        self.intake.retry_at = None;
        for _ in 0..ERRORS_A_TURN {
            let Some(socket) = &mut self.socket else { return 0 };
            match socket.receive(buffer, arrivals) {
                Ok(count) => return count,
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => return 0,
                Err(error) if errors::ends_receiving(&error) => self.fail(error),
                Err(error) => {
                    let is_unreachable =
                        !errors::is_shortage(&error) && !errors::is_too_big(&error);
                    if let (0, Some(id), true) =
                        (self.collect_peer_errors(), self.sole_stream, is_unreachable)
                    {
                        self.postpone_error(id, error);
                    }
                }
            }
        }
        self.intake.retry_at = Some(self.now() + ERROR_PAUSE);
        0
    }

    fn apply_postponed(&mut self) {
        let now = self.now();
        for (id, trouble) in std::mem::take(&mut self.intake.postponed) {
            match trouble {
                Trouble::Unreachable(error) => self.on_unreachable(id, error),
                Trouble::TooBig(size) => self.endpoint.handle_too_big(now, id, size),
            }
        }
    }
}
