//! The one reading of the network: delay, queue, rate, and how much of the loss is chance.
//!
//! The controller and the redundancy both act on it, and keep no estimate of their own. What a peer
//! reports is bounded on its way in.

mod delivery;
mod loss;
mod queue;
mod round;
mod rtt;
mod way_back;

use std::time::Duration;

use self::delivery::DeliveryMeter;
pub(crate) use self::delivery::{Sequence, Stamp};
use self::loss::Loss;
pub(crate) use self::loss::{LostRun, MEMORY as LOSS_MEMORY, Successor};
pub(crate) use self::queue::Queue;
pub(crate) use self::round::{Rate, Round, Sample};
pub(crate) use self::rtt::{INITIAL_RTT, RttEstimator};
use self::way_back::WayBack;
use crate::Instant;
use crate::time::{HOST_DELAY, MAX_ACK_DELAY, nanos};

/// Nothing is sent twice for this long after a queue was seen.
const QUEUE_MEMORY: Duration = Duration::from_secs(3);
/// On a slow link the queue is long with this few of the flow's own bytes in it.
const FEW_PACKETS: f64 = 5000.0;

#[derive(Clone, Debug)]
pub(crate) struct Signals {
    rtt: RttEstimator,
    way_back: WayBack,
    delivery: DeliveryMeter,
    queue: Queue,
    loss: Loss,
    round: Round,
    last_round: Round,
    queued_at: Option<Instant>,
    /// Batches below this were in flight during a timeout.
    outage_ended_with: Sequence,
    latest_flight: u64,
    rate: Option<Rate>,
    capacity: Option<u64>,
}

/// The times of an acknowledgement whose newest packet is the latest so far.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Timing {
    /// How long it lay in this host.
    pub(crate) waited: Duration,
    /// How long the peer says that it held it, and the peer's clock.
    pub(crate) delay: Duration,
    pub(crate) clock: Option<u16>,
}

impl Signals {
    pub(crate) fn new(rtt: RttEstimator) -> Self {
        let base: Duration = rtt.min();
        Self {
            rtt,
            way_back: WayBack::default(),
            delivery: DeliveryMeter::default(),
            queue: Queue::new(base),
            loss: Loss::default(),
            round: Round::default(),
            last_round: Round::default(),
            queued_at: None,
            outage_ended_with: Sequence::default(),
            latest_flight: 0,
            rate: None,
            capacity: None,
        }
    }

    #[inline]
    pub(crate) fn rtt(&self) -> &RttEstimator {
        &self.rtt
    }

    pub(crate) fn queue(&self) -> &Queue {
        &self.queue
    }

    /// The round trip that has just ended.
    pub(crate) fn last_round(&self) -> &Round {
        &self.last_round
    }

    /// What was in flight when the latest sample's packet left.
    pub(crate) fn latest_flight(&self) -> u64 {
        self.latest_flight
    }

    /// The rate at which a flight last passed.
    pub(crate) fn rate(&self) -> Option<Rate> {
        self.rate
    }

    /// The rate that the last round trip showed, if it showed one.
    pub(crate) fn capacity(&self) -> Option<u64> {
        self.capacity
    }

    pub(crate) fn delivery_rate(&self) -> u64 {
        self.delivery.latest_rate()
    }

    pub(crate) fn next_sequence(&self) -> Sequence {
        self.delivery.next_sequence()
    }

    /// What acknowledgements spend queued on the way back.
    pub(crate) fn return_queue(&self) -> Duration {
        self.way_back.smoothed()
    }

    /// Whether packets have lately been lost either way, for whatever reason.
    #[inline]
    pub(crate) fn has_lost_lately(&self, now: Instant) -> bool {
        self.loss.is_recent(now)
    }

    /// Whether the path loses packets by chance, and shows no sign of congestion.
    #[inline]
    pub(crate) fn loses_by_chance(&self, now: Instant) -> bool {
        self.loss.is_by_chance(now) && !self.queue.is_long()
    }

    /// Whether the path also has room for small packets to go twice.
    #[inline]
    pub(crate) fn allows_doubling(&self, now: Instant) -> bool {
        self.loses_by_chance(now) && self.queued_at.is_none_or(|at| now - at > QUEUE_MEMORY)
    }

