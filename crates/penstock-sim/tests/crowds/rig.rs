//! Shorthand for the crowds that the tests name.

use std::iter::{once, repeat};
use std::time::Duration;

use penstock_proto::Config;
use penstock_sim::Link;

use crate::crowd::{Ask, Crowd, MS, User};

/// A packet's worth of jitter keeps the flows' phase from deciding whose packets are dropped.
pub fn link(megabits: u64, rtt_ms: u32) -> Link {
    let link = Link::new().rate(megabits * 1_000_000).rtt(rtt_ms * MS).queue_bdp(1.0);
    link.jitter(12 * MS / megabits as u32)
}

pub fn crowd(seed: u64, link: Link, hosts: usize, config: &Config) -> Crowd {
    let mut crowd = Crowd::new(seed, [link; 2], config);
    (0..hosts).for_each(|_| _ = crowd.add_host(None));
    crowd
}

/// Asks after `first` and then every `ask.wait`, on one stream, whether or not it is answered.
pub fn on_schedule(host: usize, first: Duration, ask: Ask) -> User {
    let asks = Box::new(once(Ask { wait: first, ..ask }).chain(repeat(ask)));
    User { host, asks, is_patient: false, redials: false }
}

/// Asks after `first`, and again `ask.wait` after each answer.
pub fn in_a_loop(host: usize, first: Duration, ask: Ask, redials: bool) -> User {
    User { is_patient: true, redials, ..on_schedule(host, first, ask) }
}

pub fn one_fetch(host: usize, wait: Duration, len: u64) -> User {
    User { host, asks: Box::new(once(Ask::fetch(len, wait))), is_patient: true, redials: true }
}

/// What happened in a stretch of time.
#[derive(Debug)]
pub struct Stretch {
    /// The share of the server's packets that found the queue full, and their number.
    pub loss: f64,
    pub drops: u64,
    /// Each user's Mbit/s.
    pub rates: Vec<f64>,
}

impl Stretch {
    pub fn of(crowd: &mut Crowd, time: Duration) -> Self {
        let ([before, _], received) = (crowd.counters(), crowd.received.clone());
        crowd.run_until(crowd.runner.elapsed() + time);
        let [after, _] = crowd.counters();
        let drops = after.queue_full - before.queue_full;
        let rate = |(new, old): (&u64, u64)| (new - old) as f64 * 8e-6 / time.as_secs_f64();
        Self {
            loss: drops as f64 / (after.offered - before.offered) as f64,
            drops,
            rates: crowd.received.iter().zip(received).map(rate).collect(),
        }
    }

    pub fn total(&self) -> f64 {
        self.rates.iter().sum()
    }

    pub fn jain_index(&self) -> f64 {
        let squares: f64 = self.rates.iter().map(|rate| rate * rate).sum();
        self.total().powi(2) / (self.rates.len() as f64 * squares)
    }
}
