//! Paths and applications that change while a stream runs.

use crate::bottleneck::{Bottleneck, MS, Report, SECOND, link};

#[test]
fn a_faster_link_is_filled_soon() {
    for loss in [0.0, 0.02] {
        let mut path = Bottleneck::alone(1, link(5, 40).loss(loss));
        path.run(5 * SECOND);
        path.set_link(link(50, 40).loss(loss));
        path.run(2 * SECOND);
        assert_in!(path.run(2 * SECOND).total(), 0.88.., "at loss {loss}");
    }
}

#[test]
fn a_slower_link_is_not_flooded_for_long() {
    for queue in [0.2, 1.0, 20.0] {
        let mut path = Bottleneck::alone(1, link(100, 40));
        path.run(2 * SECOND);
        path.set_link(link(10, 40).queue_bdp(queue));
        path.run(if queue > 1.0 { 12 } else { 2 } * SECOND);
        let report = path.run(5 * SECOND);
        assert_in!(report.total(), 0.85.., "at queue {queue}");
        assert_in!(report.overflow, ..0.08, "at queue {queue}");
        assert_in!(report.queue, ..1.0, "at queue {queue}");
    }
}

#[test]
fn a_new_round_trip_is_followed() {
    for (before, after, loss) in [(20, 100, 0.0), (20, 100, 0.01), (40, 60, 0.01), (100, 20, 0.0)] {
        let reports = [1, 2, 3, 4].map(|seed| {
            let mut path = Bottleneck::alone(seed, link(20, before).loss(loss));
            path.run(3 * SECOND);
            path.set_link(link(20, after).loss(loss));
            path.run(3 * SECOND);
            path.run(4 * SECOND)
        });
        let mean = |of: fn(&Report) -> f64| reports.iter().map(of).sum::<f64>() / 4.0;
        assert_in!(
            mean(Report::total),
            0.85 - loss * 25.0..,
            "from {before} to {after} ms at loss {loss}"
        );
        assert_in!(
            mean(|report| report.queue),
            ..0.5,
            "from {before} to {after} ms at loss {loss}"
        );
    }
}

#[test]
fn an_idle_stream_resumes_at_speed_and_with_no_burst() {
    let mut path = Bottleneck::alone(1, link(50, 40).queue_bdp(0.2));
    path.run(3 * SECOND);
    for idle in [SECOND, 40 * SECOND] {
        path.flows[0].allow(0);
        path.run(idle);
        path.flows[0].allow(u64::MAX);
        let report = path.run(400 * MS);
        assert_in!(report.total(), 0.8.., "after {idle:?}");
        assert_in!(report.overflow, ..0.02, "after {idle:?}");
    }
}

#[test]
fn a_long_trickle_neither_loses_the_rate_nor_inflates_the_window() {
    let mut path = Bottleneck::alone(1, link(50, 40).loss(0.005));
    path.run(3 * SECOND);
    let window = path.stats(0).congestion_window;
    for _ in 0..300 {
        let written = path.flows[0].written();
        path.flows[0].allow(written + 5000);
        path.run(50 * MS);
    }
    assert_in!(path.stats(0).congestion_window, ..window * 2);
    path.flows[0].allow(u64::MAX);
    assert_in!(path.run(SECOND).total(), 0.8..);
}

#[test]
fn data_flows_soon_after_an_outage() {
    for (seed, outage) in (1..).zip([300 * MS, 20 * SECOND, 20_300 * MS, 20_600 * MS]) {
        let link = link(20, 40).loss(0.01);
        let mut path = Bottleneck::alone(seed, link);
        path.run(2 * SECOND);
        path.set_link(link.partitioned(true));
        path.run(outage);
        path.set_link(link);
        assert_in!(path.run(1200 * MS).total(), 0.001.., "seed {seed}");
        path.run(500 * MS);
        assert_in!(path.run(SECOND).total(), 0.8.., "seed {seed}");
        assert_eq!(path.stats(0).mtu, 1472, "seed {seed}");
    }
}
