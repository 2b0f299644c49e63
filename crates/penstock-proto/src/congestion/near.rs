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
