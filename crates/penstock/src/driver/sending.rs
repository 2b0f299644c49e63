//! Hands batches to the socket, and keeps one destination's trouble from the others.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use penstock_proto::{Ecn, Instant, StreamId, Transmit};

use super::bundle::Bundle;
use super::port::{PortState, Turn};
use super::scratch::Scratch;
use crate::observe::{Direction, Observed};
use crate::os::errors;
use crate::seam::Outgoing;

const BATCHES_A_TURN: usize = 32;
const SEND_TRIES: usize = 3;
/// The first packet this large, either way, shows that a socket's set-up for bulk will pay.
pub(super) const BULK_PACKET: usize = 1000;
const FIRST_RETRY: Duration = Duration::from_micros(250);
const LONGEST_RETRY: Duration = Duration::from_millis(16);
/// A socket that stays full for this long loses its batches instead. While one is held, streams set
/// no timers, so none could time out or close.
const LONGEST_HOLD: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct Outlet {
    /// `None` until the socket is prepared for bulk.
    max_packets: Option<usize>,
    /// What was in hand when the socket ran out of room: a batch, and a bundle at most.
    held: Vec<(Transmit, Vec<u8>)>,
    retry_at: Option<Instant>,
    retry_delay: Duration,
    full_since: Option<Instant>,
}

impl Outlet {
    pub(super) fn is_blocked(&self) -> bool {
        self.retry_at.is_some()
    }

    pub(super) fn retry_at(&self) -> Option<Instant> {
        self.retry_at
    }

    pub(super) fn is_prepared(&self) -> bool {
        self.max_packets.is_some()
    }

    pub(super) fn max_packets(&self) -> usize {
        self.max_packets.unwrap_or(1)
    }

    pub(super) fn on_sent(&mut self) {
        (self.retry_delay, self.full_since) = (Duration::ZERO, None);
    }

    /// A full socket is rare, so it is polled on a timer instead of watched all the time.
    pub(super) fn block(&mut self, now: Instant) {
        self.retry_delay = (self.retry_delay * 2).clamp(FIRST_RETRY, LONGEST_RETRY);
        self.retry_at = Some(now + self.retry_delay);
    }
}

impl PortState {
    pub(super) fn prepare_for_bulk(&mut self) {
        let Some(socket) = &mut self.socket else { return };
        let settings = self.endpoint.settings();
        let ability = socket.prepare_for_bulk(settings.socket_buffer, settings.offload);
        self.outlet.max_packets = Some(ability.max_packets);
        if socket.os().is_some() {
            self.endpoint.leave_holes();
        }
        if let Some(capacity) = ability.capacity {
            self.endpoint.set_socket_capacity(capacity);
        }
    }

    /// Sends, splitting the batch if the OS refuses to. An error is about this destination.
    #[inline(always)]
    pub(super) fn send(&mut self, outgoing: &Outgoing<'_>) -> io::Result<()> {
        match self.send_whole(outgoing) {
            Err(error)
                if outgoing.bytes.len() > outgoing.packet_size
                    && errors::may_be_refused_offload(&error) =>
            {
                for bytes in outgoing.packets() {
                    self.send_whole(&Outgoing { bytes, ..*outgoing })?;
                }
                tracing::debug!(local = %self.local_addr, %error, "segmentation offload was refused");
                self.outlet.max_packets = Some(1);
                Ok(())
            }
            result => result,
        }
    }

    #[inline(always)]
    fn send_whole(&mut self, outgoing: &Outgoing<'_>) -> io::Result<()> {
        // The error may be the news of an earlier packet to somebody else, in which case this one
        // was not tried. An empty error queue proves nothing: it shares the receive buffer's room.
        for tries_left in (0..SEND_TRIES).rev() {
            let socket = self.socket.as_mut().ok_or(io::ErrorKind::NotConnected)?;
            let Err(error) = socket.send(outgoing) else { break };
            if !errors::may_be_from_icmp(&error) {
                return Err(error);
            }
            let is_explained = self.collect_peer_errors() > 0;
            if tries_left == 0 || (self.sole_stream.is_some() && !is_explained) {
                return Err(error);
            }
        }
        self.outlet.on_sent();
        if let Some(observer) = &mut self.observer {
            let local = SocketAddr::new(
                outgoing.route.local.unwrap_or(self.local_addr.ip()),
                self.local_addr.port(),
            );
            let (remote, ecn) = (outgoing.route.remote, Ecn::from_bits(outgoing.tos.unwrap_or(0)));
            for payload in outgoing.packets() {
                observer(Observed { direction: Direction::Sent, local, remote, ecn, payload });
            }
        }
        Ok(())
    }

    /// Ends a stream that is still dialling with the reason why its peer cannot be reached.
    pub(super) fn on_unreachable(&mut self, id: StreamId, error: io::Error) {
        if errors::is_port_closed(&error) {
            self.endpoint.handle_port_closed(id);
        } else if self.endpoint.contains(id) && !self.endpoint.is_open(id) {
            self.entry(id).cause = Some(error);
            self.endpoint.abort(id);
        }
    }
}

