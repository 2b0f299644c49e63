//! Takes batches from the state machines, and tells them how the sending went.

use std::io::{self, ErrorKind};

use penstock_proto::{Instant, StreamId, Transmit};

use super::{BULK_PACKET, State};
use crate::driver::port::outbox::{Message, Outbox};
use crate::driver::port::socket::PortSocket;
use crate::os::errors;

impl State {
    pub(in crate::driver::port) fn wants_to_send(&self) -> bool {
        self.endpoint.wants_to_transmit() || self.retries.has_due()
    }

    /// Whether anything is yet to reach the socket.
    pub(crate) fn is_sending(&self) -> bool {
        self.wants_to_send() || self.sends_in_progress > 0
    }

    /// Fills `outbox`, and says whether there was anything for it.
    pub(in crate::driver::port) fn begin_send(
        &mut self,
        now: Instant,
        outbox: &mut Outbox,
        socket: &PortSocket,
    ) -> bool {
        // An attempt that has lost must be ended before it can confirm.
        if self.has_raced {
            self.find_satisfied();
        }
        self.guarded(socket, |state| {
            while let Some((buffer, unfinished)) = outbox.room() {
                let message = if let Some((message, bytes)) = state.retries.take_due() {
                    buffer[..bytes.len()].copy_from_slice(&bytes);
                    message
                } else if let Some(transmit) =
                    state.endpoint.begin_transmit(now, buffer, socket.max_packets(), unfinished)
                {
                    state.prepare_for(transmit.packet_size, socket);
                    state.message(transmit)
                } else {
                    break;
                };
                state.reception.sent_since += message.transmit.len;
                state.reception.steady_flow.on_sent(message.transmit.len);
                outbox.push(message);
            }
        });
        self.sends_in_progress += u32::from(!outbox.is_empty());
        !outbox.is_empty()
    }

    fn message(&self, transmit: Transmit) -> Message {
        let tos = self.presets.tos_towards(transmit.route.remote) | transmit.ecn as u8;
        let own_ttl = transmit.stream.and_then(|id| self.streams.get(id)?.settings.ttl);
        Message {
            transmit,
            tos: (tos != 0).then_some(tos),
            ttl: own_ttl.or(self.presets.stream.ttl),
            yields: transmit.is_behind_queue()
                && transmit.len >= BULK_PACKET
                && self.sole_stream.is_none(),
            held_since: None,
        }
    }

    pub(in crate::driver::port) fn end_send(
        &mut self,
        now: Instant,
        outbox: &mut Outbox,
        socket: &PortSocket,
    ) {
        self.sends_in_progress -= 1;
        for (message, failure) in outbox.drain() {
            match (failure, message.transmit.stream) {
                (Some((error, _)), _) if errors::ends_sending(&error) => self.fail(error, socket),
                (Some((error, bytes)), Some(_)) if error.kind() == ErrorKind::WouldBlock => {
                    let is_held = !self.is_closed() && self.retries.hold(now, message, bytes);
                    if is_held {
                        continue;
                    }
                }
                (Some((error, _)), Some(id)) => {
                    self.on_send_failed(now, (id, message.transmit), error, socket)
                }
                (None, _) if message.transmit.is_repeat() => _ = self.follow_route(now, socket),
                _ => {}
            }
            message.transmit.stream.into_iter().for_each(|id| self.endpoint.end_transmit(id));
        }
        self.handle_reports(&mut outbox.reports);
    }

    #[cold]
    fn on_send_failed(
        &mut self,
        now: Instant,
        (id, transmit): (StreamId, Transmit),
        error: io::Error,
        socket: &PortSocket,
    ) {
        // Only an earlier packet can have found a port closed, and on a shared socket it may be anyone's.
        let may_be_anothers = errors::is_port_closed(&error) && self.sole_stream.is_none();
        if errors::is_too_big(&error) {
            self.endpoint.handle_too_big(now, id, transmit.packet_size);
        } else if errors::is_shortage(&error) || errors::is_filtered(&error) || may_be_anothers {
            // To the protocol this is a loss, and it backs off as for any other.
            tracing::debug!(to = %transmit.route.remote, %error, "a send failed");
        } else if !self.follow_route(now, socket) {
            self.postpone_error(id, error);
        }
    }

    /// Moves a dialled socket to the address that the host would now use, and says whether it did.
    #[cold]
    fn follow_route(&mut self, now: Instant, socket: &PortSocket) -> bool {
        let Some(id) = self.sole_stream else { return false };
        let moved = socket.change(|socket| {
            socket
                .follow_route()
                .ok()
                .filter(|&has_moved| has_moved)
                .and_then(|_| socket.local_addr().ok())
        });
        let Some(address) = moved.flatten() else { return false };
        tracing::debug!(from = %self.local_addr, to = %address, "this end has moved");
        self.local_addr = address;
        self.endpoint.set_local_ip(address.ip());
        self.guarded(socket, |state| state.endpoint.handle_local_move(now, id));
        true
    }
}
