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
use crate::path::{BASE_MTU, Delivered, Divergence, Passage, Path, RttEstimator, Stamp};
use crate::time::nanos;
use crate::{Instant, Settings, StreamStats};

/// A lost packet is remembered for this long beyond its reorder allowance, in case it turns up.
const LOSS_MEMORY: Duration = Duration::from_millis(100);

#[derive(Clone, Debug)]
pub(crate) struct Recovery {
    /// The path's estimate when this stream last used it, and any samples of its own since.
    pub(crate) rtt: RttEstimator,
    pub(crate) ecn: EcnValidator,
    pub(crate) probe: ProbeTimer,
    pub(crate) divergence: Divergence,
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
    /// The part of `bytes_in_flight` that counts on the path.
    charged: u64,
    /// The part of that which the path has set aside, because the peer has gone quiet.
    set_aside: u64,
    packets_lost: u64,
    spurious_losses: u64,
    probe_timeouts: u64,
}

/// What one acknowledgement newly covers.
#[derive(Default)]
struct News {
    bytes: u64,
    newest: Option<(PacketNumber, Instant)>,
    /// The same of the packets that count on the path.
    charged: u64,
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
            divergence: Divergence::default(),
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
            charged: 0,
            set_aside: 0,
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

    pub(crate) fn charged(&self) -> u64 {
        self.charged
    }

    /// Whether the stream must wait for an answer before it takes more of a shared path.
    pub(crate) fn is_set_aside(&self) -> bool {
        self.set_aside > 0
    }

    /// Records a batch, which counts on `path` if one is given.
    #[inline]
    pub(crate) fn on_sent(
        &mut self,
        now: Instant,
        batch: Batch,
        ack_now: bool,
        path: Option<&mut Path>,
    ) {
        let bytes = if batch.is_mtu_probe { 0 } else { batch.bytes() };
        let stamp = path.map(|path| {
            self.charged += bytes;
            self.rtt.clone_from(&path.rtt);
            let stamp = path.flight.on_sent(now, bytes);
            if self.is_set_aside() {
                self.set_aside(path);
            }
            stamp
        });
        if !batch.is_mtu_probe {
            self.bytes_in_flight += bytes;
            self.packets_in_flight += u64::from(batch.count);
            self.probe.on_sent(now, ack_now);
        }
        self.ledger.push(batch, now, stamp);
    }

    pub(crate) fn set_aside(&mut self, path: &mut Path) {
        path.flight.set_aside(self.charged - std::mem::replace(&mut self.set_aside, self.charged));
    }

    fn restore(&mut self, path: &mut Path) {
        path.flight.restore(std::mem::take(&mut self.set_aside));
    }

    /// What is in flight stays so, but no longer counts on `path`.
    pub(crate) fn leave(&mut self, path: &mut Path) {
        self.restore(path);
        path.flight.remove(std::mem::take(&mut self.charged));
        self.ledger.remove_stamps();
        self.divergence = Divergence::default();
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
        path: &mut Path,
        report: &mut impl FnMut(&Outcome),
    ) {
        let largest = ack.largest.expand(self.next_number());
        if !ack.ranges.is_empty() {
            self.largest_reported = self.largest_reported.max(Some(largest));
        }
        let was_set_aside = self.is_set_aside();
        self.restore(path);
        let in_flight_before = path.flight.bytes();
        path.losses.random.on_answer(in_flight_before);
        let news = self.acknowledge(now, ack, path, report);
        let Some((newest, sent_at)) = news.newest else {
            return if was_set_aside {
                self.set_aside(path)
            };
        };
        let is_latest = newest == largest && self.largest_acknowledged < Some(largest);
        self.largest_acknowledged = self.largest_acknowledged.max(Some(largest));
        self.meter.on_delivered(now, news.bytes, sent_at);

        let delay = ack.delay() + waited;
        let mut rtt = None;
        if let Some((newest_charged, _, stamp)) = news.newest_charged {
            path.flight.on_answer(now, stamp.sequence);
            if is_latest && newest_charged == newest {
                rtt = Some(path.rtt.update(now, now - sent_at, delay));
                let arrived_at = Instant::from_nanos(now.as_nanos().saturating_sub(nanos(waited)));
                path.way_back.on_sample(arrived_at, path.rtt.latest(), ack.clock());
                self.rtt.clone_from(&path.rtt);
                self.divergence.on_sample(now, sent_at + delay, path);
            }
        }
        if is_latest && rtt.is_none() {
            self.rtt.update(now, now - sent_at, delay);
        }

        let was_silent = self.probe.expiries() > 1;
        if self.ledger.is_empty() {
            self.loss_deadline = None;
        } else {
            self.detect_losses(now, in_flight_before, path, report);
        }
        let is_marked =
            is_latest && self.ecn.on_counts(ack, self.next_number() - self.first_number) > 0;
        self.probe.on_answer(now, self.packets_in_flight > 0);

        let Some((_, sent_at, stamp)) = news.newest_charged else { return };
        if is_marked {
            path.flight.on_marked(now, (stamp.sequence, sent_at), in_flight_before);
        }
        let has_gap = self.loss_deadline.is_some();
        let may_undo = news.found_any || (was_silent && !has_gap);
        let delivered = Delivered { bytes: news.charged, sent_at, stamp, rtt, has_gap, may_undo };
        path.flight.on_delivered(now, &delivered, (&path.rtt, &path.way_back));
    }

