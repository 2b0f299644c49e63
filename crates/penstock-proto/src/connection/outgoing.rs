//! Writes a connection's packets into the caller's buffer.

use std::time::Duration;

use penstock_wire::{
    Ack, AckRangesBuf, Body, Data, Packet, Reject, RejectReason, Repair, Segment, StreamOffset,
};

use super::output::Output;
use super::planning::{Run, Shape};
use super::redundancy::Guard;
use super::{Connection, Opening};
use crate::buffer::Block;
use crate::path::Path;
use crate::recovery::Batch;
use crate::shared::Shared;
use crate::unfinished::Unfinished;
use crate::{Ecn, Instant, Transmit};

/// Below this a stream gains too little from larger packets to pay for probing.
const WORTH_PROBING: u64 = 8 * 1024;
/// With less than this in flight, packets are not sent ECN-capable.
const WORTH_MARKING: u64 = 512;

/// More delay than a host's own pauses explain.
const STANDING_QUEUE: Duration = Duration::from_millis(10);

/// What the sender has been asked to do by the rest of the connection.
#[derive(Clone, Debug, Default)]
pub(super) struct Duties {
    /// A numbered packet must leave, with data or without.
    pub(super) ping: bool,
    /// That ping only confirms the opening, which data that is queued for the path will do too.
    pub(super) ping_confirms: bool,
    /// The next ping of the handshake goes twice, since the path loses packets.
    pub(super) ping_twice: bool,
    /// A numbered packet must leave with no data, since a receiver that is out of memory drops that.
    pub(super) bare_ping: bool,
    /// One packet must leave to draw an acknowledgement, as soon as the path allows.
    pub(super) probe: bool,
    /// A ping follows that probe, since the path loses packets.
    pub(super) probe_twice: bool,
    /// A burst has ended, and its repair may leave.
    pub(super) repair: bool,
    /// Bytes sent since an acknowledgement was last asked for.
    pub(super) unasked: u64,
    /// The bytes that are ahead of the next run in its batch.
    pub(super) batch_len: u64,
    /// The path has just refused data that was ready to leave.
    pub(super) has_held_data: bool,
}

impl Duties {
    pub(super) fn new(opening: &Opening) -> Self {
        Self { ping: opening.is_requesting(), ..Self::default() }
    }
}

impl Connection {
    /// Does what a [`poll_transmit`](Self::poll_transmit) that finds nothing would, if that is plain
    /// at a glance. Two looks in three of a small exchange end here, clear of the packet writer's code.
    #[inline]
    pub(crate) fn try_rest(&mut self, now: Instant, shared: &mut Shared) -> bool {
        let is_at_rest = self.is_at_rest();
        if is_at_rest {
            if self.membership.is_active() {
                self.note_nothing_due(&mut self.path().lock(), &mut shared.notifier);
            }
            self.on_nothing_to_send(now, &shared.settings);
        }
        is_at_rest
    }

    #[inline]
    fn is_at_rest(&self) -> bool {
        let Duties { ping, bare_ping, probe, repair, .. } = self.duties;
        !(ping
            || bare_ping
            || probe
            || repair
            || self.acks.is_urgent(self.recovery.rtt.is_short_path())
            || self.send.is_finished())
            && self.closing.is_untouched()
            && !self.opening.is_requesting()
            && self.send.unsent() == 0
            && self.send.due_again().is_none()
    }

    #[inline]
    pub(crate) fn poll_transmit(
        &mut self,
        now: Instant,
        buffer: &mut [u8],
        (max_packets, unfinished): (usize, Option<&mut Unfinished>),
        shared: &mut Shared,
    ) -> Option<Transmit> {
        let resent_before: u64 = self.counters.bytes_resent;
        let mut out = Output::new(buffer, max_packets, unfinished);
        self.abort_if_due(shared);
        if std::mem::take(&mut self.closing.has_closed_port_report) {
            self.weigh_closed_port_report(now, shared);
        }
        if self.closing.outcome.is_none() {
            let was_probe_due: bool = self.duties.probe;
            self.fill(now, &mut out, &mut self.path().lock(), shared);
            if was_probe_due && !self.duties.probe && self.recovery.probe.expiries() > 1 {
                self.recovery.probe.rests_until = shared.paths.probes.book(now);
            }
        } else if std::mem::take(&mut self.closing.reject_due) {
            out.push(&self.packet(Body::Reject(Reject::new(RejectReason::ABORTED))), 0, |_| {});
        }
        // Data is held back beforehand. A probe or an acknowledgement that has no credit counts as lost.
        if out.packets == 0 || !self.spend_credit(out.len) {
            self.on_nothing_to_send(now, &shared.settings);
            self.finish_if_done(shared);
            return None;
        }
        self.counters.packets_sent += out.packets as u64;
        shared.stats.packets_sent += out.packets as u64;
        shared.totals.packets_sent += out.packets as u64;
        shared.totals.bytes_sent += out.len as u64;
        shared.totals.bytes_resent += self.counters.bytes_resent - resent_before;
        let (rtt, silences) = (&self.recovery.rtt, self.recovery.probe.expiries());
        let is_behind_queue = silences > 0 || rtt.latest() > rtt.min() + STANDING_QUEUE;
        Some(Transmit {
            is_behind_queue,
            is_repeat: silences > 1,
            ..out.finish(self.addresses.route)
        })
    }

