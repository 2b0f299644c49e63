//! Follows each of a stream's packets to its fate, and tells the path.

mod ecn;
mod ledger;
mod meter;
mod probe;
mod reorder;

use std::cmp::Ordering;
use std::time::Duration;

use penstock_wire::{Ack, PacketNumber};

use self::ecn::EcnValidator;
use self::ledger::Ledger;
pub(crate) use self::ledger::{Batch, Fate, Outcome};
use self::meter::RateMeter;
pub(crate) use self::probe::{Expiry, backed_off};
use self::probe::{MIN_TIMEOUT, ProbeTimer};
use self::reorder::ReorderAllowance;
use crate::path::{Answer, BASE_MTU, Fates, Losses, Membership, Notifier, Passage, Path};
use crate::signals::{LostRun, RttEstimator, Stamp, Successor, Timing};
use crate::{Instant, Settings, StreamStats};

/// A lost packet is remembered for this long beyond its reorder allowance, in case it turns up.
const LOSS_MEMORY: Duration = Duration::from_millis(100);

#[derive(Clone, Debug)]
pub(crate) struct Recovery {
    /// The path's estimate when this stream last used it, and any samples of its own since.
    pub(crate) rtt: RttEstimator,
    pub(crate) ecn: EcnValidator,
    pub(crate) probe: ProbeTimer,
    ledger: Ledger,
    reorder: ReorderAllowance,
    meter: RateMeter,
    first_number: PacketNumber,
    largest_acknowledged: Option<PacketNumber>,
    /// The highest number that the peer has named, whether or not that packet was still on record.
    largest_reported: Option<PacketNumber>,
    /// The last number that no packet had.
    skipped: Option<PacketNumber>,
    /// The latest packet of data that asked for its acknowledgement at once.
    last_urgent: Option<PacketNumber>,
    /// The number after the last packet that was declared lost.
    after_last_loss: Option<PacketNumber>,
    bytes_in_flight: u64,
    packets_in_flight: u64,
    /// When an overtaken packet's reorder allowance runs out.
    loss_deadline: Option<Instant>,
    packets_lost: u64,
    spurious_losses: u64,
    probe_timeouts: u64,
}

/// A stream's membership, with its path locked.
pub(crate) type OnPath<'a> = (&'a mut Membership, &'a mut Path);

/// What one acknowledgement newly covers.
#[derive(Default)]
struct News {
    bytes: u64,
    newest: Option<(PacketNumber, Instant)>,
    /// The same of the packets that count on the path.
    charged: (u64, u64),
    newest_charged: Option<(PacketNumber, Instant, Stamp)>,
    found_any: bool,
}

impl Recovery {
    pub(crate) fn new(settings: &Settings, rtt: RttEstimator) -> Self {
        let first_number = PacketNumber(settings.first_packet_number.into());
        Self {
            rtt,
            ecn: EcnValidator::new(settings.ecn),
            probe: ProbeTimer::default(),
            ledger: Ledger::new(first_number),
            reorder: ReorderAllowance::default(),
            meter: RateMeter::default(),
            first_number,
            largest_acknowledged: None,
            largest_reported: None,
            skipped: None,
            last_urgent: None,
            after_last_loss: None,
            bytes_in_flight: 0,
            packets_in_flight: 0,
            loss_deadline: None,
            packets_lost: 0,
            spurious_losses: 0,
            probe_timeouts: 0,
        }
    }

    pub(crate) fn next_number(&self) -> PacketNumber {
        self.ledger.next_number()
    }

    pub(crate) fn bytes_in_flight(&self) -> u64 {
        self.bytes_in_flight
    }

    pub(crate) fn packets_in_flight(&self) -> u64 {
        self.packets_in_flight
    }

    /// The last of the next `packets` asks for its acknowledgement at once.
    pub(crate) fn expect_prompt_ack(&mut self, packets: u64) {
        self.last_urgent = Some(self.next_number() + (packets - 1));
    }

    pub(crate) fn expects_prompt_ack(&self) -> bool {
        self.last_urgent > self.largest_acknowledged
    }