    fn acknowledge(
        &mut self,
        now: Instant,
        ack: &Ack<'_>,
        path: &mut Path,
        report: &mut impl FnMut(&Outcome),
    ) -> News {
        let (mut news, largest) = (News::default(), ack.largest.expand(self.next_number()));
        let mut take = |outcome: Outcome| {
            report(&outcome);
            tell_path(now, &outcome, path, &mut self.divergence);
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
            news.bytes += outcome.bytes;
            if outcome.is_ecn_capable {
                self.ecn.on_capable_acknowledged(outcome.packets());
            }
            if let Some(ahead) = self.largest_acknowledged.filter(|&ahead| ahead > last) {
                self.reorder.on_reordering(ahead - outcome.numbers.start, now - sent_at, &self.rtt);
            }
            let is_found = outcome.fate == Fate::Found;
            if is_found {
                self.spurious_losses += outcome.packets();
                path.losses.random.on_found(outcome.packets());
            } else {
                path.losses.random.on_delivered(outcome.packets(), &self.rtt);
                self.bytes_in_flight -= outcome.bytes;
                self.packets_in_flight -= outcome.packets();
            }
            let Some(stamp) = outcome.stamp else { return };
            news.charged += outcome.bytes;
            if is_found {
                news.found_any = true;
                path.flight.on_found(stamp.sequence, outcome.packets(), outcome.bytes);
            } else {
                self.charged -= outcome.bytes;
                path.flight.remove(outcome.bytes);
                path.pacer.on_acknowledged(outcome.bytes);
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
        path: &mut Path,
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
            tell_path(now, &outcome, path, &mut self.divergence);
            if outcome.is_mtu_probe {
                return;
            }
            if outcome.is_ecn_capable {
                self.ecn.on_capable_lost(outcome.numbers.start, next);
            }
            self.bytes_in_flight -= outcome.bytes;
            self.packets_in_flight -= outcome.packets();
            self.packets_lost += outcome.packets();
            let previous = self.after_last_loss.replace(outcome.numbers.end);
            let gap: u64 = previous.map_or(u64::MAX, |after| outcome.numbers.start - after);
            path.losses.random.on_lost(outcome.packets(), gap, &self.rtt);
            if let Some(stamp) = outcome.stamp {
                bytes += outcome.bytes;
                packets += outcome.packets();
                newest = Some((stamp.sequence, outcome.sent_at));
            }
        });
        self.loss_deadline = survivor.map(|sent_at| sent_at + allowance);
        self.ledger.forget(|sent_at| now - sent_at > allowance * 3 + LOSS_MEMORY);

        let Some(newest) = newest else { return };
        self.charged -= bytes;
        if path.flight.on_lost(now, newest, (packets, bytes), in_flight_before) {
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
        path: &mut Path,
        report: &mut impl FnMut(&Outcome),
    ) -> Option<Expiry> {
        if self.loss_deadline.is_some() {
            self.detect_losses(now, path.flight.bytes(), path, report);
            if self.packets_in_flight == 0 {
                self.probe.on_answer(now, false);
            }
            return None;
        }
        self.probe_timeouts += 1;
        let last_sent_at = self.probe.last_sent_at();
        let expiry = self.probe.expire(now);
        if expiry == Expiry::TailProbe && self.charged > 0 {
            path.flight.on_overdue(now, path.rtt.smoothed());
        }
        // An opening that goes unanswered says nothing of the path.
        if expiry == Expiry::Timeout
            && self.largest_acknowledged.is_some()
            && self.charged > 0
            && path.flight.on_silence(now, MIN_TIMEOUT, last_sent_at)
        {
            path.mtu.on_timeout();
        }
        Some(expiry)
    }

    /// Writes off everything in flight, with no signal of congestion: the path was not at fault.
    pub(crate) fn abandon_flight(
        &mut self,
        now: Instant,
        path: &mut Path,
        report: &mut impl FnMut(&Outcome),
    ) {
        self.leave(path);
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
        let own_rate = self.meter.rate().filter(|_| path.members.len() > 1);
        StreamStats {
            rtt: self.rtt.smoothed(),
            min_rtt: self.rtt.min(),
            congestion_window: path.flight.window(),
            bytes_in_flight: self.bytes_in_flight,
            delivery_rate: own_rate.unwrap_or(path.flight.delivery_rate()),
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
fn tell_path(now: Instant, outcome: &Outcome, path: &mut Path, divergence: &mut Divergence) {
    let (is_lost, is_probe) = (outcome.fate == Fate::Lost, outcome.is_mtu_probe);
    // A packet that left on another path may have had any size.
    if outcome.stamp.is_some() || outcome.packet_size <= BASE_MTU {
        let (size, sent_at) = (outcome.packet_size, outcome.sent_at);
        path.mtu.on_passage(now, &Passage { size, sent_at, is_lost, is_probe });
    }
    if !is_probe && outcome.fate != Fate::Found {
        divergence.on_fate(outcome.packets(), is_lost, path);
        path.losses.on_fate(now, outcome.packets(), is_lost);
    }
}