    fn fill(&mut self, now: Instant, out: &mut Output<'_>, path: &mut Path, shared: &mut Shared) {
        if self.duties.bare_ping && !self.duties.probe && !self.is_done() {
            return self.write_ping(now, out, path, shared);
        }
        self.duties.has_held_data = false;
        let ping_confirms: bool = std::mem::take(&mut self.duties.ping_confirms);
        if self.send.due_again().is_some() || !self.send.due_in_order().is_empty() {
            // Only later packets reveal a probe's loss, so it goes when data is about to follow.
            if let Some(size) = self.mtu_probe_size(now, path, shared) {
                return self.write_padding(now, (size, true), out, path);
            }
            while self.write_run(now, out, path, shared) {}
        } else if self.duties.repair && !self.duties.probe && !self.is_done() {
            self.write_repair(now, out, path, shared);
        } else {
            self.note_nothing_due(path, &mut shared.notifier);
        }
        if out.packets > 0 {
            return;
        }
        if let Some(size) = self.hello_padding() {
            return self.write_padding(now, (size, false), out, path);
        }
        // A probe that the path has held back stays due.
        let wait: Duration = self.recovery.probe.waited();
        let is_probe: bool = self.duties.probe
            && !self.duties.has_held_data
            && self.membership.may_ping(now, wait, path, &mut shared.notifier);
        self.duties.probe &= !is_probe;
        self.duties.ping &= !(ping_confirms && self.membership.is_queued());
        let wants_number = is_probe || self.duties.ping || self.closing.farewell_due;
        if wants_number && (!self.is_done() || self.closing.farewell_due) {
            self.write_ping(now, out, path, shared);
        } else if self.acks.is_urgent(self.recovery.rtt.is_short_path())
            || (self.acks.is_pending() && self.is_done())
        {
            let mut runs = AckRangesBuf::default();
            let ack = Some(self.build_ack(now, &mut runs, shared));
            out.push(&self.segment(now, ack, None), 0, |_| {});
            self.acks.on_sent();
        }
    }

