//! Two real endpoints on a path of fixed delay, with a log of all that they send.

use std::collections::VecDeque;
use std::time::Duration;

use penstock_proto::{Config, Dial, Ecn, Endpoint, Instant, MAX_BATCH_BYTES, Route, StreamId};

use crate::script::{RTT, Sent, ms};

pub const CLIENT: usize = 0;
pub const SERVER: usize = 1;

pub struct Pair {
    pub ends: [Endpoint; 2],
    pub now: Instant,
    /// Each packet sent, with the side that it is for.
    pub log: Vec<(usize, Sent)>,
    /// The places in the log of the packets that do not arrive, and of those that arrive again.
    pub lost: Vec<usize>,
    pub repeated: Vec<(usize, Duration)>,
    /// Where each side's packets come from, as the other sees it.
    pub sources: [Route; 2],
    /// Nothing arrives before this.
    pub stalled_until: Instant,
    under_way: VecDeque<(Instant, usize)>,
    buffer: Vec<u8>,
}

pub fn route_to(side: usize) -> Route {
    Route::new(([192, 0, 2, 1 + side as u8], 80).into())
}

impl Pair {
    pub fn new(config: &Config) -> Self {
        let end = |seed| Endpoint::new(Instant::ZERO, config.validate().unwrap(), [seed; 32]);
        let mut ends = [end(1), end(2)];
        ends[SERVER].listen(16);
        let (log, lost, repeated, under_way) = Default::default();
        Self {
            ends,
            now: Instant::ZERO,
            log,
            lost,
            repeated,
            sources: [CLIENT, SERVER].map(route_to),
            stalled_until: Instant::ZERO,
            under_way,
            buffer: vec![0; MAX_BATCH_BYTES],
        }
    }

    pub fn dial(&mut self) -> StreamId {
        self.ends[CLIENT].connect(self.now, route_to(SERVER).remote, Dial::Handshake).unwrap()
    }

    /// The client's and the server's end of a connection that has opened and gone quiet.
    pub fn open(&mut self) -> [StreamId; 2] {
        let client = self.dial();
        self.run_for(ms(500));
        [client, self.ends[SERVER].accept().unwrap()]
    }

    /// Sends `len` bytes from `side` over a stream, and returns as soon as the last is written.
    pub fn carry(&mut self, stream: [StreamId; 2], side: usize, mut len: usize) {
        while len > 0 {
            self.run_for(ms(1));
            len -= self.ends[side].write(stream[side], &vec![0; len.min(100_000)]).unwrap();
            while self.ends[1 - side].read_bytes(stream[1 - side]).unwrap().is_some() {}
        }
    }

    /// Makes a packet of the log arrive after `delay`.
    pub fn deliver(&mut self, index: usize, delay: Duration) {
        let at = (self.now + delay).max(self.stalled_until);
        let place = self.under_way.partition_point(|&(other, _)| other <= at);
        self.under_way.insert(place, (at, index));
    }

    pub fn run_for(&mut self, duration: Duration) {
        let limit = self.now + duration;
        while self.step(limit) {}
        self.now = limit;
    }

    /// Sends what is ready, and moves to the next arrival or timer if one is due by `limit`.
    pub fn step(&mut self, limit: Instant) -> bool {
        for side in [CLIENT, SERVER] {
            while let Some(batch) = self.ends[side].poll_transmit(self.now, &mut self.buffer, 1) {
                let index = self.log.len();
                self.log.push((1 - side, Sent(self.buffer[..batch.len].to_vec())));
                if !self.lost.contains(&index) {
                    self.deliver(index, ms(RTT / 2));
                }
                if let Some(&(_, lag)) = self.repeated.iter().find(|(which, _)| *which == index) {
                    self.deliver(index, ms(RTT / 2) + lag);
                }
            }
        }
        let timers = self.ends.iter().filter_map(Endpoint::poll_timeout);
        let next = timers.chain(self.under_way.front().map(|&(at, _)| at)).min();
        let Some(next) = next.filter(|&next| next <= limit) else { return false };
        self.now = self.now.max(next);
        if self.under_way.front().is_some_and(|&(at, _)| at <= self.now) {
            let (side, packet) = &self.log[self.under_way.pop_front().unwrap().1];
            self.ends[*side].handle_packet(
                self.now,
                self.sources[1 - side],
                Ecn::NotCapable,
                &packet.0,
            );
        } else {
            self.ends.iter_mut().for_each(|end| end.handle_timeout(self.now));
        }
        true
    }

    pub fn trace(&self) -> String {
        self.log.iter().map(|(_, sent)| format!("{}\n", sent.packet())).collect()
    }
}
