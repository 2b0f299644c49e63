//! The protocol's six properties, on random workloads over random bad networks.
//!
//! 1. If incarnation x opens to y, then y opens to x or to nobody.
//! 2. An incarnation accepts data only from the one that it opened to.
//! 3. Bytes arrive once, in order, unchanged, and the end of the stream only after all of them.
//! 4. Without failures, opening and delivery make progress.
//! 5. Every exchange ends, leaving nothing behind, and a reject never answers a reject.
//! 6. A path with nothing in flight and something to send has a time at which it sends.
//!
//! `PENSTOCK_SEED=17` replays one seed, and prints its packets with `--nocapture`.
//! `PENSTOCK_SEEDS=50000` runs that many in place of 1,000.

mod application;
mod ledger;
mod scenario;
mod senders;
mod world;

use std::panic::catch_unwind;

use world::{Tally, World};

const SEEDS: u64 = 1000;

fn setting(name: &str) -> Option<u64> {
    let text = std::env::var(name).ok()?;
    Some(text.parse().unwrap_or_else(|_| panic!("{name} is {text:?}, but must be a whole number")))
}

#[test]
fn the_six_properties_hold() {
    if let Some(seed) = setting("PENSTOCK_SEED") {
        return println!("{:?}", World::new(seed, true).run());
    }
    let seeds = setting("PENSTOCK_SEEDS").unwrap_or(SEEDS);
    let (mut total, mut failed) = (Tally::new(), Vec::new());
    for seed in 0..seeds {
        match catch_unwind(|| World::new(seed, false).run()) {
            Ok(tally) => tally.into_iter().for_each(|(name, count)| {
                *total.entry(name).or_default() += count;
            }),
            Err(_) => {
                eprintln!("replay that with PENSTOCK_SEED={seed}");
                failed.push(seed);
            }
        }
        assert!(failed.len() < 10, "these seeds failed, and the rest were not run: {failed:?}");
    }
    assert!(failed.is_empty(), "these seeds failed: {failed:?}");
    println!("{total:#?}");
    for (name, count) in total {
        assert!(count > 0 || seeds < SEEDS, "no seed had any {name}, so that went untested");
    }
}
