//! Everything that a seed decides before the run starts.

use std::ops::RangeInclusive;
use std::time::Duration;

use penstock_proto::congestion::Congestion;
use penstock_proto::{Arq, Config, Dial};
use penstock_sim::Link;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

pub struct Dice(ChaCha8Rng);

impl Dice {
    pub fn new(seed: u64) -> Self {
        Self(ChaCha8Rng::seed_from_u64(seed))
    }

    pub fn chance(&mut self, probability: f64) -> bool {
        self.0.random_bool(probability)
    }

    pub fn pick<T: Clone>(&mut self, choices: &[T]) -> T {
        choices[self.0.random_range(0..choices.len())].clone()
    }

    /// Every order of magnitude in the range is equally likely.
    pub fn size(&mut self, range: RangeInclusive<u64>) -> u64 {
        let (low, high) = (*range.start(), *range.end());
        let bits = self.0.random_range(0..=(high - low + 1).next_power_of_two().ilog2());
        self.0.random_range(low..=high.min(low + (1 << bits) - 1))
    }

    pub fn millis(&mut self, most: u64) -> Duration {
        Duration::from_micros(self.size(1..=most * 1000).max(self.size(1..=most * 1000)))
    }

    fn up_to(&mut self, most: f64) -> f64 {
        let between = self.0.random_range(0.0..most);
        self.pick(&[0.0, between, between, most])
    }
}

/// How one end stops.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    /// Shuts down after its last byte, and lets go after the peer's.
    Shutdown,
    /// As `Shutdown`, but also waits until all is acknowledged.
    Linger,
    /// Never shuts down: lets go after its last byte and the peer's end of stream.
    AfterPeer,
    /// Lets go after its last byte, without reading on.
    Drop,
    /// Lets go after this long, whatever is going on.
    ReleaseAfter(Duration),
    /// Aborts after this long.
    AbortAfter(Duration),
}

/// What the application does at one end.
#[derive(Clone, Debug)]
pub struct Role {
    pub bytes: u64,
    /// It writes nothing until it has read this much.
    pub reads_first: u64,
    pub largest_write: u64,
    pub largest_read: u64,
    pub longest_write_pause: u64,
    pub stalls: u32,
    pub lends: bool,
    pub nodelay: bool,
    pub ending: Ending,
}

#[derive(Clone, Debug)]
pub struct Call {
    pub from: usize,
    pub dial: Dial,
    pub client: Role,
    pub server: Role,
}

impl Call {
    /// Whether neither application gives the stream a reason to fail.
    pub fn is_polite(&self) -> bool {
        [&self.client, &self.server]
            .iter()
            .all(|role| !matches!(role.ending, Ending::ReleaseAfter(_) | Ending::AbortAfter(_)))
    }
}

#[derive(Clone, Debug)]
pub enum Happening {
    Call(Call),
    Partition {
        direction: usize,
        is_cut: bool,
    },
    /// The side gets a new port, or a new IP address.
    Move {
        side: usize,
        changes_ip: bool,
    },
    Mtu {
        direction: usize,
        bytes: usize,
    },
    Crash(usize),
    Exit(usize),
    Restart(usize),
}

#[derive(Debug)]
pub struct Scenario {
    pub configs: [Config; 2],
    pub links: [Link; 2],
    pub timer_granularity: Duration,
    /// Whether a crash, an exit, a move, a long partition or a short timeout excuses failed streams.
    pub has_failures: bool,
    /// The latest first.
    pub happenings: Vec<(Duration, Happening)>,
}

