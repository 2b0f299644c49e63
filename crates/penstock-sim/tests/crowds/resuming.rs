//! What a sender may assume from its memory of a path.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::Duration;

use penstock_proto::Config;
use penstock_sim::runner::Verdict;

use crate::crowd::{Ask, Crowd, MS, SECOND, User};
use crate::rig::{Stretch, crowd, link, one_fetch};

/// Fetches 5 MB. Returns the bytes that leave before any can be acknowledged, and the most Mbit/s
/// of any 20 ms.
fn first_flight(crowd: &mut Crowd) -> (usize, f64) {
    let (server, sent) = (crowd.runner.address(crowd.server), Rc::new(RefCell::new(Vec::new())));
    let log = sent.clone();
    crowd.runner.set_filter(move |now, packet| {
        if packet.from == server && packet.bytes.len() > 1000 {
            log.borrow_mut().push((now, packet.bytes.len() + 28));
        }
        Verdict::Pass
    });
    crowd.add_user(one_fetch(0, Duration::ZERO, 5_000_000));
    crowd.finish_by(Duration::MAX);
    let sent = sent.take();
    let within = |from: Duration, span: Duration| -> usize {
        sent.iter().filter(|(at, _)| (from..from + span).contains(at)).map(|(_, len)| len).sum()
    };
    let most = (0..20).map(|millis| within(sent[0].0 + millis * MS, 20 * MS)).max().unwrap();
    (within(sent[0].0, 40 * MS), most as f64 * 8.0 / 20_000.0)
}

#[test]
fn a_sender_resumes_with_one_pipe_at_most_and_at_the_rate() {
    for len in [300_000, 1_000_000, 2_000_000, 10_000_000] {
        let mut crowd = crowd(1, link(100, 40), 1, &Config::new());
        crowd.add_user(one_fetch(0, Duration::ZERO, len));
        crowd.finish_by(Duration::MAX);
        crowd.run_until(crowd.runner.elapsed() + SECOND);
        let (bytes, megabits) = first_flight(&mut crowd);
        // The pacer begins with a small burst in hand.
        assert_in!(bytes, 200_000..540_000, "after {len}");
        assert_in!(megabits, ..135.0, "after {len}");
    }
}

#[test]
fn a_rate_ages_from_when_it_was_measured() {
    let mut crowd = crowd(1, link(100, 40), 1, &Config::new());
    let small = std::iter::repeat_n(Ask::fetch(3000, 20 * SECOND), 30);
    let asks = Box::new([Ask::fetch(5_000_000, Duration::ZERO)].into_iter().chain(small));
    crowd.add_user(User { host: 0, asks, is_patient: true, redials: true });
    crowd.finish_by(Duration::MAX);
    crowd.run_until(crowd.runner.elapsed() + SECOND);
    assert_in!(first_flight(&mut crowd).0, ..50_000);
}

#[test]
fn remembered_clients_that_return_together_do_little_more_harm_than_strangers() {
    let [strangers, remembered] = [false, true].map(|are_remembered| {
        let mut crowd = crowd(1, link(100, 40).queue_bdp(0.1), 100, &Config::new());
        for host in (0..100).filter(|_| are_remembered) {
            crowd.add_user(one_fetch(host, Duration::ZERO, 1_000_000));
            crowd.finish_by(Duration::MAX);
        }
        (0..100).for_each(|host| crowd.add_user(one_fetch(host, SECOND, 1_000_000)));
        let drops = Stretch::of(&mut crowd, 15 * SECOND).drops;
        assert!(crowd.exchanges.iter().all(|fetch| fetch.took.is_some()));
        drops
    });
    assert_in!(remembered, ..strangers * 3 / 2);
}
