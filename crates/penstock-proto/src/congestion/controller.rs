//! The interface between the engine and an algorithm.

use std::fmt::Debug;
use std::time::Duration;

use crate::Instant;

/// Decides how much may be in flight, and how fast it leaves.
///
/// The engine detects and repairs loss. For each acknowledgement it reports congestion first, then
/// calls [`on_ack`](Self::on_ack). It always allows one packet when none is in flight.
pub trait Controller: Debug + Send {
    /// `bytes` left, with `in_flight` already out.
    fn on_sent(&mut self, now: Instant, bytes: u64, in_flight: u64) {
        let _ = (now, bytes, in_flight);
    }

    /// Packets were newly acknowledged.
    fn on_ack(&mut self, ack: &AckEvent);

    /// Packets were lost or marked, or acknowledgements have stopped.
    fn on_congestion(&mut self, event: &CongestionEvent);

    /// `bytes` that were reported lost have been acknowledged after all.
    fn on_found(&mut self, bytes: u64) {
        let _ = bytes;
    }

    /// The latest episode was a false alarm: nothing that it reported was lost.
    fn undo(&mut self) {}

    /// A full packet now has this many bytes.
    fn set_packet_size(&mut self, bytes: u64);

    /// The bytes that may be in flight.
    fn window(&self) -> u64;

    /// The rate to spread packets at, or `None` to send them as the window opens.
    fn pacing_rate(&self) -> Option<u64> {
        None
    }
}

/// What a controller knows when it is made.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Start {
    /// The time.
    pub now: Instant,
    /// The bytes in a full packet.
    pub packet_size: u64,
    /// A random number, for algorithms that must not fall into step with each other.
    pub seed: u64,
}

impl Start {
    /// Ten packets (RFC 6928).
    pub(crate) fn initial_window(&self) -> u64 {
        10 * self.packet_size
    }
}

/// One acknowledgement's news.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct AckEvent {
    /// When it arrived.
    pub now: Instant,
    /// The bytes newly acknowledged.
    pub bytes: u64,
    /// When the newest of those packets left.
    pub sent_at: Instant,
    /// The bytes still in flight.
    pub in_flight: u64,
    /// A fresh sample of the round trip, less the peer's delay.
    pub rtt: Option<Duration>,
    /// The smoothed round trip.
    pub smoothed_rtt: Duration,
    /// The lowest round trip of the last 10 to 20 seconds.
    pub min_rtt: Duration,
    /// The round trip is too short for timers to pace within it, so pacing is off.
    pub short_path: bool,
    /// A fresh sample of the delivery rate.
    pub delivery_rate: Option<u64>,
    /// The sender was short of data, so the sample may understate the path.
    pub app_limited: bool,
    /// The window or the pacing rate held the sender back while these packets were out.
    pub window_limited: bool,
    /// A round trip has passed since this was last true.
    pub round_ended: bool,
    /// These packets left before the latest episode of congestion began.
    pub in_recovery: bool,
    /// An earlier packet is missing, and not yet declared lost. TCP would see a duplicate ack.
    pub has_gap: bool,
    /// The streams that are queued for the path.
    pub(crate) waiting: usize,
}

/// A sign of congestion.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct CongestionEvent {
    /// When it was noticed.
    pub now: Instant,
    /// What was noticed.
    pub signal: Signal,
    /// When the newest packet that it concerns left.
    pub sent_at: Instant,
    /// The bytes lost; zero for other signals.
    pub bytes: u64,
    /// The bytes that were in flight just before.
    pub in_flight: u64,
    /// This is the first signal about packets sent since the last episode began. A window is
    /// normally cut only then.
    pub new_episode: bool,
    /// The evidence says that chance lost these packets.
    pub(crate) is_by_chance: bool,
    /// The bytes that were in flight when the newest packet left.
    pub(crate) flight_then: u64,
}

/// The kinds of [`CongestionEvent`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Signal {
    /// Later packets arrived and these did not.
    #[default]
    Loss,
    /// A router marked a packet instead of dropping it.
    EcnMark,
    /// Nothing was acknowledged for at least 200 ms, and a probe went unanswered.
    Timeout,
}
