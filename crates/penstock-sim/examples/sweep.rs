//! Sets the default configuration beside CUBIC, on cases drawn at random.
//!
//! ```text
//! cargo run --release -p penstock-sim --example sweep -- [--chance] [FIRST_SEED [CASES]]
//! ```
//!
//! With `--chance`, CUBIC on other luck takes the default's place.

#[path = "../tests/crowds/case.rs"]
mod case;
#[path = "../tests/crowds/comparison.rs"]
mod comparison;
#[allow(dead_code, reason = "the tests use the rest")]
#[path = "../tests/crowds/crowd.rs"]
mod crowd;

use case::Case;
use clap::Parser;
use comparison::{Ratios, compare, cubic};
use crowd::percentile;
use penstock_proto::Config;

const WORST_SHOWN: usize = 12;

#[derive(Parser)]
struct Arguments {
    /// Sets CUBIC beside itself, to show what chance gives
    #[arg(long)]
    chance: bool,
    #[arg(default_value_t = 0)]
    first_seed: u32,
    #[arg(default_value_t = 400, value_parser = clap::value_parser!(u32).range(1..))]
    cases: u32,
}

fn main() {
    let Arguments { chance, first_seed, cases } = Arguments::parse();
    let (config, luck) = if chance { (cubic(), 1) } else { (Config::new(), 0) };
    let first = u64::from(first_seed);
    if cases == 1 {
        let case = Case::draw(first);
        println!("{case}");
        for (name, config, luck) in [("Ours", config, luck), ("CUBIC", cubic(), 0)] {
            let case::Outcome { median, p99, wire_bytes, dropped } = case.run(&config, luck);
            let dropped = dropped * 100.0;
            println!(
                "{name}: median {median:.1?}, p99 {p99:.1?}, {wire_bytes} B, {dropped:.1}% dropped"
            );
        }
        return;
    }
    let mut all = compare(first..first + u64::from(cases), &config, luck);
    print_spread(&all);

    all.retain(Ratios::is_worse);
    all.sort_by(|a, b| b.highest().total_cmp(&a.highest()));
    let flag = if chance { "--chance " } else { "" };
    for Ratios { seed, median, p99, wire_bytes } in all.into_iter().take(WORST_SHOWN) {
        let bytes = wire_bytes.map_or(String::new(), |ratio| format!(", bytes {ratio:.2}"));
        println!("\nMedian {median:.2}, p99 {p99:.2}{bytes}: {}", Case::draw(seed));
        println!("  cargo run --release -p penstock-sim --example sweep -- {flag}{seed} 1");
    }
}

fn print_spread(all: &[Ratios]) {
    let share = |is_so: fn(&Ratios) -> bool| {
        100.0 * all.iter().filter(|case| is_so(case)).count() as f64 / all.len() as f64
    };
    println!(
        "Of {} cases, {:.1}% are worse, {:.2}% by three times, and {:.1}% are better.\n",
        all.len(),
        share(Ratios::is_worse),
        share(|case| case.highest() >= 3.0),
        share(Ratios::is_better),
    );
    println!(
        "| Over CUBIC's | Lowest | 5% | 25% | Middle | 75% | 95% | Highest |\n|{}",
        "---|".repeat(8)
    );
    let columns: [(&str, Vec<f64>); 3] = [
        ("Median", all.iter().map(|case| case.median).collect()),
        ("99th percentile", all.iter().map(|case| case.p99).collect()),
        ("Wire bytes", all.iter().filter_map(|case| case.wire_bytes).collect()),
    ];
    for (name, mut ratios) in columns.into_iter().filter(|(_, ratios)| !ratios.is_empty()) {
        ratios.sort_by(f64::total_cmp);
        let cells = [0, 5, 25, 50, 75, 95, 100].map(|at| format!("{:.2}", percentile(&ratios, at)));
        println!("| {name} | {} |", cells.join(" | "));
    }
}
