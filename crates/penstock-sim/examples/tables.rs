//! Tabulates the default controller on simulated paths, as Markdown.
//!
//! `cargo run --release -p penstock-sim --example tables -- [rows] [rival] [own] [cost] [alone]`

#[allow(dead_code, reason = "the tests use the rest")]
#[path = "../tests/paths/bottleneck.rs"]
mod bottleneck;
#[allow(dead_code, reason = "the tests use the rest")]
#[path = "../tests/paths/cases.rs"]
mod cases;

use std::process::ExitCode;
use std::time::Instant;

use bottleneck::{Bottleneck, SECOND, cubic, link};
use cases::{contest, efficiency, shares_beside};
use penstock_proto::Config;

const SEEDS: u64 = 3;
const TABLES: [(&str, fn()); 5] =
    [("rows", rows), ("rival", rival), ("own", own), ("cost", cost), ("alone", alone)];

fn main() -> ExitCode {
    let wanted: Vec<String> = std::env::args().skip(1).collect();
    let names = TABLES.map(|(name, _)| name);
    if let Some(unknown) = wanted.iter().find(|name| !names.contains(&name.as_str())) {
        eprintln!("{unknown:?} is not a table; choose from {names:?}");
        return ExitCode::FAILURE;
    }
    for (name, print) in TABLES {
        if wanted.is_empty() || wanted.iter().any(|wanted| wanted == name) {
            print();
        }
    }
    ExitCode::SUCCESS
}

fn header(columns: &[&str]) {
    println!("\n| {} |\n|{}", columns.join(" | "), "---|".repeat(columns.len()));
}

fn lowest(values: impl IntoIterator<Item = f64>) -> f64 {
    values.into_iter().fold(f64::INFINITY, f64::min)
}

fn highest(values: impl IntoIterator<Item = f64>) -> f64 {
    values.into_iter().fold(0.0, f64::max)
}

fn rows() {
    header(&["Path", "Goodput, Mbit/s", "Wire bytes for each byte"]);
    for row in cases::rows() {
        let runs: Vec<_> =
            (0..SEEDS).map(|seed| Bottleneck::alone(seed, row.link).run(row.time)).collect();
        let megabits = row.link.bits_per_second() as f64 / 1e6;
        let goodput = lowest(runs.iter().map(|run| run.total() * megabits));
        let cost = highest(runs.iter().map(|run| run.wire_cost));
        println!("| {} | {goodput:.1} | {cost:.3} |", row.name);
    }
}

fn alone() {
    header(&["Mbit/s", "ms", "Queue 0.1", "Queue 1", "Queue 10", "Most overflow"]);
    for megabits in [1, 10, 100, 1000] {
        for rtt_ms in [2, 20, 100, 600] {
            // The widest paths take minutes, and their seeds hardly differ.
            let seeds = if megabits * u64::from(rtt_ms) > 10_000 { 1 } else { SEEDS };
            let mut overflow: f64 = 0.0;
            let cells = [0.1, 1.0, 10.0].map(|queue| {
                let worst = [0.0, 0.01, 0.1].map(|loss| {
                    let worst = lowest((0..seeds).map(|seed| {
                        let (efficiency, report) = efficiency(seed, megabits, rtt_ms, loss, queue);
                        overflow = overflow.max(report.overflow);
                        efficiency
                    }));
                    format!("{:.0}", worst * 100.0)
                });
                worst.join(" / ")
            });
            println!(
                "| {megabits} | {rtt_ms} | {} | {:.0}% |",
                cells.join(" | "),
                overflow * 100.0
            );
        }
    }
}

fn rival() {
    header(&["Mbit/s", "ms", "Queue 0.1", "0.3", "1", "3", "10"]);
    for (megabits, rtt_ms, seconds) in [(50, 40, 30), (10, 40, 30), (25, 10, 30), (10, 150, 90)] {
        let cells = [0.1, 0.3, 1.0, 3.0, 10.0].map(|queue| {
            let link = link(megabits, rtt_ms).queue_bdp(queue);
            let shares = [false, true]
                .map(|paced| shares_beside(paced.into(), link, &cubic(paced), seconds * SECOND));
            let shares = shares.as_flattened().iter().map(|share| share * 100.0);
            format!("{:.0}–{:.0}", lowest(shares.clone()), highest(shares))
        });
        println!("| {megabits} | {rtt_ms} | {} |", cells.join(" | "));
    }
}

fn own() {
    header(&["Flows", "Mbit/s", "ms", "Loss", "Queue 0.1", "Queue 1", "Queue 10"]);
    let cases = [
        (4, 50, 40, 0.0),
        (4, 50, 40, 0.01),
        (12, 50, 40, 0.0),
        (4, 10, 40, 0.0),
        (4, 25, 10, 0.0),
    ];
    for (flows, megabits, rtt_ms, loss) in cases {
        let cells = [0.1, 1.0, 10.0].map(|queue| {
            let link = link(megabits, rtt_ms).loss(loss).queue_bdp(queue);
            let configs = vec![Config::new(); flows];
            let runs = [0, 1, 2]
                .map(|gap: u32| contest(gap.into(), link, &configs, gap * SECOND, 30 * SECOND));
            let index = lowest(runs.iter().map(|run| run.jain_index()));
            let overflow = highest(runs.iter().map(|run| run.overflow * 100.0));
            let queue = highest(runs.iter().map(|run| run.queue));
            format!("{index:.2}, {overflow:.1}%, {queue:.1}")
        });
        println!("| {flows} | {megabits} | {rtt_ms} | {}% | {} |", loss * 100.0, cells.join(" | "));
    }
}

/// Real time, for both endpoints and the simulator together. The least of three runs counts.
fn cost() {
    header(&["Path at 200 Mbit/s", "Time for each byte, against the first row"]);
    let mut first = None;
    for (rtt_ms, loss) in [(30, 0.0), (300, 0.0), (300, 0.005), (300, 0.05)] {
        let mut path = Bottleneck::alone(1, link(200, rtt_ms).loss(loss));
        path.run(5 * SECOND);
        let cost = lowest((0..3).map(|_| {
            let started = Instant::now();
            let goodput = path.run(2 * SECOND).total();
            started.elapsed().as_secs_f64() / goodput
        }));
        let ratio = cost / *first.get_or_insert(cost);
        println!("| {rtt_ms} ms, {}% loss | {ratio:.2} |", loss * 100.0);
    }
}