    /// Records a batch, with a stamp if it counts on `path`.
    #[inline]
    pub(crate) fn on_sent(
        &mut self,
        now: Instant,
        batch: Batch,
        ack_now: bool,
        (stamp, path): (Option<Stamp>, &Path),
    ) {
        if stamp.is_some() {
            self.rtt.clone_from(path.signals().rtt());
        }
        if !batch.is_mtu_probe {
            self.bytes_in_flight += batch.bytes();
            self.packets_in_flight += u64::from(batch.count);
            self.probe.on_sent(now, ack_now);
        }
        self.ledger.push(batch, now, stamp);
    }

    /// What is in flight stays so, but no longer counts on any path.
    pub(crate) fn leave_path(&mut self) {
        self.ledger.remove_stamps();
    }

    /// Whether every packet that `ack` names was sent.
    pub(crate) fn could_acknowledge(&self, ack: &Ack<'_>) -> bool {
        let largest = ack.largest.expand(self.next_number());
        ack.ranges.is_empty()
            || (largest < self.next_number()
                && ack.ranges.span() <= (largest + 1) - self.first_number)
    }

    pub(crate) fn skip_number(&mut self) {
        self.skipped = Some(self.ledger.skip());
    }

    /// Whether `ack` names the number that was skipped.
    #[inline]
    pub(crate) fn is_false(&self, ack: &Ack<'_>) -> bool {
        self.skipped.is_some_and(|skipped| {
            let runs = ack.ranges.iter(ack.largest.expand(self.next_number()));
            runs.take_while(|run| run.end > skipped).any(|run| run.start <= skipped)
        })
    }

    /// Whether `ack` was written after, or before, every other that has arrived, if that can be told.
    #[inline]
    pub(crate) fn order_of(&self, ack: &Ack<'_>) -> Ordering {
        let largest = (!ack.ranges.is_empty()).then(|| ack.largest.expand(self.next_number()));
        largest.cmp(&self.largest_reported)
    }

