//! The default controller on a path too short to pace, where the hosts' pauses, and not the wire,
//! decide what must be in flight. It is Reno, but ignores chance and stops growing at a short queue.

use std::time::Duration;

use super::cubic::BETA;
use super::{AckEvent, CongestionEvent, Controller, Signal};
use crate::MAX_BATCH_BYTES;
use crate::time::GRANULARITY;

/// Sending and receiving overlap only with this much in flight, so it may queue for longer.
const FEW_BATCHES: u64 = 4 * MAX_BATCH_BYTES as u64;
const LONGEST_QUEUE: Duration = Duration::from_millis(5);
const FIRST_PACKETS: u64 = 10;
const FEWEST_PACKETS: u64 = 2;

#[derive(Clone, Debug)]
pub(crate) struct Near {
    window: u64,
    /// The window doubles up to this.
    threshold: u64,
    /// What was cut from. The window may regrow to it whatever the queue, which may be a rival's.
    before_cut: u64,
    packet_size: u64,
}

impl Near {
    pub(super) fn new(packet_size: u64) -> Self {
        Self {
            window: FIRST_PACKETS * packet_size,
            threshold: u64::MAX,
            before_cut: 0,
            packet_size,
        }
    }
}

impl Controller for Near {
    fn on_ack(&mut self, ack: &AckEvent) {
        if !ack.window_limited {
            return;
        }
        let longest: Duration = if self.window < FEW_BATCHES { LONGEST_QUEUE } else { GRANULARITY };
        if ack.rtt.is_some_and(|rtt| rtt < longest) || self.window < self.before_cut {
            let step: u64 =
                if self.window < self.threshold { self.window } else { self.packet_size };
            self.window += (ack.bytes * step).div_ceil(self.window);
        }
    }

    fn on_congestion(&mut self, event: &CongestionEvent) {
        if event.new_episode && !event.is_by_chance {
            self.before_cut = self.window();
            self.threshold = (self.before_cut as f64 * BETA) as u64;
            self.window = self.threshold;
        }
        if event.signal == Signal::Timeout {
            self.window = FEWEST_PACKETS * self.packet_size;
        }
    }

    fn undo(&mut self) {
        self.window = self.window.max(self.before_cut);
    }

    fn set_packet_size(&mut self, bytes: u64) {
        self.packet_size = bytes;
    }

    fn window(&self) -> u64 {
        self.window.max(FEWEST_PACKETS * self.packet_size)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const PACKET: u64 = 1000;

    /// Acknowledges a whole window at once, and returns the packets in the next.
    fn round(near: &mut Near, rtt_micros: u64) -> u64 {
        let rtt = Some(Duration::from_micros(rtt_micros));
        near.on_ack(&AckEvent {
            bytes: near.window(),
            rtt,
            window_limited: true,
            ..AckEvent::default()
        });
        near.window() / PACKET
    }

    fn signal(near: &mut Near, signal: Signal, (new_episode, is_by_chance): (bool, bool)) -> u64 {
        near.on_congestion(&CongestionEvent {
            signal,
            new_episode,
            is_by_chance,
            ..CongestionEvent::default()
        });
        near.window() / PACKET
    }

    #[test]
    fn it_doubles_while_it_is_used_and_the_queue_is_short() {
        let mut near = Near::new(PACKET);
        near.on_ack(&AckEvent { bytes: PACKET, rtt: Some(Duration::ZERO), ..AckEvent::default() });
        assert_eq!([5000, 4999].map(|rtt| round(&mut near, rtt)), [10, 20]);
        assert_eq!([2000; 6].map(|rtt| round(&mut near, rtt)), [40, 80, 160, 320, 320, 320]);
        assert_eq!(round(&mut near, 999), 640);
    }

    #[test]
    fn a_cut_is_regrown_a_packet_at_a_time_whatever_the_queue() {
        let mut near = Near::new(PACKET);
        let kinds = [(true, true), (false, false), (true, false)];
        assert_eq!(kinds.map(|kind| signal(&mut near, Signal::Loss, kind)), [10, 10, 7]);
        assert_eq!([9000; 4].map(|rtt| round(&mut near, rtt)), [8, 9, 10, 10]);
    }

    #[test]
    fn a_timeout_leaves_two_packets_unless_it_is_undone() {
        let mut near = Near::new(PACKET);
        assert_eq!(signal(&mut near, Signal::Timeout, (true, false)), 2);
        assert_eq!(round(&mut near, 100), 4);
        near.undo();
        assert_eq!(near.window(), 10 * PACKET);
        near.set_packet_size(9000);
        assert_eq!(near.window(), 18_000);
    }
}
