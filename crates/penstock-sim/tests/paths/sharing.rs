//! Flows that share a bottleneck.

use penstock_proto::Config;

use crate::bottleneck::{MS, SECOND, cubic, link};
use crate::cases::{contest, shares_beside};

#[test]
fn cubic_gets_its_share_whoever_starts_first() {
    let cases = [
        (link(50, 40), false),
        (link(50, 40).queue_bdp(0.1), true),
        (link(10, 40).queue_bdp(0.5), true),
        (link(10, 20).queue_bdp(3.0), false),
    ];
    for (seed, (link, paced)) in (1..).zip(cases) {
        for share in shares_beside(seed, link, &cubic(paced), 30 * SECOND) {
            assert_in!(share, 0.2..0.75, "seed {seed}");
        }
    }
}

#[test]
fn four_flows_converge_to_equal_shares() {
    let indices = [(1, 0), (2, 1), (3, 3)].map(|(seed, gap)| {
        let flows = vec![Config::new(); 4];
        let report = contest(seed, link(50, 40), &flows, gap * SECOND, 30 * SECOND);
        assert_in!(report.jain_index(), 0.9.., "seed {seed}");
        assert_in!(report.total(), 0.92.., "seed {seed}");
        report.jain_index()
    });
    assert_in!(indices.iter().sum::<f64>() / 3.0, 0.95..);
}

#[test]
fn four_flows_neither_flood_a_shallow_queue_nor_fill_a_deep_one() {
    let run = |queue: f64| {
        contest(1, link(50, 40).queue_bdp(queue), &vec![Config::new(); 4], SECOND, 20 * SECOND)
    };
    let (shallow, deep) = (run(0.1), run(10.0));
    assert_in!(shallow.overflow, ..0.03);
    assert_in!(shallow.total(), 0.87..);
    assert_in!(deep.queue, ..4.0);
    assert_in!(deep.total(), 0.87..);
}

#[test]
fn twelve_flows_share_one_short_queue_however_they_start() {
    for gap in 0..6 {
        let (link, flows) = (link(50, 40).queue_bdp(10.0), vec![Config::new(); 12]);
        let report = contest(gap.into(), link, &flows, gap * SECOND, 30 * SECOND);
        assert_in!(report.jain_index(), 0.9.., "{gap} s apart");
        assert_in!(report.queue, ..2.0, "{gap} s apart");
        assert_in!(report.total(), 0.9.., "{gap} s apart");
    }
}

#[test]
fn flows_that_start_in_each_other_s_queue_do_not_take_it_for_a_rival_s() {
    for (seed, gap) in [(1, 50), (2, 80), (3, 120), (6, 60)] {
        let (link, flows) = (link(50, 40).queue_bdp(10.0), vec![Config::new(); 12]);
        let report = contest(seed, link, &flows, gap * MS, 30 * SECOND);
        assert_in!(report.queue, ..2.5, "{gap} ms apart");
        assert_in!(report.jain_index(), 0.85.., "{gap} ms apart");
    }
}

#[test]
fn four_flows_share_a_queue_of_four_packets() {
    for link in [link(10, 40), link(25, 10), link(20, 20)] {
        let indices = (0..16).map(|seed: u32| {
            let (link, flows) = (link.queue_bytes(4 * 1500), vec![Config::new(); 4]);
            let report = contest(seed.into(), link, &flows, seed % 3 * SECOND, 30 * SECOND);
            assert_in!(report.overflow, ..0.05, "seed {seed}, {link:?}");
            assert_in!(report.total(), 0.74.., "seed {seed}, {link:?}");
            report.jain_index()
        });
        assert_in!(indices.sum::<f64>() / 16.0, 0.8.., "{link:?}");
    }
}

#[test]
fn a_share_is_claimed_of_a_deep_queue_that_cubic_fills() {
    for (seed, paced) in [(0, false), (1, true)] {
        let link = link(50, 40).queue_bdp(10.0);
        for share in shares_beside(seed, link, &cubic(paced), 30 * SECOND) {
            assert_in!(share, 0.25..0.75, "seed {seed}");
        }
    }
}

#[test]
fn a_flow_that_joins_a_deep_queue_as_it_overflows_is_not_starved() {
    for (seed, gap) in [(2, 1200), (3, 1600)] {
        let (link, flows) = (link(50, 40).queue_bdp(10.0), [cubic(true), Config::new()]);
        let report = contest(seed, link, &flows, gap * MS, 30 * SECOND);
        assert_in!(report.share(1), 0.13.., "seed {seed}");
    }
}
