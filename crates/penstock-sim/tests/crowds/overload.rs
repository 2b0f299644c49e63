//! When loss persists, all that is sent falls: small messages, probes and redundancy too.

use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

use penstock_proto::Config;
use penstock_sim::runner::Verdict;
use penstock_wire::{Body, Packet};

use crate::comparison::cubic;
use crate::crowd::{Ask, Crowd, MS, SECOND, percentile};
use crate::rig::{Stretch, crowd, in_a_loop, link, on_schedule};

/// Counts the bytes of all packets, and of repair.
fn count_bytes(crowd: &mut Crowd) -> Rc<Cell<[usize; 2]>> {
    let counts = Rc::new(Cell::new([0; 2]));
    let shared = counts.clone();
    crowd.runner.set_filter(move |_, packet| {
        let ([all, repair], len) = (shared.get(), packet.bytes.len());
        let is_repair = matches!(Packet::decode(&packet.bytes).unwrap().body, Body::Repair(_));
        shared.set([all + len, repair + if is_repair { len } else { 0 }]);
        Verdict::Pass
    });
    counts
}

#[test]
fn small_messages_on_a_narrow_link_recover_from_loss() {
    for seed in 0..6 {
        let loss = if seed % 2 == 0 { 0.0 } else { 0.01 };
        let mut crowd = crowd(seed, link(1, 40).queue_bytes(30_000).loss(loss), 1, &Config::new());
        let ask = Ask { request: 200, reply: 200, wait: 100 * MS };
        (0..20).for_each(|user| crowd.add_user(on_schedule(0, user * 5 * MS, ask)));
        for (at, is_cut) in [(5000 * MS, loss == 0.0), (5100 * MS, false)] {
            crowd.run_until(at);
            crowd.change_links(|link| link.partitioned(is_cut));
        }
        crowd.run_until(30 * SECOND);
        assert_in!(percentile(&crowd.times_from(5 * SECOND), 95), ..200 * MS, "seed {seed}");
    }
}

#[test]
fn a_crowd_of_thin_streams_recovers_from_a_slow_moment() {
    for (seed, queue) in (0..).zip([1.0, 1.0, 0.3, 3.0]) {
        let link = link(3, 40).queue_bdp(queue);
        let mut crowd = crowd(seed, link, 40, &Config::new());
        for host in 0..40 {
            crowd.add_user(on_schedule(host, host as u32 * MS * 5 / 4, Ask::fetch(200, 50 * MS)));
        }
        crowd.run_until(5 * SECOND);
        crowd.change_links(|link| link.rate(300_000));
        crowd.run_until(5300 * MS);
        crowd.change_links(|_| link);
        crowd.run_until(9 * SECOND);
        assert_in!(Stretch::of(&mut crowd, 10 * SECOND).loss, ..0.01, "seed {seed}");
        assert_in!(percentile(&crowd.times_from(10 * SECOND), 95), ..100 * MS, "seed {seed}");
    }
}

#[test]
fn small_backlogs_count_against_the_window() {
    for (seed, len) in (0..).zip([1000, 200, 3000]) {
        let mut crowd = crowd(seed, link(10, 40), 1, &Config::new());
        let ask = Ask::fetch(len, Duration::ZERO);
        (0..500).for_each(|user| crowd.add_user(in_a_loop(0, user * MS, ask, false)));
        crowd.run_until(2 * SECOND);
        let stretch = Stretch::of(&mut crowd, 8 * SECOND);
        assert_in!(stretch.loss, ..0.02, "for {len}");
        assert_in!(stretch.total() * (len + 100) as f64 / len as f64, 8.0.., "for {len}");
    }
}

/// 200 hosts fetch `len` bytes again and again. Returns the share of repair too.
fn crowd_on_a_shallow_queue(len: u64, config: &Config) -> (Stretch, f64) {
    let mut crowd = crowd(1, link(100, 40).queue_bdp(0.1), 200, config);
    for host in 0..200 {
        crowd.add_user(in_a_loop(
            host,
            host as u32 * 5 * MS,
            Ask::fetch(len, Duration::ZERO),
            true,
        ));
    }
    let counts = count_bytes(&mut crowd);
    crowd.run_until(2 * SECOND);
    let stretch = Stretch::of(&mut crowd, 10 * SECOND);
    (stretch, counts.get()[1] as f64 / counts.get()[0] as f64)
}

#[test]
fn a_crowd_on_a_shallow_queue_draws_no_repair_and_loses_no_more_than_cubic() {
    for len in [20_000, 1_000_000] {
        let (ours, repair) = crowd_on_a_shallow_queue(len, &Config::new());
        let (theirs, _) = crowd_on_a_shallow_queue(len, &cubic());
        assert_in!(repair, ..0.005, "for {len}");
        assert_in!(ours.loss, ..theirs.loss, "for {len}");
        assert_in!(ours.jain_index(), theirs.jain_index() - 0.05.., "for {len}");
        assert_in!(ours.total(), theirs.total() * 0.95.., "for {len}");
    }
}

#[test]
fn a_path_that_has_gone_silent_is_probed_once_for_all_its_streams() {
    let mut crowd = crowd(1, link(10, 40), 1, &Config::new());
    let ask = Ask::fetch(500, 100 * MS);
    (0..200).for_each(|user| crowd.add_user(on_schedule(0, user * MS, ask)));
    crowd.run_until(3 * SECOND);
    crowd.change_links(|link| link.partitioned(true));
    crowd.run_until(6 * SECOND);
    let before = crowd.counters();
    crowd.run_until(10 * SECOND);
    for (before, after) in before.into_iter().zip(crowd.counters()) {
        assert_in!(after.offered - before.offered, 3..20);
    }
    crowd.change_links(|link| link.partitioned(false));
    crowd.stop_asking();
    crowd.finish_by(20 * SECOND);
    assert!(crowd.exchanges.iter().all(|exchange| exchange.took.is_some()));
}

#[test]
fn one_overflow_among_reordering_does_not_slow_later_fetches() {
    for seed in 0..20 {
        let link = link(100, 70).queue_bytes(200_000).reorder(0.005, (2 + seed as u32) * MS);
        let mut crowd = crowd(seed, link, 1, &Config::new());
        crowd.add_user(in_a_loop(0, Duration::ZERO, Ask::fetch(1_000_000, 2 * SECOND), seed < 10));
        crowd.run_until(20 * SECOND);
        assert_in!(percentile(&crowd.times_from(Duration::ZERO), 100), ..1500 * MS, "seed {seed}");
    }
}
