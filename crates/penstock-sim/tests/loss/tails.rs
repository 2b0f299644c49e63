//! The slowest exchanges, which are those that lose a packet.

use std::time::Duration;

use crate::rig::{MS, Trial, Work, link};

/// The 95th percentile over all the seeds, with the large part going each way.
#[track_caller]
fn assert_p95(work: Work, (megabits, rtt_ms): (u64, u32), round_trips: f64) {
    for work in [work, work.reversed()] {
        let link = link(megabits, rtt_ms).loss(0.03);
        let mut all = Trial::new(0, link).exchange(work);
        (1..4).for_each(|seed| all.times.extend(Trial::new(seed, link).exchange(work).times));
        let p95: f64 = all.percentile(95).div_duration_f64(rtt_ms * MS);
        println!("{work:?} at {megabits} Mbit/s, {rtt_ms} ms: {p95:.2} round trips");
        assert_in!(p95, ..=round_trips, "{work:?}");
    }
}

#[test]
fn small_transfers_on_new_connections() {
    assert_p95(Work::fetch(20_000, 8, 50), (100, 40), 3.3);
    assert_p95(Work::fetch(8000, 2, 100), (20, 120), 3.3);
}

#[test]
fn larger_transfers_on_new_connections() {
    assert_p95(Work::fetch(300_000, 4, 50), (100, 40), 6.3);
}

#[test]
fn transfers_on_an_open_stream() {
    assert_p95(Work::fetch(50_000, 1, 125).on_open_stream(200 * MS), (100, 40), 2.1);
    assert_p95(Work::fetch(15_000, 1, 200).on_open_stream(500 * MS), (10, 80), 2.0);
}

#[test]
fn small_messages_lose_no_round_trip_and_cost_few_bytes() {
    for (rtt_ms, interval_ms, seeds) in [(40, 20, 0..8), (50, 20, 0..1), (150, 30, 0..1)] {
        for seed in seeds {
            let link = link(100, rtt_ms).loss(0.05);
            let tally = Trial::new(seed, link).echo(interval_ms * MS, 1500);
            let (p99, bytes): (Duration, u64) = (tally.percentile(99), tally.wire_bytes / 1500);
            println!("{rtt_ms} ms, seed {seed}: {p99:?}, {bytes} bytes");
            assert_in!(p99, ..rtt_ms * MS * 8 / 5, "at {rtt_ms} ms, seed {seed}");
            assert!(rtt_ms != 40 || bytes <= 700, "{bytes} bytes, seed {seed}");
        }
    }
}