    fn note_queue(&mut self, now: Instant) {
        let (min, rtt) = (self.rtt.min(), self.rtt.smoothed().min(self.rtt.latest()));
        if rtt > min + min / 8 + HOST_DELAY / 2 {
            self.queued_at = Some(now);
        }
    }

    pub(crate) fn is_chance_proved(&self) -> bool {
        self.loss.is_proved()
    }

    /// The share of packets that it then loses, once there have been enough to tell.
    #[inline]
    pub(crate) fn random_loss(&self, now: Instant) -> Option<f64> {
        self.loses_by_chance(now).then(|| self.loss.measured()).flatten()
    }

    /// A batch leaves, with `in_flight` already out. Its first and last packets have these `sizes`.
    #[inline]
    pub(crate) fn on_sent(
        &mut self,
        now: Instant,
        (bytes, sizes): (u64, (u32, u32)),
        in_flight: u64,
    ) -> Stamp {
        let stamp: Stamp = self.delivery.stamp(now, (bytes, sizes), in_flight);
        self.loss.on_sent(stamp, bytes.div_ceil(sizes.0.into()));
        stamp
    }

    pub(crate) fn on_path_limited(&mut self) {
        self.delivery.on_path_limited();
    }

    pub(crate) fn on_app_limited(&mut self, in_flight: u64) {
        self.delivery.on_app_limited(in_flight);
    }

    /// The sender starts again after a pause, so what passed before says nothing of what will.
    pub(crate) fn on_resumed(&mut self) {
        (self.round, self.last_round) = Default::default();
        if let Some(rate) = &mut self.rate {
            rate.is_limit = false;
        }
    }

    pub(crate) fn on_handshake(&mut self, now: Instant, rtt: Duration) {
        if self.rtt.sampled_at().is_none() {
            self.queue = Queue::new(rtt);
        }
        self.rtt.update(now, rtt, (Duration::ZERO, Duration::ZERO));
        self.queue.set_base(self.queue.base().min(rtt));
        self.note_queue(now);
    }

    /// Returns the sample less the hosts' delays.
    #[inline]
    pub(crate) fn on_sample(
        &mut self,
        now: Instant,
        (sent_at, stamp): (Instant, Stamp),
        Timing { waited, delay, clock }: Timing,
    ) -> Duration {
        let is_first: bool = self.rtt.sampled_at().is_none();
        let adjusted: Duration = self.rtt.update(now, now - sent_at, (delay, waited));
        if is_first {
            self.queue = Queue::new(adjusted);
        }
        // A peer could hide a queue in its delay. A busy sender asks for prompt answers, so needs none.
        let excused: Duration =
            if stamp.app_limited { delay.min(MAX_ACK_DELAY) } else { Duration::ZERO };
        let rtt: Duration = (now - sent_at).saturating_sub(waited + excused).max(self.rtt.min());
        let arrived_at = Instant::from_nanos(now.as_nanos().saturating_sub(nanos(waited)));
        self.way_back.on_sample(arrived_at, rtt, clock);
        let forward: Duration = rtt - self.way_back.latest();
        self.latest_flight = stamp.flight.into();
        self.queue.on_sample(forward);
        self.note_queue(now);
        let sample = Sample { rtt, forward, flight: stamp.flight.into(), sent_at };
        self.round.on_sample(sample, adjusted.saturating_sub(self.way_back.latest()));
        adjusted
    }

    /// `packets` of one batch have arrived, perhaps with its first.
    #[inline]
    pub(crate) fn on_arrived(&mut self, packets: u64, first_of: Option<Stamp>) {
        self.loss.on_arrived(packets, first_of, self.delivery.next_sequence());
    }

    /// A silence that was long enough to be a timeout has ended with this batch's acknowledgement.
    pub(crate) fn on_outage_ended(&mut self, first_answered: Sequence) {
        self.outage_ended_with = first_answered;
        self.on_resumed();
    }

    /// Such a packet's loss tells no more than the timeout did.
    pub(crate) fn was_in_outage(&self, stamp: Stamp) -> bool {
        stamp.sequence < self.outage_ended_with
    }

