//! Slow, long and lossy paths. Each loses packets in both directions, and has a queue of one
//! bandwidth-delay product unless it says otherwise.

use std::time::Duration;

use penstock_sim::Link;

use super::definition::{Group, Scenario};
use super::loopback::GROWTH_ALLOWANCE;
use super::target::{Target, median, ratio};
use crate::job::Direction::{self, Download, Upload};
use crate::job::Transport::{self, *};
use crate::job::{Runtime, Workload};
use crate::path::Path;
use crate::report::Metric::*;
use crate::trial::{Cores, Setup, Stops};

const EVERYONE: &[Transport] = &[Penstock, TcpCubic, TcpBbr, QuinnCubic, QuinnBbr, Kcp];
const WITH_TUNED_TCP: &[Transport] =
    &[Penstock, TcpCubic, TcpBbr, TcpCubicTuned, TcpBbrTuned, QuinnCubic, QuinnBbr, Kcp];
/// The scenarios that time an echo beside transfers, with the number and direction of those.
const ECHO_BESIDE: [(&str, usize, Direction); 4] = [
    ("beside-8-downloads", 8, Download),
    ("beside-32-downloads", 32, Download),
    ("beside-8-uploads", 8, Upload),
    ("beside-32-uploads", 32, Upload),
];

pub fn group() -> Group {
    let scenarios = [bad_paths(), messages(), sharing(), echo_beside(), growth()]
        .into_iter()
        .flatten()
        .collect();
    let targets = [targets(), echo_beside_targets()].into_iter().flatten().collect();
    Group { name: "emulated", scenarios, targets }
}

pub fn link(megabits: u64, rtt_ms: u64) -> Link {
    Link::new().rate(megabits * 1_000_000).rtt(Duration::from_millis(rtt_ms)).queue_bdp(1.0)
}

pub fn bulk(link: Link) -> Setup {
    Setup {
        workload: Workload::uploads(1),
        path: Path::Emulated { down: link, up: link },
        cores: Cores::Unpinned,
        runtime: Runtime::CurrentThread,
        // Slow start is part of the result.
        warm_up: Duration::ZERO,
        rival: None,
        outage: None,
        measured_link: None,
        stops: None,
        socket_buffer: None,
        barrier: None,
        has_many_addresses: false,
        busy_threads: 0,
    }
}

fn bad_paths() -> Vec<Scenario> {
    let lossy = |name, percent: f64| {
        let description = format!("100 Mbit/s, 40 ms, {percent}% loss");
        let scenario = Scenario::new(name, description, bulk(link(100, 40).loss(percent / 100.0)));
        Scenario { loss_percent: Some(percent), ..scenario }.over(EVERYONE).seconds(10)
    };
    vec![
        lossy("clean", 0.0).quick(3.0),
        lossy("loss-0.1", 0.1),
        lossy("loss-1", 1.0).quick(3.0),
        lossy("loss-5", 5.0).quick(3.0),
        lossy("loss-10", 10.0),
        Scenario::new(
            "reorder",
            "100 Mbit/s, 40 ms, 5% of packets 10 ms late",
            bulk(link(100, 40).reorder(0.05, Duration::from_millis(10))),
        )
        .over(EVERYONE)
        .seconds(10),
        Scenario::new("long-path", "300 Mbit/s, 200 ms", bulk(link(300, 200)))
            .over(WITH_TUNED_TCP)
            .seconds(15),
        Scenario::new(
            "mtu-1300",
            "100 Mbit/s, 40 ms, packets over 1,300 bytes silently dropped",
            bulk(link(100, 40).mtu(1300)),
        )
        .over(WITH_TUNED_TCP)
        .seconds(10),
        Scenario::new(
            "outage",
            "100 Mbit/s, 40 ms, cut from second 3 to second 23, then the window",
            Setup { outage: Some(Duration::from_secs(20)), ..bulk(link(100, 40)) },
        )
        .over(&[Penstock, TcpCubic, QuinnCubic])
        .seconds(20),
        Scenario::new(
            "stops",
            "One download, each side stopped for 20 ms five times a second; 100 Mbit/s, 40 ms",
            Setup {
                workload: Workload::downloads(1),
                stops: Some(Stops {
                    length: Duration::from_millis(20),
                    period: Duration::from_millis(200),
                }),
                ..bulk(link(100, 40))
            },
        )
        .over(&[Penstock, TcpCubic, TcpBbr])
        .seconds(10),
    ]
}

fn messages() -> Vec<Scenario> {
    vec![
        Scenario::new(
            "paced",
            "64-byte echo every 20 ms; 100 Mbit/s, 40 ms, 5% loss",
            Setup {
                workload: Workload::Paced { interval: Duration::from_millis(20) },
                ..bulk(link(100, 40).loss(0.05))
            },
        )
        .over(&[Penstock, TcpCubic, TcpBbr, TcpThin, QuinnCubic, QuinnBbr, Kcp])
        .seconds(30)
        .quick(4.0),
        Scenario::new(
            "repeat",
            "Connect to a known server, send 5,000 bytes, get 64; 100 Mbit/s, 40 ms",
            Setup {
                workload: Workload::Transaction { request: 5000, half_close: true },
                warm_up: Duration::from_millis(300),
                ..bulk(link(100, 40))
            },
        )
        .over(&[PenstockEarly, Penstock, TcpCubic, TcpFastOpen, QuinnCubic])
        .quick(0.6),
    ]
}

