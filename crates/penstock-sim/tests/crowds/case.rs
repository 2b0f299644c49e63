//! Draws a whole case from a seed: a link, a crowd and its work.

use std::fmt;
use std::ops::Range;
use std::time::Duration;

use penstock_proto::Config;
use penstock_sim::Link;
use penstock_sim::link::Trace;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::crowd::{Ask, Crowd, MS, SECOND, User, percentile};

/// These bound the time that a case takes to run.
const MOST_BYTES: f64 = 50e6;
const MOST_EXCHANGES: f64 = 4000.0;
/// A median needs some.
const FEWEST_EXCHANGES: f64 = 12.0;

#[derive(Debug)]
pub struct Case {
    seed: u64,
    /// The way that the large part goes, and the way back.
    links: [Link; 2],
    accesses: Vec<Option<Link>>,
    timer_lateness: Duration,
    outages: Vec<Range<Duration>>,
    pub has_random_loss: bool,
    streams: usize,
    size: f64,
    are_sizes_mixed: bool,
    is_upload: bool,
    is_patient: bool,
    redials: bool,
    /// The mean time between one user's exchanges.
    interval: f64,
    exchanges_each: usize,
    duration: Duration,
    notes: Vec<String>,
}

#[derive(Clone, Copy, Debug)]
pub struct Outcome {
    pub median: Duration,
    pub p99: Duration,
    /// IP bytes offered to the bottleneck, both ways.
    pub wire_bytes: u64,
    /// The share of the large part's packets that a queue or a policer dropped.
    pub dropped: f64,
}

/// Each order of magnitude is as likely as any other.
fn between(random: &mut ChaCha8Rng, low: f64, high: f64) -> f64 {
    low * (high / low).powf(random.random())
}

impl Case {
    pub fn draw(seed: u64) -> Self {
        let random = &mut ChaCha8Rng::seed_from_u64(seed);
        let (rate, rtt) = (between(random, 1e5, 1e9), between(random, 0.001, 0.6));
        let (queue, seconds) = (between(random, 0.1, 10.0), Duration::from_secs_f64);
        let mut notes =
            vec![format!("{:.2} Mbit/s, {:.1} ms, queue {queue:.1}", rate / 1e6, rtt * 1e3)];
        // Without a little jitter, the phase of the flows decides whose packets a queue drops.
        let plain = Link::new().rate(rate as u64).rtt(seconds(rtt)).queue_bdp(queue);
        let plain = plain.jitter(seconds((12_000.0 / rate).min(rtt / 20.0)));
        let (links, capacity, has_random_loss) = impair(random, plain, &mut notes);

        let hosts = if random.random_bool(0.25) { 1 } else { between(random, 2.0, 201.0) as usize };
        // A slow link cannot carry the handshakes of a large crowd.
        let hosts = hosts.min((capacity / 1000.0) as usize).max(1);
        let streams =
            if random.random_bool(0.25) { between(random, 2.0, 33.0) as usize } else { 1 };
        let streams = streams.min(400 / hosts);
        let (spread, are_spaced) = (between(random, 0.1, 4.0), random.random_bool(0.15));
        let access_rate = if are_spaced { rate * between(random, 1.5, 10.0) } else { 1e11 };
        let accesses = (0..hosts).map(|host| {
            let extra = (rtt * spread * random.random::<f64>()).min(0.6 - rtt);
            let link = Link::new().rate(access_rate as u64).queue_bytes(1 << 28);
            (host > 0 || are_spaced).then(|| link.rtt(seconds(extra)))
        });
        let accesses: Vec<Option<Link>> = accesses.collect();

        let (users, load) = ((hosts * streams) as f64, between(random, 0.05, 1.5));
        let longest = (60.0 * rtt).clamp(20.0, 40.0);
        let total = (capacity * load * longest).min(MOST_BYTES);
        let size = between(random, 100.0, (total / users.max(FEWEST_EXCHANGES)).clamp(200.0, 2e7));
        let exchanges_each = ((total / (size + 200.0)).min(MOST_EXCHANGES) / users).ceil();
        let interval =
            (users * (size + 200.0) / (capacity * load)).max(10.0 * rtt / exchanges_each);
        let duration = seconds(interval * exchanges_each);
        let [are_sizes_mixed, is_upload, is_patient, redials] =
            [0.4, 0.25, 0.5, 0.5].map(|chance| random.random_bool(chance));
        notes.push(format!(
            "{hosts} x {streams} users, {exchanges_each} x {size:.0} B, load {load:.2}"
        ));
        let flags = [
            (are_spaced, "slow access links"),
            (are_sizes_mixed, "mixed sizes"),
            (is_upload, "uploads"),
            (is_patient, "in turn"),
            (redials, "redialled"),
        ];
        notes.extend(flags.iter().filter(|(is_so, _)| *is_so).map(|(_, name)| name.to_string()));

        let mut outages = Vec::new();
        if random.random_bool(0.15) {
            let (start, len) = (duration.mul_f64(random.random()), between(random, 0.05, 2.0));
            notes.push(format!("an outage of {len:.2} s"));
            outages.push(start..start + seconds(len));
        }
        Self {
            seed,
            links,
            accesses,
            timer_lateness: MS * u32::from(random.random_bool(0.3)),
            outages,
            has_random_loss,
            streams,
            size,
            are_sizes_mixed,
            is_upload,
            is_patient,
            redials,
            interval,
            exchanges_each: exchanges_each as usize,
            duration,
            notes,
        }
    }

