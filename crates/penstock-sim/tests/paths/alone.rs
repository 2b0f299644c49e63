//! One flow on a path that stays as it is.

use penstock_proto::Config;
use penstock_sim::Link;
use penstock_sim::runner::Verdict;

use crate::bottleneck::{Bottleneck, MS, SECOND, cubic, link};
use crate::cases::{efficiency, rows};

#[test]
fn the_headline_paths_are_filled_from_a_cold_start() {
    for row in rows() {
        let report = Bottleneck::alone(1, row.link).run(row.time);
        assert_in!(report.total(), row.floor.., "on {}", row.name);
    }
}

#[test]
fn a_quick_sweep_keeps_its_floors() {
    for (megabits, rtt_ms) in [(1, 2), (1, 600), (10, 100), (100, 10), (300, 4)] {
        for (loss, floors) in [(0.0, [0.88, 0.94]), (0.01, [0.73, 0.93]), (0.1, [0.75, 0.76])] {
            for (queue, floor) in [0.1, 10.0].into_iter().zip(floors) {
                let (seed, case) = (rtt_ms.into(), (megabits, rtt_ms, loss, queue));
                let (efficiency, report) = efficiency(seed, megabits, rtt_ms, loss, queue);
                assert_in!(efficiency, floor.., "at {case:?}, seed {seed}");
                assert_in!(report.overflow, ..0.08 + loss * 0.7, "at {case:?}, seed {seed}");
            }
        }
    }
}

#[test]
fn a_deep_queue_stays_nearly_empty() {
    let mut path = Bottleneck::alone(1, link(20, 40).queue_bdp(10.0));
    path.run(SECOND);
    assert_in!(path.run(15 * SECOND).queue, ..0.15);
}

#[test]
fn headers_acknowledgements_and_repeats_cost_little() {
    assert_in!(Bottleneck::alone(1, link(50, 40).loss(0.01)).run(10 * SECOND).wire_cost, ..1.11);
}

#[test]
fn reordering_is_learnt_and_its_false_alarms_are_undone() {
    for config in [Config::new(), cubic(true)] {
        let mut path = Bottleneck::new(1, link(50, 40).reorder(0.05, 10 * MS));
        path.start(&config);
        path.run(3 * SECOND);
        let learnt = path.stats(0).spurious_losses;
        assert_in!(learnt, 1..200, "with {config:?}");
        assert_in!(path.run(3 * SECOND).total(), 0.9.., "with {config:?}");
        assert_in!(path.stats(0).spurious_losses - learnt, ..20, "with {config:?}");
    }
}

#[test]
fn jitter_and_bursts_of_loss_are_not_taken_for_congestion() {
    let links = [
        link(20, 40).jitter(20 * MS),
        link(20, 40).jitter(20 * MS).loss(0.01),
        link(20, 40).jitter(2 * MS).loss(0.05),
        link(20, 40).burst_loss(0.02, 10.0),
        Link::wifi(),
        Link::mobile(),
    ];
    for link in links {
        let totals =
            [1, 2, 3, 4, 5, 6].map(|seed| Bottleneck::alone(seed, link).run(15 * SECOND).total());
        // A burst that takes a whole flight goes on to take the probes, which come a second apart.
        let floor = if link == links[3] { 0.55 } else { 0.75 };
        assert_in!(totals.iter().sum::<f64>() / 6.0, floor.., "{totals:?} on {link:?}");
    }
}

#[test]
fn a_slow_link_with_a_tiny_round_trip_is_filled_and_not_flooded() {
    for queue in [24_000, 2_400_000] {
        let link = link(10, 0).rtt(MS / 50).queue_bytes(queue);
        let mut path = Bottleneck::alone(1, link);
        let report = path.run(3 * SECOND);
        assert_in!(report.total(), 0.93..);
        assert_in!(report.overflow, ..0.02);
        assert_in!(path.stats(0).rtt, ..25 * MS);
    }
}

#[test]
fn both_directions_are_filled_at_once() {
    for loss in [0.0, 0.01] {
        let mut path = Bottleneck::new(1, link(20, 40).loss(loss));
        let [near, far] = path.add_hosts(&Config::new());
        path.start_between(near, far);
        path.start_between(far, near);
        for goodput in path.run(15 * SECOND).goodput {
            assert_in!(goodput, 0.7.., "at loss {loss}");
        }
    }
}

#[test]
fn a_rate_cap_is_reached_and_not_passed() {
    for link in [link(100, 40), link(100, 4).loss(0.01), Link::lan().rate(100_000_000).loss(0.01)] {
        for megabits in [1, 30] {
            let mut path = Bottleneck::new(1, link);
            path.start(&Config::new().rate_cap(megabits * 1_000_000));
            path.run(SECOND);
            let of_cap = path.run(4 * SECOND).total() * 100.0 / megabits as f64;
            assert_in!(of_cap, 0.92..1.0, "at {megabits} Mbit/s on {link:?}");
        }
    }
}

#[test]
fn a_pause_of_the_host_does_not_end_startup() {
    let is_slow = |&seed: &u64| {
        let mut path = Bottleneck::alone(seed, link(100, 40).reorder(0.05, 10 * MS).jitter(2 * MS));
        let pause = (100 + 2 * seed as u32) * MS..(140 + 2 * seed as u32) * MS;
        path.runner.set_filter(move |time, _| match pause.contains(&time) {
            true => Verdict::Delay(pause.end - time),
            false => Verdict::Pass,
        });
        path.run(500 * MS);
        path.run(200 * MS).total() < 0.7
    };
    let slow_seeds: Vec<u64> = (0..60).filter(is_slow).collect();
    assert!(slow_seeds.len() <= 10, "seeds {slow_seeds:?}");
}