impl Scenario {
    pub fn draw(dice: &mut Dice) -> Self {
        // A crowd is many large transfers at once on one fast path, which all the mishaps strike together.
        let is_crowd: bool = dice.chance(0.05);
        let span = |millis: u64| if is_crowd { millis / 200 } else { millis };
        let payloads = [(); 2].map(|()| match !is_crowd && dice.chance(0.25) {
            true => dice.size(1..=3000),
            false => 65_507,
        });
        let calls = dice.size(if is_crowd { 2..=40 } else { 1..=24 });
        let mut happenings = Vec::new();
        for _ in 0..calls {
            let from = dice.pick(&[0, 1]);
            let most = |side: usize| payloads[side].min(1200) * 1500 / calls;
            let call = match is_crowd {
                true => download(dice, 12_000_000 / calls),
                false => call(dice, from, most(from), most(1 - from)),
            };
            happenings.push((dice.millis(span(20_000)), Happening::Call(call)));
        }
        let has_failures = dice.chance(0.4);
        for _ in 0..dice.size(u64::from(is_crowd)..=2) {
            let start = dice.millis(span(10_000)) * 4;
            let len = dice.pick(&[50, 3000, if has_failures { 80_000 } else { 500 }]);
            for direction in dice.pick(&[0..1, 1..2, 0..2]) {
                let cut = |is_cut| Happening::Partition { direction, is_cut };
                happenings.push((start, cut(true)));
                happenings.push((start + Duration::from_millis(len), cut(false)));
            }
        }
        for _ in 0..dice.size(0..=3) {
            let (direction, bytes) =
                (dice.pick(&[0, 1]), dice.pick(&[576, 1100, 1280, 1500, 9000]));
            let (after, _) = dice.pick(&happenings);
            happenings.push((after + dice.millis(span(3000)), Happening::Mtu { direction, bytes }));
        }
        // A move can cost a connection: one that is opening, or whose peer alone has something to say.
        for _ in 0..if has_failures { dice.size(0..=3) } else { 0 } {
            let (side, changes_ip) = (dice.pick(&[0, 1]), dice.chance(0.5));
            let (after, _) = dice.pick(&happenings);
            happenings
                .push((after + dice.millis(span(3000)), Happening::Move { side, changes_ip }));
        }
        for _ in 0..if has_failures { dice.size(1..=4) } else { 0 } {
            let (after, _) = dice.pick(&happenings);
            let (at, side) = (after + dice.millis(3000) * 8, dice.pick(&[0, 1]));
            let crash = Happening::Crash(side);
            happenings.push((at, if dice.chance(0.3) { Happening::Exit(side) } else { crash }));
            happenings.push((at + dice.millis(60_000), Happening::Restart(side)));
        }
        happenings.sort_by_key(|&(at, _)| at);
        happenings.reverse();
        // Repair takes the default algorithms at both ends, which chance alone would seldom give.
        let is_default: bool = is_crowd || dice.chance(0.3);
        let config = |payload: u64| {
            let algorithms: Config = if is_default { Config::new() } else { algorithms(dice) };
            let chosen: Config = algorithms.max_payload(payload as usize);
            if is_crowd { chosen } else { config(dice, chosen, has_failures) }
        };
        Self {
            configs: payloads.map(config),
            links: if is_crowd { [fast_link(dice); 2] } else { [link(dice), link(dice)] },
            timer_granularity: Duration::from_millis(dice.pick(&[0, 1, 1, 15])),
            has_failures,
            happenings,
        }
    }
}

fn call(dice: &mut Dice, from: usize, client_most: u64, server_most: u64) -> Call {
    let mut roles = [role(dice, client_most), role(dice, server_most)];
    let (one, after) = (dice.pick(&[0, 1]), dice.millis(2000) * 16);
    match dice.pick(&[0, 0, 1, 1, 2, 3, 4]) {
        // A request and its answer, with no close to flush out a tail that is stuck.
        1 => {
            roles[one].ending = Ending::AfterPeer;
            roles[1 - one].reads_first = roles[one].bytes;
        }
        2 => {
            (roles[one].ending, roles[one].bytes) = (Ending::Drop, roles[one].bytes.max(1));
            roles[1 - one].bytes = 0;
        }
        3 => roles[one].ending = Ending::ReleaseAfter(after),
        4 => roles[one].ending = Ending::AbortAfter(after),
        _ => {}
    }
    let [client, server] = roles;
    Call { from, dial: dice.pick(&[Dial::Handshake, Dial::OneOff, Dial::Early]), client, server }
}

fn download(dice: &mut Dice, bytes: u64) -> Call {
    let eager = |role: Role| Role { longest_write_pause: 0, stalls: 0, ..role };
    let client = Role { largest_read: 200_000, ..eager(role(dice, 100)) };
    let server = Role { bytes, largest_write: 200_000, ..eager(role(dice, 0)) };
    Call { from: 0, dial: Dial::Handshake, client, server }
}

