//! Finds the owner of each packet that arrives, and answers those that have none.

use std::time::Duration;

use penstock_wire::{
    Body, DecodeError, Incarnation, Packet, Reject, RejectReason, Repair, Segment, Stage,
    StreamOffset,
};

use super::admission::Admission;
use super::records::Record;
use super::{Endpoint, StreamId};
use crate::checked::{Checked, Kind};
use crate::connection::{Arrival, Dropped, carries_stream};
use crate::{Ecn, Instant, Route};

const WARNING_INTERVAL: std::time::Duration = std::time::Duration::from_secs(60);

/// A reader that is waiting now, so that bytes can go to it without being buffered first.
pub struct Lent<'a> {
    /// The stream that it reads.
    pub stream: StreamId,
    /// Takes the next bytes of the stream and returns how many it took.
    pub sink: &'a mut dyn FnMut(&[u8]) -> usize,
}

impl Endpoint {
    /// Takes the payload of one UDP datagram. A bad one is dropped and counted.
    pub fn handle_packet(&mut self, now: Instant, route: Route, ecn: Ecn, bytes: &[u8]) {
        let arrival = Arrival { now, route, ecn, waited: Duration::ZERO };
        self.handle_decoded(&arrival, &Packet::decode(bytes), None);
    }

    /// Takes what was `checked` of `batch`, perhaps with a reader. Returns the contents of a packet
    /// that wraps a user's datagram.
    #[doc(hidden)]
    #[inline]
    pub fn handle_checked<'a>(
        &mut self,
        arrival: &Arrival,
        (checked, batch): (Checked, &'a [u8]),
        mut reader: Option<&mut Lent<'_>>,
    ) -> Option<&'a [u8]> {
        let bytes = &batch[checked.range];
        let mut run = match checked.kind {
            Kind::Run(run) => run,
            Kind::Packet => {
                return self.handle_decoded(arrival, &Packet::decode_again(bytes), reader);
            }
            Kind::Foreign | Kind::Damaged => {
                return self.handle_decoded(arrival, &Err(DecodeError::Checksum), None);
            }
        };
        if let Some(&id) = self.table.by_incarnation.get(&run.destination)
            && let Some(connection) = self.table.get_mut(id)
            && let sink = reader
                .as_deref_mut()
                .filter(|reader| reader.stream == id)
                .map(|reader| &mut *reader.sink as _)
            && connection.handle_run(arrival, (&mut run, bytes), sink, &mut self.shared)
        {
            self.shared.stats.packets_received += u64::from(run.packets);
            self.table.touch(id);
            return None;
        }
        for packet in bytes.chunks(run.packet_size) {
            self.handle_decoded(arrival, &Packet::decode_again(packet), reader.as_deref_mut());
        }
        None
    }

    #[inline]
    fn handle_decoded<'a>(
        &mut self,
        arrival: &Arrival,
        packet: &Result<Packet<'a>, DecodeError>,
        reader: Option<&mut Lent<'_>>,
    ) -> Option<&'a [u8]> {
        self.shared.stats.packets_received += 1;
        let result = match packet {
            Ok(Packet { body: Body::Datagram(contents), .. }) => return Some(contents),
            Ok(packet) => self.dispatch(arrival, packet, reader),
            Err(_) => Err(Dropped::Corrupt),
        };
        self.count_dropped(result.err()?);
        None
    }

    pub(super) fn count_dropped(&mut self, reason: Dropped) {
        let stats = &mut self.shared.stats;
        *match reason {
            Dropped::Corrupt => &mut stats.dropped_corrupt,
            Dropped::Stale => &mut stats.dropped_stale,
            Dropped::Duplicate => &mut stats.dropped_duplicate,
            Dropped::OutOfWindow => &mut stats.dropped_out_of_window,
            Dropped::Invalid => &mut stats.dropped_invalid,
            Dropped::OverLimit => &mut stats.dropped_over_limit,
        } += 1;
    }

    /// Whether `bytes`, however damaged, are addressed to one of this endpoint's connections.
    #[doc(hidden)]
    pub fn is_addressed_here(&self, bytes: &[u8]) -> bool {
        Packet::quoted_ends(bytes)
            .is_some_and(|(destination, _)| self.table.by_incarnation.contains_key(&destination))
    }

    /// The stream that sent the packet whose start an ICMP error quotes.
    pub fn sender_of(&self, quote: &[u8], destination: std::net::SocketAddr) -> Option<StreamId> {
        let (_, source) = Packet::quoted_ends(quote)?;
        let id = *self.table.by_incarnation.get(&source)?;
        (self.table.get(id)?.addresses.route.remote == destination).then_some(id)
    }

    /// The peer's host says that the stream's packets go to a closed port.
    pub fn handle_port_closed(&mut self, id: StreamId) {
        if let Some(connection) = self.table.get_mut(id) {
            connection.handle_port_closed(self.is_exiting, &mut self.shared);
            self.table.touch(id);
        }
    }

    /// The stream's packets now leave from another address of this host.
    #[doc(hidden)]
    pub fn handle_local_move(&mut self, now: Instant, id: StreamId) {
        if let Some(connection) = self.table.get_mut(id).filter(|stream| stream.outcome().is_none())
        {
            connection.handle_local_move(now, &mut self.shared);
            self.table.queue_send(id);
        }
    }

    /// The OS or a router says that the stream's packets of `size` bytes are too large.
    pub fn handle_too_big(&mut self, now: Instant, id: StreamId, size: usize) {
        if let Some(connection) = self.table.get_mut(id) {
            connection.handle_too_big(now, size, &self.shared);
            self.table.queue_send(id);
        }
    }

    #[inline]
    fn dispatch(
        &mut self,
        arrival: &Arrival,
        packet: &Packet<'_>,
        reader: Option<&mut Lent<'_>>,
    ) -> Result<(), Dropped> {
        let owner = self.table.by_incarnation.get(&packet.destination).copied();
        match (&packet.body, owner) {
            (Body::Segment(segment), Some(id)) => {
                self.deliver(arrival, id, packet, segment, reader)
            }
            (Body::Segment(segment), None) => self.handle_stranger(arrival, packet, segment),
            (Body::Covered(segment), _) => self.deliver_covered(arrival, packet, segment, reader),
            (Body::Repair(repair), Some(id)) => self.deliver_repair(arrival, id, packet, repair),
            (Body::OtherVersion(_), _) => {
                self.refuse(arrival, packet, RejectReason::UNSUPPORTED_VERSION);
                Ok(())
            }
            (_, Some(id)) => self.handle_control(arrival, id, packet),
            (_, None) => Err(Dropped::Stale),
        }
    }

    #[inline]
    fn deliver(
        &mut self,
        arrival: &Arrival,
        id: StreamId,
        packet: &Packet<'_>,
        segment: &Segment<'_>,
        reader: Option<&mut Lent<'_>>,
    ) -> Result<(), Dropped> {
        let source: Incarnation = packet.source;
        if let Some(reply) =
            segment.handshake.as_ref().filter(|handshake| handshake.stage == Stage::Reply)
        {
            return self.handle_reply(arrival, id, source, &reply.options);
        }
        self.table.touch(id);
        let connection = self.table.get_mut(id).ok_or(Dropped::Stale)?;
        let was_established = connection.opening.is_established();
        let sink = reader.filter(|reader| reader.stream == id).map(|reader| &mut *reader.sink as _);
        if let Some(value) =
            connection.handle_segment(arrival, source, segment, sink, &mut self.shared)?
        {
            self.answers.push(
                arrival.route,
                (connection.opening.local, source),
                Body::Challenge(value),
            );
        }
        if connection.opening.credit_left().is_some() {
            let (sized, is_proof) =
                ((segment, packet.encoded_len()), packet.destination == connection.opening.local);
            connection.on_unproved_segment(arrival, sized, is_proof, &mut self.shared);
            if is_proof {
                self.listener.hellos.on_proved();
            }
        }
        if !was_established {
            self.on_established(id, segment.handshake.as_ref().map(|handshake| &handshake.options));
        }
        Ok(())
    }

    #[inline(never)]
    fn deliver_covered(
        &mut self,
        arrival: &Arrival,
        packet: &Packet<'_>,
        segment: &Segment<'_>,
        reader: Option<&mut Lent<'_>>,
    ) -> Result<(), Dropped> {
        // Neither is sent to a peer that is known to have offered repair.
        if segment.handshake.is_some_and(|step| matches!(step.stage, Stage::Request | Stage::Reply))
        {
            return Err(Dropped::Invalid);
        }
        self.dispatch(arrival, &Packet { body: Body::Segment(*segment), ..*packet }, reader)?;
        let owner = self.table.by_incarnation.get(&packet.destination).copied();
        if let Some((id, data)) = owner.zip(segment.data)
            && let Some(connection) = self.table.get_mut(id)
        {
            connection.keep_covered(arrival.now, &data, &mut self.shared);
            self.rebuild(arrival.now, id);
        }
        Ok(())
    }

    #[inline(never)]
    fn deliver_repair(
        &mut self,
        arrival: &Arrival,
        id: StreamId,
        packet: &Packet<'_>,
        repair: &Repair<'_>,
    ) -> Result<(), Dropped> {
        let owed_ack: bool = self.table.get(id).ok_or(Dropped::Stale)?.owes_ack();
        self.deliver(arrival, id, packet, &repair.segment(), None)?;
        let connection = self.table.get_mut(id).ok_or(Dropped::Stale)?;
        connection.handle_repair(arrival.now, (repair, owed_ack), &mut self.shared);
        self.rebuild(arrival.now, id);
        Ok(())
    }

    fn handle_control(
        &mut self,
        arrival: &Arrival,
        id: StreamId,
        packet: &Packet<'_>,
    ) -> Result<(), Dropped> {
        self.table.touch(id);
        let connection = self.table.get_mut(id).ok_or(Dropped::Stale)?;
        let is_peer = connection.opening.admits(packet.source, None);
        match packet.body {
            Body::Reject(reject) if connection.opening.obeys_reject(packet.source) => {
                connection.handle_reject(arrival.now, reject, &mut self.shared);
            }
            // If an early client has moved, the server's acceptance cannot reach it before this.
            Body::Challenge(value) if is_peer || connection.opening.is_unresolved() => {
                connection.addresses.on_challenged(arrival.now);
                connection.ask_others_to_check(arrival.now, &mut self.shared);
                self.answers.push(
                    arrival.route,
                    (packet.destination, packet.source),
                    Body::Response(value),
                );
            }
            Body::Response(value) if is_peer => {
                connection.handle_response(arrival, value, &mut self.shared)?
            }
            _ => return Err(Dropped::Stale),
        }
        Ok(())
    }

    fn handle_stranger(
        &mut self,
        arrival: &Arrival,
        packet: &Packet<'_>,
        segment: &Segment<'_>,
    ) -> Result<(), Dropped> {
        let ends = (packet.destination, packet.source);
        if packet.source == Incarnation::NONE {
            return Err(Dropped::Invalid);
        }
        if let Some(record) = self.records.get(packet.destination) {
            self.answer_from_record(arrival, packet, segment, record);
            return Err(Dropped::Stale);
        }
        let admission = match segment
            .handshake
            .as_ref()
            .map(|handshake| (handshake.stage, &handshake.options))
        {
            Some((Stage::Request, _)) if packet.destination != Incarnation::NONE => {
                return Err(Dropped::Invalid);
            }
            Some((Stage::Request, options)) => self.admit_request(arrival, packet.source, options),
            Some((Stage::Confirm, options)) => self.admit_confirmation(arrival, ends, options),
            // The server keeps nothing for a reply, so there is nothing to tell it.
            Some((Stage::Reply, _)) => return Err(Dropped::Stale),
            _ => Admission::Refused(RejectReason::UNKNOWN_CONNECTION),
        };
        match admission {
            Admission::Admitted(id) => self.deliver(arrival, id, packet, segment, None),
            Admission::Handled => Ok(()),
            Admission::Refused(reason) => {
                self.refuse(arrival, packet, reason);
                if reason == RejectReason::UNKNOWN_CONNECTION {
                    Err(Dropped::Stale)
                } else {
                    Ok(())
                }
            }
        }
    }

    fn answer_from_record(
        &mut self,
        arrival: &Arrival,
        packet: &Packet<'_>,
        segment: &Segment<'_>,
        record: Record,
    ) {
        let Some(data) = segment.data.filter(|_| packet.source == record.remote) else { return };
        let end = match carries_stream(&data) {
            true => data.offset + data.payload.len() as u64,
            false => StreamOffset(0),
        };
        if end > record.cumulative {
            return self.refuse(arrival, packet, RejectReason::ABORTED);
        }
        let cumulative = record.cumulative.max(end + u64::from(data.fin));
        self.answers.push_last_ack(
            arrival.route,
            (packet.destination, packet.source),
            cumulative,
            Some(data.number),
        );
    }

    fn refuse(&mut self, arrival: &Arrival, packet: &Packet<'_>, reason: RejectReason) {
        let is_request =
            !matches!(reason, RejectReason::UNKNOWN_CONNECTION | RejectReason::ABORTED);
        self.shared.stats.requests_refused += u64::from(is_request);
        self.shared.totals.requests_refused += u64::from(is_request);
        let is_limit =
            [RejectReason::BACKLOG_FULL, RejectReason::CONNECTION_LIMIT].contains(&reason);
        if is_limit && arrival.now >= self.next_warning_at {
            self.next_warning_at = arrival.now + WARNING_INTERVAL;
            let (connections, buffered_bytes) = (self.table.len(), self.shared.memory.used());
            tracing::warn!(%reason, connections, buffered_bytes, "a limit is turning clients away");
        }
        self.answers.push(
            arrival.route,
            (packet.destination, packet.source),
            Body::Reject(Reject::new(reason)),
        );
    }
}
