//! Repair costs little where it helps, and nothing elsewhere.

use penstock_sim::Link;

use crate::rig::{MS, Tally, Trial, Work, link};

#[test]
fn it_adds_at_most_a_quarter_at_three_percent_loss() {
    let sizes = [1000, 3000, 8000, 20_000, 50_000, 300_000];
    for (seed, len) in (0..).zip(sizes.repeat(3)) {
        let work = Work::fetch(len, 1, (1_500_000 / len).min(300)).on_open_stream(50 * MS);
        let tally: Tally = Trial::new(seed, link(100, 40).loss(0.03)).exchange(work);
        // A covered packet also leaves room for a repair packet's longer header.
        let narrower: f64 = (30 * tally.covered_packets) as f64 / tally.wire_bytes as f64;
        let added: f64 = tally.overhead() + if len > 1000 { narrower } else { 0.0 };
        println!("{len} bytes, seed {seed}: {added:.3}");
        assert!((0.02..=0.25).contains(&added), "{added} for {len}, seed {seed}");
    }
}

#[test]
fn a_clean_path_gets_none() {
    for seed in 0..5 {
        let link = link(100, 40).queue_bdp(4.0).jitter(seed as u32 * MS / 10);
        let fetches = Trial::new(seed, link).exchange(Work::fetch(50_000, 4, 10));
        for tally in [fetches, Trial::new(seed, link).echo(20 * MS, 100)] {
            assert_eq!((tally.repair_bytes, tally.covered_packets), (0, 0), "seed {seed}");
        }
    }
}

#[test]
fn the_middle_of_a_long_transfer_gets_none() {
    for seed in 0..3 {
        let tally =
            Trial::new(seed, link(50, 40).loss(0.03)).exchange(Work::fetch(10_000_000, 1, 1));
        assert!(
            (1..1200).contains(&tally.covered_packets),
            "seed {seed}: {}",
            tally.covered_packets
        );
        assert!(tally.overhead() < 0.005, "seed {seed}: {}", tally.overhead());
    }
}

#[test]
fn congestion_seldom_draws_any() {
    let links: [(&str, Link); 7] = [
        ("a queue of one round trip", link(20, 40)),
        ("eight packets at 1 Mbit/s", link(1, 40).queue_bytes(12_000)),
        ("eight packets at 20 Mbit/s", link(20, 40).queue_bytes(12_000)),
        ("eight packets at 100 Mbit/s", link(100, 40).queue_bytes(12_000)),
        ("a short queue with jitter", link(20, 40).queue_bdp(0.25).jitter(2 * MS)),
        ("CoDel", link(5, 40).queue_bdp(10.0).codel()),
        ("a policer", link(100, 40).policer(10_000_000, 30_000)),
    ];
    let paused = Work::fetch(100_000, 1, 30).on_open_stream(100 * MS);
    for (name, link) in links {
        for work in [Work::fetch(20_000, 32, 10), Work::fetch(300_000, 4, 5), paused] {
            for seed in 0..2 {
                let overhead: f64 = Trial::new(seed, link).exchange(work).overhead();
                println!("{overhead:.4} with {name}, {}, seed {seed}", work.reply);
                assert_in!(overhead, ..0.005, "with {name}, {work:?}, seed {seed}");
            }
        }
    }
}

#[test]
fn it_stops_when_the_loss_does() {
    let mut trial = Trial::new(1, link(100, 40).loss(0.05));
    let (control, repaired) = (trial.sim.control(), trial.watch());
    trial.sim.client("weather", async move {
        tokio::time::sleep(4000 * MS).await;
        control.link(link(100, 40));
        tokio::time::sleep(2000 * MS).await;
        let before: u64 = repaired().repair_bytes;
        tokio::time::sleep(3000 * MS).await;
        assert!(before > 0 && repaired().repair_bytes == before);
        Ok(())
    });
    trial.exchange(Work::fetch(50_000, 1, 100).on_open_stream(50 * MS));
}
