//! What it costs to reach a peer that Penstock alone cannot: connect, ask and read.

use std::time::Duration;

use super::definition::{Group, Scenario};
use super::emulated::{bulk, link};
use super::target::{Target, median};
use crate::job::Transport::{self, *};
use crate::job::Workload;
use crate::report::Metric::P50Us;
use crate::trial::Barrier::{self, SilentAddress, UdpDropped};
use crate::trial::Setup;

const RTT_MS: u64 = 80;

/// A pair of scenarios: the first connection, and later ones.
fn first_and_again(
    names: [&'static str; 2],
    (reply, barrier, what): (usize, Option<Barrier>, &str),
    transports: &[Transport],
) -> [Scenario; 2] {
    [(names[0], "first contact", None), (names[1], "later", Some(Duration::from_millis(100)))].map(
        |(name, when, pause)| {
            let workload = Workload::Fetch { reply, pause };
            let warm_up = Duration::from_secs(pause.is_some().into());
            let setup = Setup { workload, barrier, warm_up, ..bulk(link(100, RTT_MS)) };
            let size: usize = reply / 1000;
            let description = format!("Fetch {size} KB {what}, {when}; 100 Mbit/s, {RTT_MS} ms");
            let seconds: u64 = if pause.is_some() { 3 } else { 1 };
            Scenario::new(name, description, setup).over(transports).seconds(seconds)
        },
    )
}

pub fn group() -> Group {
    let ours: &[Transport] = &[Penstock, PenstockFallback];
    let scenarios = [
        first_and_again(["open-first", "open-again"], (100_000, None, "with UDP open"), ours),
        first_and_again(
            ["blocked-first", "blocked-again"],
            (1000, Some(UdpDropped), "with UDP dropped"),
            &[PenstockFallback, TcpCubic],
        ),
        first_and_again(
            ["mixed-first", "mixed-again"],
            (1000, None, "with only TCP at one end"),
            &[PenstockFromTcp, PenstockToTcp, Penstock, TcpCubic],
        ),
        first_and_again(
            ["silent-first", "silent-again"],
            (1000, Some(SilentAddress), "by a name whose first address is silent"),
            ours,
        ),
    ];
    Group {
        name: "reach",
        scenarios: scenarios.into_iter().flatten().collect(),
        targets: targets(),
    }
}

fn targets() -> Vec<Target> {
    let time = |scenario: &'static str, transport: Transport| median(scenario, transport, P50Us);
    let ratio = |scenario: &'static str, ours: Transport, other: Transport| {
        let figure = time(scenario, ours) / time(scenario, other);
        Target::new(format!("{scenario}: {ours} / {other}"), figure)
    };
    let micros = |scenario: &'static str, ours: Transport| {
        Target::new(format!("{scenario}: {ours}, µs"), time(scenario, ours))
    };
    let mut targets: Vec<Target> = vec![
        ratio("open-again", PenstockFallback, Penstock).at_most(1.1),
        micros("blocked-first", PenstockFallback).at_most(500_000.0),
        ratio("blocked-again", PenstockFallback, TcpCubic).at_most(1.1),
        ratio("mixed-first", PenstockFromTcp, TcpCubic).at_most(1.1),
        // Three round trips to TCP's two, and a tenth of one for the hosts.
        ratio("mixed-first", PenstockToTcp, TcpCubic).at_most(1.55),
        ratio("mixed-again", PenstockToTcp, TcpCubic).at_most(1.1),
    ];
    for ours in [Penstock, PenstockFallback] {
        targets.push(micros("silent-first", ours).at_most(1_000_000.0));
        let figure = time("silent-again", ours) / time("mixed-again", Penstock);
        let description = format!("silent-again: {ours} / penstock by address");
        targets.push(Target::new(description, figure).at_most(1.05));
    }
    targets
}