    /// Runs the same work whatever the `luck`, which decides the link's chances and shifts each start.
    pub fn run(&self, config: &Config, luck: u64) -> Outcome {
        let mut links = self.links;
        links.rotate_left(self.is_upload.into());
        let mut crowd = Crowd::new(self.seed ^ luck << 32, links, config);
        crowd.runner.set_timers(self.timer_lateness, self.timer_lateness);
        let mut work = ChaCha8Rng::seed_from_u64(!self.seed);
        let mut chance = ChaCha8Rng::seed_from_u64(luck);
        for &access in &self.accesses {
            let host = crowd.add_host(access);
            for _ in 0..self.streams {
                let mut asks: Vec<Ask> =
                    (0..self.exchanges_each).map(|_| self.ask(&mut work)).collect();
                asks[0].wait += self.links[0].one_way_delay().mul_f64(chance.random());
                let (is_patient, redials) = (self.is_patient, self.redials);
                crowd.add_user(User {
                    host,
                    asks: Box::new(asks.into_iter()),
                    is_patient,
                    redials,
                });
            }
        }
        for outage in &self.outages {
            for (at, is_cut) in [(outage.start, true), (outage.end, false)] {
                crowd.run_until(at);
                crowd.change_links(|link| link.partitioned(is_cut));
            }
        }
        crowd.finish_by(self.duration * 20 + 300 * SECOND);

        let (times, counters) = (crowd.times_from(Duration::ZERO), crowd.counters());
        let main = counters[usize::from(self.is_upload)];
        Outcome {
            median: percentile(&times, 50),
            p99: percentile(&times, 99),
            wire_bytes: counters.iter().map(|way| way.offered_bytes).sum(),
            dropped: (main.queue_full + main.policed) as f64 / main.offered as f64,
        }
    }

    fn ask(&self, random: &mut ChaCha8Rng) -> Ask {
        // Mixed sizes have a mean of about `size`.
        let factor = if self.are_sizes_mixed { between(random, 0.02, 5.6) } else { 1.0 };
        let size = ((self.size * factor) as u64).max(100);
        let wait = Duration::from_secs_f64(self.interval * random.random_range(0.0..2.0));
        if self.is_upload { Ask { request: size, reply: 64, wait } } else { Ask::fetch(size, wait) }
    }
}

/// Returns the two ways, the bytes a second that the first can carry, and whether they lose by chance.
fn impair(
    random: &mut ChaCha8Rng,
    mut link: Link,
    notes: &mut Vec<String>,
) -> ([Link; 2], f64, bool) {
    let (mut rate, delay) = (link.bits_per_second() as f64, link.one_way_delay());
    let (loss, kind) = (between(random, 0.001, 0.1), random.random_range(0..10));
    if kind < 2 {
        notes.push(format!("{:.1}% loss", loss * 100.0));
        link = link.loss(loss);
    } else if kind < 3 {
        notes.push(format!("{:.1}% loss in bursts", loss * 50.0));
        link = link.burst_loss(loss / 2.0, between(random, 2.0, 10.0));
    }
    if random.random_bool(0.15) {
        let share = between(random, 0.001, 0.05);
        notes.push(format!("{:.1}% reordered", share * 100.0));
        link = link.reorder(share, delay.mul_f64(between(random, 0.05, 1.0)));
    }
    if random.random_bool(0.15) {
        let most = delay.mul_f64(between(random, 0.02, 0.5));
        notes.push(format!("jitter {most:.1?}"));
        link = link.jitter(most);
    }
    let back = link;
    match random.random_range(0..10) {
        0 => {
            let bucket = (rate / 8.0 * between(random, 0.005, 0.5)).max(6000.0);
            notes.push(format!("a policer with {bucket:.0} B"));
            link = link.rate(rate as u64 * 10).policer(rate as u64, bucket as usize);
        }
        1 if rate < 1e8 => {
            notes.push("a cellular trace".to_owned());
            link = link.trace(Trace::cellular(rate as u64, random.random()));
            rate = link.bits_per_second() as f64;
        }
        2 if random.random_bool(0.5) => {
            notes.push("CoDel".to_owned());
            link = link.codel();
        }
        _ => {}
    }
    ([link, back], rate / 8.0, kind < 3)
}

impl fmt::Display for Case {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.notes.join("; "))
    }
}