fn role(dice: &mut Dice, most: u64) -> Role {
    let bytes = dice.size(0..=most).max(dice.size(0..=most));
    Role {
        bytes,
        reads_first: 0,
        largest_write: dice.size(1..=200_000).max(bytes / 40),
        largest_read: dice.size(1..=200_000).max(most / 200),
        longest_write_pause: dice.pick(&[0, 0, 30, 2000]),
        stalls: dice.pick(&[0, 0, 1, 3]),
        lends: dice.chance(0.5),
        nodelay: dice.chance(0.3),
        ending: dice.pick(&[Ending::Shutdown, Ending::Linger]),
    }
}

fn algorithms(dice: &mut Dice) -> Config {
    let selective = Arq::SelectiveRepeat;
    let arq = dice.pick(&[selective, selective, selective, Arq::GoBackN, Arq::StopAndWait]);
    let mut config = Config::new()
        .arq(arq)
        .congestion(dice.pick(&[Congestion::Bbr, Congestion::Bbr, Congestion::Cubic]))
        .pacing(dice.chance(0.8))
        .ecn(dice.chance(0.8))
        .repair(dice.chance(0.8))
        .thin_stream_repeats(dice.chance(0.7));
    if arq != Arq::StopAndWait && dice.chance(0.2) {
        config = config.fixed_window(dice.size(1..=64) as u32);
        config = if dice.chance(0.5) { config.congestion(Congestion::Unlimited) } else { config };
    }
    if dice.chance(0.2) {
        use Congestion::{Compound, NewReno, Reno, Tahoe, Vegas};
        config = config.congestion(dice.pick(&[Tahoe, Reno, NewReno, Vegas, Compound]));
    }
    config
}

fn config(dice: &mut Dice, mut config: Config, may_fail: bool) -> Config {
    if may_fail && dice.chance(0.3) {
        config = config
            .connect_timeout(dice.millis(5000) + Duration::from_millis(1))
            .peer_timeout(dice.millis(20_000) + Duration::from_millis(100))
            .max_cached_peers(dice.pick(&[0, 1]));
    }
    type Change = fn(Config, &mut Dice) -> Config;
    let changes: [Change; 8] = [
        |config, dice| config.max_send_window(dice.size(2048..=200_000)),
        |config, dice| config.max_receive_window(dice.size(2048..=200_000)),
        |config, dice| config.memory_budget(dice.size(65_536..=300_000)),
        |config, dice| config.max_fragments(dice.size(1..=16) as usize),
        |config, dice| config.max_packet_size(dice.size(1200..=9000) as usize),
        |config, dice| config.first_packet_number(u32::MAX - dice.size(0..=300) as u32),
        |config, dice| config.max_closed_records(dice.size(0..=4) as usize),
        |config, dice| config.rate_cap(dice.size(1..=1000) * 100_000),
    ];
    for change in changes {
        if dice.chance(0.3) {
            config = change(config, dice);
        }
    }
    config
}

fn link(dice: &mut Dice) -> Link {
    let link = Link::new()
        .rate(dice.size(1..=2000) * 1_000_000)
        .delay(dice.millis(150))
        .jitter(dice.millis(10))
        .mtu(dice.pick(&[1280, 1500, 1500, 9000, 65_536]))
        .loss(dice.up_to(0.3))
        .duplicate(dice.up_to(0.2))
        .reorder(dice.up_to(0.2), dice.millis(500) * dice.pick(&[1, 1, 40]))
        .corrupt(dice.up_to(0.05));
    if dice.chance(0.2) { link.ecn_threshold(dice.size(1..=20_000) as usize) } else { link }
}

fn fast_link(dice: &mut Dice) -> Link {
    Link::new()
        .rate(dice.pick(&[1, 10]) * 1_000_000_000)
        .delay(dice.millis(2))
        .queue_bytes(dice.pick(&[200_000, 4_000_000]))
        .mtu(dice.pick(&[9000, 65_536, 65_536]))
        .loss(dice.up_to(0.05))
}
