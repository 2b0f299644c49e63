//! Congestion marks, and paths that mishandle them.

use penstock_proto::{Config, Ecn};
use penstock_sim::runner::{Datagram, Verdict};

use crate::bottleneck::{Bottleneck, SECOND, link, shared};

#[test]
fn marks_keep_the_queue_short_with_nothing_resent() {
    let run = |ecn: bool| {
        let link = link(20, 40).queue_bdp(10.0).ecn_threshold(25_000);
        let mut path = Bottleneck::new(1, shared(link));
        (0..4).for_each(|_| path.start(&Config::new().ecn(ecn)));
        path.run(2 * SECOND);
        (path.run(10 * SECOND), path.stats(0))
    };
    let ((marked, stats), (unmarked, _)) = (run(true), run(false));
    assert!(stats.ecn && stats.ecn_marks > 0, "{stats:?}");
    assert_eq!(stats.bytes_resent, 0);
    assert_in!(marked.queue, ..0.3);
    assert_in!(unmarked.queue, 2.0 * marked.queue..);
    assert_in!(marked.total(), 0.85..);
    assert_in!(marked.jain_index(), 0.95..);
}

#[test]
fn marks_cost_a_lone_flow_little() {
    for seed in 1..=6 {
        let mut path = Bottleneck::alone(seed, link(50, 40).ecn_threshold(30_000));
        path.run(2 * SECOND);
        assert_in!(path.run(5 * SECOND).total(), 0.875.., "seed {seed}");
        assert_eq!(path.stats(0).bytes_resent, 0, "seed {seed}");
    }
}

/// The fault is there from the start, and then begins in mid-stream.
fn survives(fault: fn(&mut Datagram) -> Verdict) {
    for healthy_seconds in [0, 2] {
        let mut path = Bottleneck::alone(1, link(20, 40));
        path.run(healthy_seconds * SECOND);
        assert!(path.stats(0).ecn);
        path.runner.set_filter(move |_, datagram| match datagram.ecn {
            Ecn::NotCapable => Verdict::Pass,
            _ => fault(datagram),
        });
        path.run(3 * SECOND);
        assert!(!path.stats(0).ecn, "after {healthy_seconds} s");
        assert_in!(path.run(2 * SECOND).total(), 0.9.., "after {healthy_seconds} s");
    }
}

#[test]
fn a_path_that_clears_the_codepoint_turns_ecn_off() {
    survives(|datagram| {
        datagram.ecn = Ecn::NotCapable;
        Verdict::Pass
    });
}

#[test]
fn a_path_that_drops_capable_packets_turns_ecn_off() {
    survives(|_| Verdict::Drop);
}

#[test]
fn a_path_that_marks_everything_from_the_start_turns_ecn_off() {
    let mut path = Bottleneck::alone(1, link(20, 40));
    path.runner.set_filter(|_, datagram| {
        datagram.ecn = Ecn::Marked;
        Verdict::Pass
    });
    path.run(3 * SECOND);
    assert!(!path.stats(0).ecn);
    assert_in!(path.run(2 * SECOND).total(), 0.8..);
}

#[test]
fn random_loss_leaves_ecn_on() {
    let mut path = Bottleneck::alone(1, link(20, 40).loss(0.1));
    path.run(10 * SECOND);
    assert!(path.stats(0).ecn);
}
