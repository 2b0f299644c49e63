//! Paths of a few milliseconds, such as those within a city.

use std::time::Duration;

use penstock_proto::Config;
use penstock_sim::Link;
use penstock_sim::runner::Verdict;

use crate::crowd::{MS, SECOND, percentile};
use crate::rig::{crowd, link, one_fetch};

#[test]
fn a_first_fetch_keeps_the_link_busy() {
    for (megabits, rtt_ms) in [(20, 3), (40, 1), (40, 3), (100, 2), (200, 3)] {
        let mut crowd = crowd(1, link(megabits, rtt_ms).queue_bdp(4.0), 1, &Config::new());
        // The link needs 100 ms for it.
        crowd.add_user(one_fetch(0, Duration::ZERO, megabits * 12_000));
        crowd.finish_by(SECOND);
        let took = crowd.times_from(Duration::ZERO)[0];
        assert_in!(took, ..120 * MS, "at {megabits} Mbit/s and {rtt_ms} ms");
    }
}

#[test]
fn thousands_of_small_replies_do_not_wait_for_writers_that_have_finished() {
    for reply in [2000, 20_000] {
        let link = Link::new().rate(1_000_000_000).rtt(2 * MS).queue_bdp(8.0);
        let mut crowd = crowd(1, link, 1, &Config::new());
        // They come a third faster than the link can carry them, for 60 ms.
        let count = 10_000_000 / reply as u32;
        (0..count).for_each(|at| crowd.add_user(one_fetch(0, 60 * MS * at / count, reply)));
        crowd.finish_by(10 * SECOND);
        assert_in!(percentile(&crowd.times_from(Duration::ZERO), 99), ..80 * MS, "of {reply} B");
    }
}

#[test]
fn after_one_loss_a_lost_request_is_soon_repeated() {
    let mut crowd = crowd(1, link(100, 1), 1, &Config::new());
    let server = crowd.runner.address(crowd.server);
    let mut dropped_in = None;
    crowd.runner.set_filter(move |now, packet| {
        let is_first_of_second =
            packet.from != server && dropped_in.replace(now.as_secs()) != Some(now.as_secs());
        if is_first_of_second { Verdict::Drop } else { Verdict::Pass }
    });
    (1..=3).for_each(|at| crowd.add_user(one_fetch(0, SECOND * at, 100)));
    crowd.finish_by(10 * SECOND);
    let times: Vec<_> = crowd.exchanges.iter().map(|fetch| fetch.took.unwrap()).collect();
    assert_in!(times[0], 100 * MS..);
    assert_in!(times[1].max(times[2]), 5 * MS..30 * MS);
}
