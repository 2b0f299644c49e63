//! Streams that take turns on one path always get theirs.

use std::time::Duration;

use penstock_proto::Config;
use penstock_sim::Link;

use crate::crowd::{MS, SECOND};
use crate::rig::{crowd, one_fetch};

#[test]
fn downloads_end_even_if_a_turn_is_larger_than_the_window() {
    let link = Link::new().rtt(MS).queue_bytes(200_000).mtu(65_535);
    for (streams, loss, cut_at) in [(2, 0.0, 12), (2, 0.0, 30), (5, 0.0, 20), (16, 0.05, 5000)] {
        for seed in 0..3 {
            let mut crowd = crowd(seed, link.loss(loss), 1, &Config::new());
            (0..streams).for_each(|_| crowd.add_user(one_fetch(0, Duration::ZERO, 6_000_000)));
            for (at, is_cut) in [(cut_at * MS, true), (500 * MS, false)] {
                crowd.run_until(at);
                crowd.change_links(|link| link.partitioned(is_cut));
            }
            crowd.finish_by(5 * SECOND);
            let ended = crowd.exchanges.iter().filter(|fetch| fetch.took.is_some()).count();
            assert_eq!(ended, streams, "at loss {loss}, seed {seed}");
        }
    }
}