impl Turn<'_> {
    /// Sends what is due, up to a turn's share.
    #[inline(always)]
    pub(super) fn flush(&mut self) {
        if self.endpoint.wants_to_transmit() || self.outlet.is_blocked() {
            let now = self.now();
            if self.outlet.is_blocked() || self.endpoint.skip_resting(now) {
                self.send_due();
            }
            self.is_uneventful = false;
        }
    }

    fn send_due(&mut self) {
        let now = self.now();
        if self.outlet.retry_at.is_some_and(|at| at > now) && self.socket.is_some() {
            return;
        }
        self.outlet.retry_at = None;
        if !self.outlet.held.is_empty() {
            self.transmit_held();
        }
        let mut buffer = Scratch::for_sending();
        let (mut bundle, mut batches) = (Bundle::default(), 0);
        while !self.outlet.is_blocked() && (batches < BATCHES_A_TURN || self.socket.is_none()) {
            let (now, max_packets) = (self.now(), self.outlet.max_packets());
            let Some(transmit) = self.endpoint.poll_transmit(now, &mut buffer, max_packets) else {
                break;
            };
            let bytes = &mut buffer[..transmit.len];
            if let Some(hole) = transmit.hole() {
                self.transmit_bundle(&mut bundle);
                self.transmit_around(transmit, bytes, hole);
            } else if batches == 0 && !self.endpoint.wants_to_transmit() {
                return self.transmit(transmit, bytes);
            } else {
                self.bundle_or_transmit(&mut bundle, transmit, bytes);
            }
            batches += 1;
            if batches % 4 == 0 {
                self.refresh_clock();
            }
        }
        self.transmit_bundle(&mut bundle);
    }

    #[inline(always)]
    fn bundle_or_transmit(&mut self, bundle: &mut Bundle, transmit: Transmit, bytes: &[u8]) {
        let may_bundle = self.outlet.max_packets() > 1
            && self.sole_stream.is_none()
            && Bundle::suits(&transmit)
            && self.ttl_for(&transmit) == self.presets.stream.ttl;
        if !(may_bundle && bundle.add(transmit, bytes)) {
            self.transmit_bundle(bundle);
            if !(may_bundle && bundle.add(transmit, bytes)) {
                self.transmit(transmit, bytes);
            }
        }
    }

    #[cold]
    fn transmit_held(&mut self) {
        for (transmit, bytes) in std::mem::take(&mut self.outlet.held) {
            self.transmit(transmit, &bytes);
        }
    }

    #[inline(always)]
    fn transmit_bundle(&mut self, bundle: &mut Bundle) {
        let Some(first) = bundle.members().first() else { return };
        let outgoing = self.outgoing(first, bundle.bytes());
        if self.outlet.is_blocked() || self.send(&outgoing).is_err() {
            self.transmit_singly(bundle);
        }
        bundle.clear();
    }

    /// After a failure each packet is tried alone, so that each stream hears of it.
    #[cold]
    fn transmit_singly(&mut self, bundle: &Bundle) {
        for (&transmit, packet) in bundle.members().iter().zip(bundle.packets()) {
            self.transmit(transmit, packet);
        }
    }

    fn ttl_for(&self, transmit: &Transmit) -> Option<u8> {
        let entry = transmit.stream.and_then(|id| self.streams.get(id.index()));
        entry.and_then(|entry| entry.settings.ttl).or(self.presets.stream.ttl)
    }

    pub(super) fn outgoing<'a>(&self, transmit: &Transmit, bytes: &'a [u8]) -> Outgoing<'a> {
        let tos = self.presets.tos_towards(transmit.route.remote) | transmit.ecn as u8;
        Outgoing {
            route: transmit.route,
            bytes,
            packet_size: transmit.packet_size,
            tos: (tos != 0).then_some(tos),
            ttl: self.ttl_for(transmit),
            may_fragment: false,
        }
    }

    #[inline(always)]
    pub(super) fn transmit(&mut self, transmit: Transmit, bytes: &[u8]) {
        if self.socket.is_none() {
            return;
        }
        if self.outlet.is_blocked() {
            return self.outlet.held.push((transmit, bytes.to_vec()));
        }
        if transmit.packet_size >= BULK_PACKET && !self.outlet.is_prepared() {
            self.prepare_for_bulk();
        }
        let outgoing = self.outgoing(&transmit, bytes);
        if let Err(error) = self.send(&outgoing) {
            self.on_send_failed(transmit, bytes, error);
        }
    }

    #[cold]
    fn on_send_failed(&mut self, transmit: Transmit, bytes: &[u8], error: io::Error) {
        let now = self.now();
        // Only an earlier packet can have found a port closed, and on a shared socket it may be anyone's.
        let is_hearsay = errors::is_port_closed(&error) && self.sole_stream.is_none();
        match transmit.stream {
            _ if error.kind() == io::ErrorKind::WouldBlock => {
                if now - *self.outlet.full_since.get_or_insert(now) < LONGEST_HOLD {
                    self.outlet.held.push((transmit, bytes.to_vec()));
                    self.outlet.block(now);
                }
            }
            _ if errors::ends_sending(&error) => self.fail(error),
            Some(id) if errors::is_too_big(&error) => {
                self.endpoint.handle_too_big(now, id, transmit.packet_size)
            }
            Some(id) if !errors::is_shortage(&error) && !is_hearsay => {
                self.postpone_error(id, error)
            }
            // To the protocol this is a loss, and it backs off as for any other.
            _ => tracing::debug!(to = %transmit.route.remote, %error, "a send failed"),
        }
    }
}
