use std::time::Duration;

use super::Trace;
use super::policer::Policy;

const ETHERNET_MTU: usize = 1500;
const MIN_DEFAULT_QUEUE: usize = 16 * ETHERNET_MTU;
const MIN_RELATIVE_QUEUE: usize = 4 * ETHERNET_MTU;

/// The properties of a network path. Each applies to each direction by itself.
///
/// The methods accept any value; [`Link::validate`] names one that makes no sense.
///
/// ```
/// use penstock_sim::Link;
/// use std::time::Duration;
///
/// let link = Link::new().rate(10_000_000).rtt(Duration::from_millis(60)).loss(0.02);
/// assert_eq!(link.queue_capacity(), 75_000);
/// assert!(link.loss(2.0).validate().is_err());
/// ```
#[derive(Debug, Clone, Copy, PartialEq)]
#[must_use]
pub struct Link {
    pub(super) rate: u64,
    pub(super) trace: Option<Trace>,
    pub(super) policer: Option<Policy>,
    pub(super) aggregation: Duration,
    pub(super) discipline: Discipline,
    pub(super) delay: Duration,
    pub(super) jitter: Duration,
    pub(super) queue: QueueSize,
    pub(super) ecn_threshold: Option<usize>,
    pub(super) loss: f64,
    pub(super) burst_loss: f64,
    pub(super) mean_burst: f64,
    pub(super) duplicate: f64,
    pub(super) reorder: f64,
    pub(super) reorder_delay: Duration,
    pub(super) corrupt: f64,
    pub(super) mtu: usize,
    pub(super) partitioned: bool,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum QueueSize {
    Default,
    Bytes(usize),
    BandwidthDelayProducts(f64),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Discipline {
    DropTail,
    Codel,
    FqCodel,
}

impl Default for Link {
    fn default() -> Self {
        Self::new()
    }
}

impl Link {
    /// A faultless path: 1 Gbit/s, a round trip of 1 ms, an MTU of 1500.
    ///
    /// Unless it is set, the queue holds one bandwidth-delay product, and at least 24,000 bytes.
    pub const fn new() -> Self {
        Self {
            rate: 1_000_000_000,
            trace: None,
            policer: None,
            aggregation: Duration::ZERO,
            discipline: Discipline::DropTail,
            delay: Duration::from_micros(500),
            jitter: Duration::ZERO,
            queue: QueueSize::Default,
            ecn_threshold: None,
            loss: 0.0,
            burst_loss: 0.0,
            mean_burst: 1.0,
            duplicate: 0.0,
            reorder: 0.0,
            reorder_delay: Duration::ZERO,
            corrupt: 0.0,
            mtu: ETHERNET_MTU,
            partitioned: false,
        }
    }

    /// The bottleneck's rate in bits a second, counting IP and UDP headers.
    pub fn rate(self, bits_per_second: u64) -> Self {
        Self { rate: bits_per_second, trace: None, ..self }
    }

    /// A recorded rate in place of a fixed one. Its mean stands for the rate wherever one is needed,
    /// as in the size of the queue. The trace's time is that of the run.
    pub fn trace(self, trace: Trace) -> Self {
        Self { rate: trace.bits_per_second(), trace: Some(trace), ..self }
    }

    /// Drops what exceeds a token bucket, ahead of the queue. The bucket starts full.
    pub fn policer(self, bits_per_second: u64, bucket_bytes: usize) -> Self {
        Self { policer: Some(Policy { rate: bits_per_second, bucket: bucket_bytes }), ..self }
    }

    /// Gathers what has left the queue, and delivers it in one burst each `interval`, as Wi-Fi does.
    pub fn aggregation(self, interval: Duration) -> Self {
        Self { aggregation: interval, ..self }
    }

    /// Manages the queue with CoDel (RFC 8289), at a target of 5 ms and an interval of 100 ms. An
    /// ECN-capable packet is marked instead of dropped. The queue's size still limits it.
    pub fn codel(self) -> Self {
        Self { discipline: Discipline::Codel, ..self }
    }

    /// As [`Link::codel`] for each flow by itself. Flows take turns, and sparse ones go first
    /// (RFC 8290). A flow is a pair of addresses and ports: see [`Packet::flow`](super::Packet::flow).
    pub fn fq_codel(self) -> Self {
        Self { discipline: Discipline::FqCodel, ..self }
    }

    /// The propagation time there and back: [`Link::delay`] with half the value.
    pub fn rtt(self, round_trip: Duration) -> Self {
        self.delay(round_trip / 2)
    }

    /// The propagation time one way. Time in the queue comes on top.
    pub fn delay(self, one_way: Duration) -> Self {
        Self { delay: one_way, ..self }
    }

    /// Delays each packet by up to `most` more, evenly spread. Packets keep their order.
    pub fn jitter(self, most: Duration) -> Self {
        Self { jitter: most, ..self }
    }

    /// The size of the queue. An idle link takes one packet however small this is.
    pub fn queue_bytes(self, bytes: usize) -> Self {
        Self { queue: QueueSize::Bytes(bytes), ..self }
    }

    /// The size of the queue as a multiple of rate times round trip, and at least 6,000 bytes.
    pub fn queue_bdp(self, products: f64) -> Self {
        Self { queue: QueueSize::BandwidthDelayProducts(products), ..self }
    }

    /// Marks an ECN-capable packet that finds more than `queued_bytes` ahead of it.
    pub fn ecn_threshold(self, queued_bytes: usize) -> Self {
        Self { ecn_threshold: Some(queued_bytes), ..self }
    }

    /// Loses each packet with this probability, whatever became of the others.
    pub fn loss(self, probability: f64) -> Self {
        Self { loss: probability, ..self }
    }

    /// Loses `fraction` of the packets in runs of `mean_packets` on average, besides [`Link::loss`].
    pub fn burst_loss(self, fraction: f64, mean_packets: f64) -> Self {
        Self { burst_loss: fraction, mean_burst: mean_packets, ..self }
    }

    /// Delivers a packet twice with this probability.
    pub fn duplicate(self, probability: f64) -> Self {
        Self { duplicate: probability, ..self }
    }

    /// Holds a packet back for `extra_delay` with this probability, while later ones pass it.
    pub fn reorder(self, probability: f64, extra_delay: Duration) -> Self {
        Self { reorder: probability, reorder_delay: extra_delay, ..self }
    }

    /// Flips one bit of a packet with this probability.
    pub fn corrupt(self, probability: f64) -> Self {
        Self { corrupt: probability, ..self }
    }

    /// Drops IP packets longer than `bytes`, and tells nobody.
    pub fn mtu(self, bytes: usize) -> Self {
        Self { mtu: bytes, ..self }
    }

    /// Drops every packet sent from now on. Those already under way still arrive.
    pub fn partitioned(self, partitioned: bool) -> Self {
        Self { partitioned, ..self }
    }

    /// The value of [`Link::rate`], or the mean of [`Link::trace`].
    pub fn bits_per_second(&self) -> u64 {
        self.rate
    }

    /// The mean rate that the link offers during `span` of the run.
    #[doc(hidden)]
    pub fn bits_per_second_in(&self, span: std::ops::Range<Duration>) -> f64 {
        let Some(trace) = self.trace.filter(|_| !span.is_empty()) else { return self.rate as f64 };
        let end: u64 = trace.first_chance_from(span.end + Duration::from_nanos(1));
        let chances: u64 = (end - trace.first_chance_from(span.start)).max(1);
        chances as f64 * super::trace::CHANCE_BYTES as f64 * 8.0
            / (span.end - span.start).as_secs_f64()
    }

    /// The value of [`Link::delay`].
    pub fn one_way_delay(&self) -> Duration {
        self.delay
    }

    /// The value of [`Link::mtu`].
    pub(crate) fn largest_packet(&self) -> usize {
        self.mtu
    }

    /// Whether a packet's time of departure is known as soon as it joins the queue.
    pub(super) fn is_plain(&self) -> bool {
        self.trace.is_none() && self.discipline == Discipline::DropTail
    }

    /// The bytes that the queue holds, however its size was given.
    pub fn queue_capacity(&self) -> usize {
        let product = self.rate as f64 / 8.0 * 2.0 * self.delay.as_secs_f64();
        match self.queue {
            QueueSize::Default => (product.round() as usize).max(MIN_DEFAULT_QUEUE),
            QueueSize::Bytes(bytes) => bytes,
            QueueSize::BandwidthDelayProducts(products) => {
                ((product * products).round() as usize).max(MIN_RELATIVE_QUEUE)
            }
        }
    }
}