    pub(crate) fn on_lost(&mut self, now: Instant, run: &LostRun) {
        if self.was_in_outage(run.stamp) {
            return;
        }
        self.loss.on_lost(now, run, (self.delivery.next_sequence(), self.queue.is_empty()));
        self.round.lost += run.packets;
    }

    /// Packets that were declared lost were only late.
    pub(crate) fn on_found(&mut self, packets: u64) {
        self.loss.on_found(packets);
        self.round.lost = self.round.lost.saturating_sub(packets);
    }

    /// A packet was lost that is in no count: the peer's, or a request.
    pub(crate) fn on_sign_of_loss(&mut self, now: Instant, is_own: bool) {
        self.loss.on_sign(now, is_own && self.queue.is_empty());
    }

    /// Whether the losses that have just been reported mean congestion.
    pub(crate) fn judge_losses(&mut self, now: Instant) -> bool {
        let backlog: f64 = self.queue.standing().as_secs_f64() * self.delivery.latest_rate() as f64;
        let is_queue_to_blame: bool =
            self.queue.is_long() && !(self.loss.is_proved() && backlog <= FEW_PACKETS);
        let is_congestion: bool = self.loss.is_unexplained()
            || is_queue_to_blame
            || self.round.is_flood_after(&self.last_round);
        if is_congestion {
            self.on_congestion(now);
        }
        is_congestion
    }

    pub(crate) fn on_congestion(&mut self, now: Instant) {
        self.loss.on_congestion(now);
        self.round.was_congested = true;
    }

    /// Takes an acknowledgement of `bytes` in `packets`, of which the newest left at `sent_at`.
    /// Returns a sample of the delivery rate, and whether a round trip ended.
    #[inline]
    pub(crate) fn on_delivered(
        &mut self,
        now: Instant,
        (bytes, packets): (u64, u64),
        (sent_at, stamp): (Instant, Stamp),
    ) -> (Option<u64>, bool) {
        let (rate, round_ended) = self.delivery.on_ack(now, bytes, sent_at, stamp, self.rtt.min());
        if round_ended {
            self.end_round(now);
        }
        self.round.on_delivered((now, sent_at), (bytes, packets), !stamp.app_limited);
        // One acknowledgement may answer a whole short flight, which then shows no rate but a lower bound.
        if let Some(least) = stamp
            .resumed_at()
            .and_then(|at| self.round.least_rate((now - at).saturating_sub(self.rtt.min())))
            && self.rate.is_none_or(|old| !old.is_limit && least > old.aged(now))
        {
            self.rate = Some(Rate { bytes_per_second: least, is_limit: false, measured_at: now });
        }
        (rate, round_ended)
    }

    /// Takes the rate of a flight that may be the last before a pause.
    pub(crate) fn on_flight_ended(&mut self, now: Instant) {
        self.capacity = None;
        let Some(mut rate) = self.round.rate() else { return };
        rate.is_limit |=
            self.round.is_full() && (self.round.was_congested || !self.queue.is_empty());
        // The last round of a transfer holds only stragglers.
        if let Some(before) = self.last_round.rate().filter(|_| self.delivery.is_app_limited()) {
            rate.bytes_per_second = rate.bytes_per_second.max(before.bytes_per_second);
        }
        self.capacity = Some(rate.bytes_per_second);
        // A limit is not disproved by noise.
        let beaten_above =
            |old: Rate| old.aged(now) + if old.is_limit { old.aged(now) / 8 } else { 0 };
        if rate.is_limit || self.rate.is_none_or(|old| rate.bytes_per_second > beaten_above(old)) {
            self.rate = Some(rate);
        }
    }

    fn end_round(&mut self, now: Instant) {
        self.on_flight_ended(now);
        let next: Round = self.round.next();
        self.last_round = std::mem::replace(&mut self.round, next);
        self.queue.on_round(&self.last_round);
    }

    /// The round trip with no queue has proved to be this.
    pub(crate) fn set_base(&mut self, base: Duration) {
        self.queue.set_base(base);
    }
}

#[cfg(test)]
mod tests;