    /// Takes an acknowledgement that passed [`could_acknowledge`](Self::could_acknowledge), and
    /// has `waited` in this host.
    pub(crate) fn handle_ack(
        &mut self,
        (now, waited): (Instant, Duration),
        ack: &Ack<'_>,
        ((membership, path), notifier): (OnPath<'_>, &mut Notifier),
        report: &mut impl FnMut(&Outcome),
    ) {
        let largest = ack.largest.expand(self.next_number());
        if !ack.ranges.is_empty() {
            self.largest_reported = self.largest_reported.max(Some(largest));
        }
        let in_flight_before = path.bytes_in_flight();
        let news = self.acknowledge(now, ack, (membership, path), report);
        let Some((newest, sent_at)) = news.newest else { return };
        let is_latest = newest == largest && self.largest_acknowledged < Some(largest);
        self.largest_acknowledged = self.largest_acknowledged.max(Some(largest));
        self.meter.on_delivered(now, news.bytes, sent_at);

        let stamp: Option<Stamp> = news.newest_charged.map(|(.., stamp)| stamp);
        membership.on_answered(now, (sent_at, stamp), path, notifier);
        let mut rtt = None;
        match news.newest_charged {
            Some((number, _, stamp)) if is_latest && number == newest => {
                let timing = Timing { waited, delay: ack.delay(), clock: ack.clock() };
                rtt = Some(membership.on_sample(now, (sent_at, stamp), timing, path));
                self.rtt.clone_from(path.signals().rtt());
            }
            _ if is_latest => _ = self.rtt.update(now, now - sent_at, (ack.delay(), waited)),
            _ => {}
        }

        let was_silent = self.probe.expiries() > 1;
        if self.ledger.is_empty() {
            self.loss_deadline = None;
        } else {
            self.detect_losses(now, in_flight_before, (membership, path), report);
        }
        let is_marked =
            is_latest && self.ecn.on_counts(ack, self.next_number() - self.first_number) > 0;
        self.probe.on_answer(now, self.packets_in_flight > 0);

        let Some((_, sent_at, stamp)) = news.newest_charged else { return };
        let (has_gap, (bytes, packets)) = (self.loss_deadline.is_some(), news.charged);
        let (newest, may_undo) = ((sent_at, stamp), news.found_any || (was_silent && !has_gap));
        let answer =
            Answer { bytes, packets, newest, rtt, has_gap, is_marked, may_undo, in_flight_before };
        membership.on_ack(now, &answer, path);
    }

    fn acknowledge(
        &mut self,
        now: Instant,
        ack: &Ack<'_>,
        (membership, path): OnPath<'_>,
        report: &mut impl FnMut(&Outcome),
    ) -> News {
        let (mut news, largest) = (News::default(), ack.largest.expand(self.next_number()));
        let mut take = |outcome: Outcome| {
            report(&outcome);
            report_size(now, &outcome, (membership, path));
            let (last, sent_at) = (PacketNumber(outcome.numbers.end.0 - 1), outcome.sent_at);
            news.newest = news.newest.max(Some((last, sent_at)));
            if let Some(stamp) = outcome.stamp
                && news.newest_charged.is_none_or(|(newest, ..)| last > newest)
            {
                news.newest_charged = Some((last, sent_at, stamp));
            }
            if outcome.is_mtu_probe {
                return;
            }
            let (Outcome { bytes, stamp, index, .. }, packets) =
                (outcome.clone(), outcome.packets());
            news.bytes += bytes;
            if stamp.is_some() {
                news.charged = (news.charged.0 + bytes, news.charged.1 + packets);
            }
            if outcome.is_ecn_capable {
                self.ecn.on_capable_acknowledged(outcome.numbers.clone());
            }
            if let Some(ahead) = self.largest_acknowledged.filter(|&ahead| ahead > last) {
                self.reorder.on_reordering(ahead - outcome.numbers.start, now - sent_at, &self.rtt);
            }
            if outcome.fate == Fate::Found {
                self.spurious_losses += packets;
                news.found_any |= stamp.is_some();
                membership
                    .on_found(Fates { packets, bytes, stamp, begins_batch: index == 0 }, path);
            } else {
                self.bytes_in_flight -= bytes;
                self.packets_in_flight -= packets;
                membership
                    .on_arrived(Fates { packets, bytes, stamp, begins_batch: index == 0 }, path);
            }
        };
        for numbers in ack.ranges.iter(largest) {
            self.ledger.acknowledge(numbers, &mut take);
        }
        news
    }

    #[inline(never)]
    fn detect_losses(
        &mut self,
        now: Instant,
        in_flight_before: u64,
        (membership, path): OnPath<'_>,
        report: &mut impl FnMut(&Outcome),
    ) {
        let Some(largest) = self.largest_acknowledged else { return };
        let allowance = self.reorder.age(&self.rtt);
        let by_count = PacketNumber((largest.0 + 1).saturating_sub(self.reorder.packets()));
        let (mut bytes, mut packets, mut newest) = (0, 0, None);
        let next = self.next_number();
        let overdue = |sent_at| sent_at + allowance <= now;
        let survivor = self.ledger.declare_losses(largest, by_count, overdue, &mut |outcome| {
            report(&outcome);
            report_size(now, &outcome, (membership, path));
            if outcome.is_mtu_probe {
                return;
            }
            if outcome.is_ecn_capable {
                self.ecn.on_capable_lost(outcome.numbers.clone(), next);
            }
            self.bytes_in_flight -= outcome.bytes;
            self.packets_in_flight -= outcome.packets();
            self.packets_lost += outcome.packets();
            let previous = self.after_last_loss.replace(outcome.numbers.end);
            let run = outcome.stamp.map(|stamp| LostRun {
                packets: outcome.packets(),
                stamp,
                continues: previous == Some(outcome.numbers.start),
                index: outcome.index,
                successor: if self.ecn.has_hidden_marks() {
                    Successor::Unknown
                } else {
                    outcome.successor
                },
            });
            membership.on_missing(now, outcome.packets(), run, path);
            if let Some(stamp) = outcome.stamp {
                bytes += outcome.bytes;
                packets += outcome.packets();
                newest = Some((outcome.sent_at, stamp));
            }
        });
        self.loss_deadline = survivor.map(|sent_at| sent_at + allowance);
        self.ledger.forget(|sent_at| now - sent_at > allowance * 3 + LOSS_MEMORY);

        let Some(newest) = newest else { return };
        if membership.on_loss(now, &Losses { bytes, packets, newest, in_flight_before }, path) {
            self.reorder.on_loss_episode();
        }
    }

    #[inline]
    pub(crate) fn deadline(&self) -> Option<Instant> {
        self.loss_deadline.or_else(|| self.probe.deadline(&self.rtt))
    }

    /// The deadline, unless it already allows for a delayed acknowledgement.
    #[inline]
    pub(crate) fn prompt_deadline(&self) -> Option<Instant> {
        let is_prompt = self.loss_deadline.is_some() || !self.probe.allows_for_delay();
        is_prompt.then(|| self.deadline()).flatten()
    }

    /// Call at the deadline. Declares overdue packets lost, or says that a probe is due.
    pub(crate) fn handle_timeout(
        &mut self,
        now: Instant,
        (membership, path): OnPath<'_>,
        report: &mut impl FnMut(&Outcome),
    ) -> Option<Expiry> {
        if self.loss_deadline.is_some() {
            self.detect_losses(now, path.bytes_in_flight(), (membership, path), report);
            if self.packets_in_flight == 0 {
                self.probe.on_answer(now, false);
            }
            return None;
        }
        self.probe_timeouts += 1;
        let last_sent_at = self.probe.last_sent_at();
        let expiry = self.probe.expire(now);
        // An opening that goes unanswered says nothing of the path.
        if expiry == Expiry::Timeout && self.largest_acknowledged.is_some() {
            membership.on_timeout(now, (MIN_TIMEOUT, last_sent_at), path);
        }
        Some(expiry)
    }

    /// Writes off everything in flight, with no signal of congestion: the path was not at fault.
    pub(crate) fn abandon_flight(
        &mut self,
        now: Instant,
        (membership, path): OnPath<'_>,
        report: &mut impl FnMut(&Outcome),
    ) {
        membership.forget_flight(path);
        self.leave_path();
        let next = self.next_number();
        self.ledger.declare_losses(next, next, |_| true, &mut |outcome| report(&outcome));
        self.ledger.forget(|_| true);
        (self.bytes_in_flight, self.packets_in_flight) = (0, 0);
        self.loss_deadline = None;
        self.probe.on_answer(now, false);
    }

    pub(crate) fn shrink(&mut self, now: Instant) {
        let memory = self.reorder.age(&self.rtt) * 3 + LOSS_MEMORY;
        self.ledger.forget(|sent_at| now - sent_at > memory);
        self.ledger.shrink();
    }

    pub(crate) fn stats(&self, path: &Path) -> StreamStats {
        let own_rate = self.meter.rate().filter(|_| path.streams() > 1);
        StreamStats {
            rtt: self.rtt.smoothed(),
            min_rtt: self.rtt.min(),
            congestion_window: path.congestion_window(),
            bytes_in_flight: self.bytes_in_flight,
            delivery_rate: own_rate.unwrap_or(path.signals().delivery_rate()),
            packets_lost: self.packets_lost,
            spurious_losses: self.spurious_losses,
            probe_timeouts: self.probe_timeouts,
            ecn: self.ecn.is_enabled(),
            ecn_marks: self.ecn.marks(),
            ..StreamStats::default()
        }
    }
}

#[inline]
fn report_size(now: Instant, outcome: &Outcome, (membership, path): OnPath<'_>) {
    // A packet that left on another path may have had any size.
    if outcome.stamp.is_some() || outcome.packet_size <= BASE_MTU {
        let (is_lost, is_probe) = (outcome.fate == Fate::Lost, outcome.is_mtu_probe);
        let (size, sent_at) = (outcome.packet_size, outcome.sent_at);
        membership.on_passage(now, &Passage { size, sent_at, is_lost, is_probe }, path);
    }
}
