//! The links that people have at home and on the move: cellular, policed, lopsided and managed.

use std::time::Duration;

use penstock_proto::Config;
use penstock_sim::Link;
use penstock_sim::link::Trace;

use crate::bottleneck::{Bottleneck, MS, Report, SECOND, cubic, link};
use crate::exchanges::percentile;

/// Queues of `queue` bytes each way, and a round trip of 40 ms.
fn lopsided(seed: u64, [down, up]: [u64; 2], queue: usize) -> Bottleneck {
    Bottleneck::lopsided(seed, link(down, 40).queue_bytes(queue), link(up, 40).queue_bytes(queue))
}

#[test]
fn a_cellular_link_is_used_well_and_its_deep_queue_is_not() {
    let shares = (0..8).map(|seed| {
        let run = |config: Config| {
            let mut path = Bottleneck::lopsided(seed, Link::cellular(seed), Link::cellular(!seed));
            path.download_with_echo(&config, 30 * SECOND)
        };
        // CUBIC keeps seconds of data queued, so it gets all that the link has, outages or not.
        let ((megabits, echoes), (most, _)) = (run(Config::new()), run(cubic(true)));
        assert_in!(percentile(echoes.clone(), 50), ..130 * MS, "seed {seed}");
        assert_in!(percentile(echoes, 95), ..SECOND, "seed {seed}");
        assert_in!(megabits / most, 0.7.., "seed {seed}");
        megabits / most
    });
    assert_in!(shares.sum::<f64>() / 8.0, 0.92..);
}

#[test]
fn a_radio_that_stalls_both_ways_gets_few_resends() {
    for seed in 0..4 {
        // It stops for up to two seconds in every five.
        let is_up =
            |time: &u32| time % 5000 >= 300 + (time / 5000 + seed) % 4 * 550 || *time < 2000;
        let radio: Link = link(10, 40)
            .queue_bdp(30.0)
            .trace(Trace::from_millis((1..40_000).filter(is_up)).unwrap());
        let [ours, theirs] = [Config::new(), cubic(true)].map(|config| {
            let mut path = Bottleneck::lopsided(seed.into(), radio, radio);
            path.start(&config);
            path.run(39 * SECOND)
        });
        assert_in!(ours.wire_cost, ..theirs.wire_cost * 1.02, "seed {seed}");
        assert_in!(ours.total(), theirs.total() * 0.85.., "seed {seed}");
    }
}

#[test]
fn a_policer_s_rate_is_reached_with_little_waste() {
    for (megabits, bucket, rtt_ms) in [(10, 500_000, 40), (10, 30_000, 40), (20, 2_000_000, 20)] {
        for seed in 0..5 {
            let link: Link = link(100, rtt_ms).policer(megabits * 1_000_000, bucket);
            let report: Report = Bottleneck::alone(seed, link).run(15 * SECOND);
            assert_in!(report.total() * 100.0 / megabits as f64, 0.93.., "seed {seed}, {link:?}");
            assert_in!(report.wire_cost, ..1.17, "seed {seed}, {link:?}");
        }
    }
}

#[test]
fn the_link_is_filled_again_when_a_policer_has_gone() {
    let mut path = Bottleneck::alone(1, link(50, 40).policer(5_000_000, 100_000));
    path.run(20 * SECOND);
    path.set_link(link(50, 40));
    path.run(8 * SECOND);
    assert_in!(path.run(2 * SECOND).total(), 0.9..);
}

#[test]
fn acknowledgements_fit_a_thin_way_back() {
    for seed in 0..5 {
        let mut path: Bottleneck = lopsided(seed, [100, 1], 200_000);
        path.start(&Config::new());
        assert_in!(path.run(15 * SECOND).total(), 0.88.., "seed {seed}");
    }
}

#[test]
fn a_download_and_an_upload_do_not_slow_each_other() {
    let downloads = (0..5).map(|seed| {
        let mut path: Bottleneck = lopsided(seed, [50, 5], 300_000);
        let [server, client] = path.add_hosts(&Config::new());
        path.start_between(server, client);
        path.start_between(client, server);
        let report: Report = path.run(15 * SECOND);
        assert_in!(report.goodput[0] * 50.0, 31.0.., "seed {seed}");
        assert_in!(report.goodput[1] * 50.0, 3.8.., "seed {seed}");
        report.goodput[0] * 50.0
    });
    assert_in!(downloads.sum::<f64>() / 5.0, 33.0..);
}

#[test]
fn a_queue_that_another_host_keeps_on_the_way_back_is_not_congestion() {
    for seed in 0..3 {
        let mut path: Bottleneck = lopsided(seed, [50, 5], 300_000);
        path.start(&Config::new());
        path.run(SECOND);
        let [server, client] = path.add_hosts(&cubic(true));
        path.start_between(client, server);
        assert_in!(path.run(15 * SECOND).goodput[0], 0.6.., "seed {seed}");
    }
}

#[test]
fn a_fifth_of_the_packets_lost_each_way_costs_little_more_than_that() {
    for seed in 0..10 {
        let report: Report = Bottleneck::alone(seed, link(20, 150).loss(0.2)).run(15 * SECOND);
        assert_in!(report.total() * 20.0, 11.0.., "seed {seed}");
    }
}

#[test]
fn bursts_and_managed_queues_cost_neither_rate_nor_delay() {
    let deep: Link = link(20, 40).queue_bdp(20.0);
    let bursty: Link = link(100, 10).aggregation(8 * MS).queue_bytes(500_000);
    for (link, slowest) in [(bursty, 40 * MS), (deep.codel(), 60 * MS), (deep.fq_codel(), 60 * MS)]
    {
        let (megabits, echoes): (f64, Vec<Duration>) =
            Bottleneck::new(1, link).download_with_echo(&Config::new(), 10 * SECOND);
        assert_in!(megabits * 1e6 / link.bits_per_second() as f64, 0.9.., "on {link:?}");
        assert_in!(percentile(echoes, 95), ..slowest, "on {link:?}");
    }
}