fn sharing() -> Vec<Scenario> {
    vec![
        Scenario::new(
            "beside-cubic",
            "One flow beside one of kernel CUBIC; 50 Mbit/s, 40 ms",
            Setup { rival: Some(TcpCubic), ..bulk(link(50, 40)) },
        )
        .over(EVERYONE)
        .seconds(30),
        Scenario::new(
            "four-flows",
            "Four flows of one transport; 50 Mbit/s, 40 ms",
            Setup { workload: Workload::uploads(4), ..bulk(link(50, 40)) },
        )
        .over(EVERYONE)
        .seconds(30),
        Scenario::new(
            "eight-beside-cubic",
            "Eight downloads beside one of kernel CUBIC; 20 Mbit/s, 40 ms",
            Setup { workload: Workload::downloads(8), rival: Some(TcpCubic), ..bulk(link(20, 40)) },
        )
        .over(&[Penstock, PenstockShared, TcpCubic, TcpBbr])
        .seconds(30),
    ]
}

fn echo_beside() -> Vec<Scenario> {
    let scenario = |(name, flows, direction): (&'static str, usize, Direction)| {
        let transfers: &str = if direction == Upload { "uploads" } else { "downloads" };
        let description: String = format!(
            "64-byte echo beside {flows} {transfers}; 20 Mbit/s, 40 ms, a queue of 20 round trips"
        );
        // On a schedule: one at a time would take few samples just when the queue is long.
        let interval = Duration::from_millis(100);
        let workload = Workload::EchoBesideBulk { flows, direction, interval };
        Scenario::new(name, description, Setup { workload, ..bulk(link(20, 40).queue_bdp(20.0)) })
            .over(&[Penstock, PenstockShared, TcpCubic, TcpBbr])
            .seconds(30)
    };
    ECHO_BESIDE.map(scenario).into()
}

fn echo_beside_targets() -> Vec<Target> {
    let both = |(name, ..): (&'static str, usize, Direction)| {
        [
            Target::new(format!("{name}: p95 of the echo, µs"), median(name, Penstock, P95Us))
                .at_most(90_000.0),
            ratio(name, "goodput", GoodputMbitS, TcpBbr).at_least(0.95),
        ]
    };
    ECHO_BESIDE.into_iter().flat_map(both).collect()
}

/// Pairs that differ tenfold in one thing, at one rate.
fn growth() -> Vec<Scenario> {
    [
        ("window-1x", "100 Mbit/s, 20 ms", link(100, 20)),
        ("window-10x", "100 Mbit/s, 200 ms", link(100, 200)),
        ("holes-1x", "100 Mbit/s, 200 ms, 0.5% loss", link(100, 200).loss(0.005)),
        ("holes-10x", "100 Mbit/s, 200 ms, 5% loss", link(100, 200).loss(0.05)),
    ]
    .map(|(name, description, link)| Scenario::new(name, description, bulk(link)).seconds(10))
    .into()
}

fn targets() -> Vec<Target> {
    let ours = |scenario, metric| median(scenario, Penstock, metric);
    let near_bbr = |scenario| ratio(scenario, "goodput", GoodputMbitS, TcpBbr).at_least(0.95);
    let growth = |large, small| {
        let ratio = ours(large, CpuSPerGb) / ours(small, CpuSPerGb);
        Target::new(format!("{large}: CPU for each byte / {small}"), ratio)
            .at_most(GROWTH_ALLOWANCE)
    };
    let long_path = |transport| median("long-path", transport, GoodputMbitS);
    let paced = |transport| median("paced", transport, P99Us);
    vec![
        near_bbr("clean"),
        near_bbr("loss-1"),
        near_bbr("loss-5"),
        near_bbr("reorder"),
        Target::new("loss-1: wire bytes / payload", ours("loss-1", WirePerPayload)).at_most(1.12),
        Target::new(
            "long-path: goodput / the better untuned kernel TCP",
            long_path(Penstock) / long_path(TcpCubic).max(long_path(TcpBbr)),
        )
        .at_least(2.0),
        Target::new("mtu-1300: Mbit/s of the link's 100", ours("mtu-1300", GoodputMbitS))
            .at_least(75.0),
        Target::new("outage: seconds from repair to data", ours("outage", RecoveryS)).at_most(2.0),
        Target::new(
            "paced: p99 / the better kernel TCP",
            paced(Penstock) / paced(TcpCubic).min(paced(TcpBbr)),
        )
        .at_most(0.45),
        Target::new("paced: p99, µs", paced(Penstock)).at_most(62_000.0),
        Target::new("paced: wire bytes for each echo", ours("paced", WireBytesPerExchange))
            .at_most(700.0),
        Target::new("repeat: median µs with connect_early", median("repeat", PenstockEarly, P50Us))
            .at_most(55_000.0),
        Target::new("beside-cubic: our share, %", ours("beside-cubic", SharePercent))
            .at_least(25.0)
            .at_most(75.0),
        Target::new("four-flows: Jain's index", ours("four-flows", JainIndex)).at_least(0.95),
        Target::new("eight-beside-cubic: our share, %", ours("eight-beside-cubic", SharePercent))
            .at_least(35.0)
            .at_most(65.0),
        ratio("stops", "goodput", GoodputMbitS, TcpBbr).at_least(0.9),
        growth("window-10x", "window-1x"),
        growth("holes-10x", "holes-1x"),
    ]
}