    pub(super) fn packet<'a>(&self, body: Body<'a>) -> Packet<'a> {
        Packet { destination: self.opening.remote, source: self.opening.local, body }
    }

    fn segment<'a>(
        &self,
        now: Instant,
        ack: Option<Ack<'a>>,
        data: Option<Data<'a>>,
    ) -> Packet<'a> {
        self.packet(Body::Segment(Segment { handshake: self.opening.handshake(now), ack, data }))
    }

    pub(super) fn build_ack<'a>(
        &mut self,
        now: Instant,
        runs: &'a mut AckRangesBuf,
        shared: &mut Shared,
    ) -> Ack<'a> {
        if self.sizer.update(now, &self.recovery.rtt, &self.receive, shared) {
            self.timers.tidy_later(now, true);
            self.duties.ping |=
                self.sizer.wants_rtt(self.receive.in_order(), &self.recovery.rtt, shared);
        }
        let window = self.receive.advertise(self.sizer.size());
        let has_clock: bool = self.acks.are_on_request && !self.recovery.rtt.is_short_path();
        let origin: Option<u16> = has_clock.then_some(self.membership.clock_origin());
        self.acks.build((now, origin), self.receive.cumulative(), window, runs)
    }

    /// Returns whether the batch may have room for another run.
    fn write_run(
        &mut self,
        now: Instant,
        out: &mut Output<'_>,
        path: &mut Path,
        shared: &mut Shared,
    ) -> bool {
        let mut runs = AckRangesBuf::default();
        let carries_ack = out.packets == 0
            && self.opening.is_established()
            && (self.acks.is_pending() || self.duties.probe || self.closing.released);
        let ack = carries_ack.then(|| self.build_ack(now, &mut runs, shared));
        let mut packet = self.segment(now, ack, Some(Data::default()));

        let silences = if self.duties.probe { self.recovery.probe.expiries() } else { 0 };
        let mtu = path.mtu(silences);
        let overhead = packet.encoded_len();
        let loss: Option<f64> = self.loss_to_cover(now, path);
        // A repair symbol is as long as the longest payload that it covers, and must fit the path too.
        let headers: usize =
            if loss.is_some() { overhead.max(Repair::MAX_OVERHEAD) } else { overhead };
        let stride = (mtu - headers).min(shared.settings.max_payload);
        let room = out.room_for(overhead + stride);
        if room == 0 {
            return false;
        }
        let is_audit: bool = out.packets == 0
            && self.recovery.ecn.is_audit_due()
            && self.recovery.bytes_in_flight() >= WORTH_MARKING;
        let shape = Shape {
            stride: stride as u64,
            overhead: overhead as u64,
            max_packets: if carries_ack || is_audit { 1 } else { room as u64 },
            batch: (room * stride) as u64,
        };
        self.duties.batch_len = out.len as u64;
        let Some(mut run) = self.plan_run(now, shape, path, shared) else { return false };
        let guard: Guard = self.choose_guard(now, (&mut run, shape), loss, path, &shared.settings);
        let is_covered: bool = matches!(guard, Guard::Repair { .. });
        if is_covered && let Body::Segment(segment) = packet.body {
            packet.body = Body::Covered(segment);
        }

        // A lone small message builds no queue, and marking it costs the OS a route lookup.
        let is_flowing = self.recovery.bytes_in_flight()
            + (run.positions.end - run.positions.start)
            >= WORTH_MARKING;
        if out.packets == 0
            && is_flowing
            && self.opening.is_over()
            && self.recovery.ecn.is_enabled()
            && !self.duties.probe
        {
            out.ecn = Ecn::Capable0;
            if is_audit {
                out.ecn = Ecn::Marked;
                self.recovery.ecn.on_audit_sent(self.recovery.next_number(), shared.random());
            }
        }
        self.write_packets(&mut packet, &run, shape, out);
        if carries_ack {
            self.acks.on_sent();
        }
        let was_probe = std::mem::take(&mut self.duties.probe);
        self.duties.ping = was_probe && std::mem::take(&mut self.duties.probe_twice);
        let bytes = self.record_run(now, &run, (shape, out.ecn), path);
        if guard != Guard::None || (self.cover.is_some() && !run.is_resent) {
            self.guard_run(now, (&run, shape), guard, path);
        }
        self.membership.spend(bytes, &self.backlog(), path, &mut shared.notifier);
        let (full, in_flight) =
            (run.packets - u64::from(run.ends_short), self.recovery.packets_in_flight());
        if self.membership.should_skip((full, in_flight), path, || shared.random()) {
            self.recovery.skip_number();
        }
        !run.ends_short && !was_probe && !is_audit
    }

    fn write_packets(
        &self,
        packet: &mut Packet<'_>,
        run: &Run,
        shape: Shape,
        out: &mut Output<'_>,
    ) {
        let bytes_end = run.positions.end.min(self.send.end());
        let bytes = bytes_end - run.positions.start;
        let mut cursor = match out.unfinished.as_mut().filter(|_| bytes >= Block::WORTHWHILE as u64)
        {
            Some(unfinished) => {
                self.send.lend(run.positions.start, bytes, &mut unfinished.payloads);
                None
            }
            None => Some(self.send.cursor(run.positions.start)),
        };
        let mut index = 0;
        while index < run.packets {
            let offset = run.positions.start + index * shape.stride;
            let is_last = index + 1 == run.packets;
            let fin = is_last && run.positions.end > bytes_end;
            if let Body::Segment(segment) | Body::Covered(segment) = &mut packet.body
                && let Some(data) = &mut segment.data
            {
                data.number = (self.recovery.next_number() + index).shorten();
                data.offset = offset;
                data.fin = fin;
                data.gone = fin && self.closing.released;
                data.ack_now = (is_last && run.ack_now) || run.ack_each;
            }
            let len = (bytes_end - offset).min(shape.stride) as usize;
            match &mut cursor {
                Some(cursor) => out.push(packet, len, |payload| cursor.copy_to(payload)),
                None => {
                    index += out.push_with_gap(packet, len, run.packets.saturating_sub(index + 2))
                }
            }
            index += 1;
        }
    }

    /// Returns the bytes that it took.
    fn record_run(
        &mut self,
        now: Instant,
        run: &Run,
        (shape, ecn): (Shape, Ecn),
        path: &mut Path,
    ) -> u64 {
        let positions = run.positions.clone();
        self.counters.bytes_resent +=
            positions.end.min(self.send.highest()).min(self.send.end()) - positions.start;
        if run.ends_short && positions.end > self.send.next() {
            self.nagle.on_short_packet(positions.end, run.ack_now);
        }
        if run.packets > 2 || self.recovery.packets_in_flight() > 2 {
            self.timers.tidy_later(now, false);
        }
        if positions.start == self.send.base() && !self.opening.is_requesting() {
            self.progress.on_try(now);
        }
        self.send.on_sent(positions.clone());
        let batch = Batch {
            count: run.packets as u32,
            positions,
            stride: shape.stride as u32,
            overhead: shape.overhead as u32,
            is_mtu_probe: false,
            is_ecn_capable: ecn != Ecn::NotCapable,
        };
        if run.ack_now {
            self.recovery.expect_prompt_ack(run.packets);
        }
        let bytes: u64 = batch.bytes();
        self.duties.unasked = if run.ack_now {
            0
        } else {
            self.duties.unasked.min(self.recovery.bytes_in_flight()) + bytes
        };
        // On a clean short path a late acknowledgement means a busy host far more often than a loss.
        let is_patient = self.recovery.rtt.is_short_path() && !path.signals().has_lost_lately(now);
        self.record_batch(now, batch, run.ack_now && !is_patient, path);
        bytes
    }

    #[inline]
    pub(super) fn record_batch(
        &mut self,
        now: Instant,
        batch: Batch,
        is_prompt: bool,
        path: &mut Path,
    ) {
        let stamp = self.membership.on_sent(now, batch.as_sent(), path);
        self.recovery.on_sent(now, batch, is_prompt, (Some(stamp), path));
    }

    fn write_ping(
        &mut self,
        now: Instant,
        out: &mut Output<'_>,
        path: &mut Path,
        shared: &mut Shared,
    ) {
        let mut runs = AckRangesBuf::default();
        let ack = self.opening.is_established().then(|| self.build_ack(now, &mut runs, shared));
        let farewell = std::mem::take(&mut self.closing.farewell_due);
        // The first confirmation can wait for the server's first words to carry its acknowledgement.
        let ack_now = self.opening.is_established()
            || self.recovery.probe.expiries() > 0
            || self.send.highest().0 > 0;
        let offset = if farewell { self.send.end() } else { StreamOffset(0) };
        let number = self.recovery.next_number().shorten();
        let data =
            Data { fin: farewell, gone: farewell, ack_now, ..Data::new(number, offset, &[]) };
        out.push(&self.segment(now, ack, Some(data)), 0, |_| {});
        let batch = Batch::without_data(1, out.len);
        let stamp = self.membership.on_ping(now, batch.as_sent(), path);
        // A server answers a request at once, whatever it asks.
        let is_prompt: bool = ack_now || self.opening.is_requesting();
        self.recovery.on_sent(now, batch, is_prompt, (stamp, path));
        let again = std::mem::take(&mut self.duties.ping_twice) && !self.opening.is_established();
        (self.duties.ping, self.duties.bare_ping) = (again, false);
        if ack.is_some() {
            self.acks.on_sent();
        }
    }

    fn mtu_probe_size(&mut self, now: Instant, path: &mut Path, shared: &Shared) -> Option<usize> {
        if self.recovery.probe.expiries() > 0 || !self.opening.is_over() {
            return None;
        }
        let is_bulk =
            self.send.end().0 >= WORTH_PROBING && self.send.buffered() > path.mtu(0) as u64;
        let peer_window: u64 = self.send.edge() - self.send.base();
        self.membership.begin_mtu_probe(now, (is_bulk, peer_window), path, &shared.settings)
    }

    fn write_padding(
        &mut self,
        now: Instant,
        (size, is_mtu_probe): (usize, bool),
        out: &mut Output<'_>,
        path: &mut Path,
    ) {
        let number = self.recovery.next_number();
        let data = Data {
            padding: true,
            ack_now: is_mtu_probe,
            ..Data::new(number.shorten(), StreamOffset(0), &[])
        };
        let packet = self.segment(now, None, Some(data));
        out.push(&packet, size.saturating_sub(packet.encoded_len()), |padding| padding.fill(0));
        let batch = Batch { is_mtu_probe, ..Batch::without_data(1, out.len) };
        self.record_batch(now, batch, true, path);
    }
}
