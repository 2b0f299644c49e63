//! The links that people have at home and on the move: cellular, policed, lopsided and managed.

use std::time::Duration;

use penstock_sim::Link;

use super::definition::{Group, Scenario};
use super::emulated::{bulk, link};
use super::target::{Target, median, ratio};
use crate::job::Direction::Download;
use crate::job::Transport::{self, *};
use crate::job::Workload;
use crate::path::Path;
use crate::report::Metric::*;
use crate::trial::Setup;

const CONTENDERS: &[Transport] = &[Penstock, TcpCubic, TcpBbr, QuinnBbr, Kcp];
/// On a schedule, so that each sample stands for the same time.
const WITH_ECHO: Workload = Workload::EchoBesideBulk {
    flows: 1,
    direction: Download,
    interval: Duration::from_millis(100),
};

pub fn group() -> Group {
    let scenarios = scenarios().into_iter().map(|scenario| scenario.over(CONTENDERS)).collect();
    Group { name: "access", scenarios, targets: targets() }
}

fn download(link: Link) -> Setup {
    Setup { workload: Workload::downloads(1), ..bulk(link) }
}

fn lopsided(down: u64, up: u64, queue: usize) -> Setup {
    let [down, up]: [Link; 2] = [down, up].map(|megabits| link(megabits, 40).queue_bytes(queue));
    Setup { path: Path::Emulated { down, up }, ..download(down) }
}

fn scenarios() -> Vec<Scenario> {
    let with_echo = |link: Link| Setup { workload: WITH_ECHO, ..bulk(link) };
    let deep: Link = link(20, 40).queue_bdp(20.0);
    vec![
        Scenario::new(
            "cellular",
            "A download and an echo on a generated trace, or on --trace-down and --trace-up; 40 ms, 1.5 MB queues",
            Setup { path: Path::Cellular, ..with_echo(Link::new()) },
        )
        .seconds(30),
        Scenario::new(
            "policed",
            "A download at 100 Mbit/s policed to 10 with a 500 KB bucket, 40 ms",
            download(link(100, 40).policer(10_000_000, 500_000)),
        )
        .seconds(15),
        Scenario::new(
            "thin-return",
            "A download; 100 Mbit/s down, 1 up, 40 ms, 200 KB queues",
            lopsided(100, 1, 200_000),
        )
        .seconds(15),
        Scenario::new(
            "both-ways",
            "A download and an upload; 50 Mbit/s down, 5 up, 40 ms, 300 KB queues",
            Setup { workload: Workload::BothWays, ..lopsided(50, 5, 300_000) },
        )
        .seconds(15),
        Scenario::new(
            "heavy-loss",
            "A download; 20 Mbit/s, 150 ms, 20% loss",
            download(link(20, 150).loss(0.2)),
        )
        .seconds(15),
        Scenario::new(
            "aggregation",
            "A download and an echo; 100 Mbit/s in a burst every 8 ms, 10 ms, 500 KB queues",
            with_echo(link(100, 10).aggregation(Duration::from_millis(8)).queue_bytes(500_000)),
        )
        .seconds(10),
        Scenario::new("codel", "A download and an echo; 20 Mbit/s, 40 ms, CoDel", with_echo(deep.codel()))
            .seconds(15),
        Scenario::new("fq-codel", "As codel, with FQ-CoDel", with_echo(deep.fq_codel())).seconds(15),
    ]
}

fn targets() -> Vec<Target> {
    let ours = |scenario: &'static str, what: &str, metric| {
        Target::new(format!("{scenario}: {what}"), median(scenario, Penstock, metric))
    };
    vec![
        ratio("cellular", "goodput", GoodputMbitS, TcpBbr).at_least(0.95),
        ratio("cellular", "median echo", P50Us, TcpBbr).at_most(0.7),
        ratio("cellular", "p95 of the echo", P95Us, TcpBbr).at_most(1.0),
        ours("policed", "Mbit/s", GoodputMbitS).at_least(9.3),
        ours("policed", "wire bytes / payload", WirePerPayload).at_most(1.17),
        ours("thin-return", "Mbit/s", GoodputMbitS).at_least(88.0),
        ours("both-ways", "Mbit/s down", GoodputMbitS).at_least(42.0),
        ours("both-ways", "Mbit/s up", UploadMbitS).at_least(3.8),
        ours("heavy-loss", "Mbit/s", GoodputMbitS).at_least(13.0),
    ]
}
