//! A server with many clients, each at an address of its own, and storms of requests.

use std::thread::available_parallelism;
use std::time::Duration;

use super::definition::{Group, Scenario};
use super::serving::DOWNLOAD;
use super::target::{Target, median, ratio};
use crate::job::Transport::*;
use crate::job::{Requests, Workload};
use crate::path::{Path, Veth};
use crate::pattern::MESSAGE;
use crate::report::Metric::*;
use crate::trial::{Cores, Setup};

const CROWD: Setup = Setup {
    path: Path::Veth(Veth::Plain),
    cores: Cores::Unpinned,
    warm_up: Duration::from_secs(2),
    has_many_addresses: true,
    ..DOWNLOAD
};

pub fn group() -> Group {
    let scenarios: Vec<Scenario> = crowds().into_iter().chain(storms()).collect();
    let finishes_within = |scenario: &'static str, seconds: f64| {
        let slowest = median(scenario, PenstockShared, MaxUs);
        Target::new(format!("{scenario}: µs until the last answer"), slowest).at_most(seconds * 1e6)
    };
    let targets: Vec<Target> = vec![
        ratio("peers-download", "machine's cores", MachineCores, TcpCubic).at_most(1.0),
        ratio("peers-download", "goodput", GoodputMbitS, TcpCubic).at_least(0.97),
        ratio("peers-requests", "median", P50Us, TcpCubic).at_most(2.0),
        ratio("peers-requests", "machine's cores", MachineCores, TcpCubic).at_most(1.2),
        ratio("peers-echo", "rate", ExchangesPerS, TcpCubic).at_least(0.8),
        finishes_within("storm-100k", 10.0),
        finishes_within("storm-40k-busy", 40.0),
    ];
    Group { name: "peers", scenarios, targets }
}

fn crowds() -> [Scenario; 3] {
    let requests = Requests {
        streams: 900,
        request: MESSAGE as u64,
        reply: 200,
        reconnects: false,
        pause: Duration::from_millis(50),
        patience: Duration::from_secs(15),
    };
    let gigabit = Path::Veth(Veth::Shaped { megabits: 1000, splits_batches: false });
    [
        Scenario::new(
            "peers-download",
            "500 peers download over veth shaped to 1 Gbit/s",
            Setup { workload: Workload::downloads(500), path: gigabit, ..CROWD },
        ),
        Scenario::new(
            "peers-requests",
            "900 peers each ask for 200 bytes every 50 ms, over veth",
            Setup { workload: Workload::Requests(requests), warm_up: Duration::ZERO, ..CROWD },
        ),
        Scenario::new(
            "peers-echo",
            "500 peers echo 64 bytes without pause, over veth",
            Setup { workload: Workload::Echo { connections: 500 }, ..CROWD },
        ),
    ]
    .map(|scenario| scenario.over(&[Penstock, TcpCubic, TcpBbr]).seconds(5))
}

fn storms() -> [Scenario; 3] {
    let storm = |connections: usize| Setup {
        workload: Workload::Storm { connections },
        cores: Cores::Unpinned,
        warm_up: Duration::from_secs(2),
        ..DOWNLOAD
    };
    // With two to each core, they take two thirds of it from a side.
    let busy_threads: usize = 2 * available_parallelism().map_or(1, usize::from);
    [
        Scenario::new("storm-100k", "100,000 idle streams all echo at once", storm(100_000))
            .over(&[PenstockShared]),
        Scenario::new(
            "storm-40k-busy",
            "40,000 idle streams all echo at once, while other work takes two thirds of the CPU",
            Setup { busy_threads, ..storm(40_000) },
        )
        .over(&[PenstockShared]),
        Scenario::new(
            "storm-peers-busy",
            "10,000 idle peers all echo at once over veth, beside the same other work",
            Setup { busy_threads, workload: Workload::Storm { connections: 10_000 }, ..CROWD },
        )
        .over(&[Penstock, TcpCubic]),
    ]
    .map(|scenario| scenario.seconds(1))
}
