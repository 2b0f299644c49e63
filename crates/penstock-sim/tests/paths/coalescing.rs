//! Which flows let their receiver leave the socket unread for a moment.

use penstock_proto::Config;
use penstock_sim::Link;
use penstock_sim::runner::NodeId;

use crate::bottleneck::{Bottleneck, MS, SECOND, cubic, link};

/// The share of a second in which the receiver allows a delay, once `add` has had its way.
fn delayed_share(link: Link, config: &Config, add: fn(&mut Bottleneck, [NodeId; 2])) -> f64 {
    let mut path = Bottleneck::new(1, link.queue_bdp(4.0));
    let [sender, receiver] = path.add_hosts(config);
    path.start_between(sender, receiver);
    path.run(SECOND);
    add(&mut path, [sender, receiver]);
    path.run(200 * MS);
    let is_delayed = |_: &u32| {
        path.run(20 * MS);
        let now = path.runner.now();
        path.runner.endpoint(receiver).receive_delay(now).is_some()
    };
    (0..50).filter(is_delayed).count() as f64 / 50.0
}

#[test]
fn a_long_transfer_on_a_clean_path_does() {
    for (megabits, rtt_ms) in [(50, 100), (100, 40), (300, 20)] {
        let share = delayed_share(link(megabits, rtt_ms), &Config::new(), |_, _| {});
        assert_in!(share, 0.7.., "at {megabits} Mbit/s");
    }
}

#[test]
fn one_that_loses_packets_or_whose_sender_needs_every_acknowledgement_does_not() {
    assert_eq!(delayed_share(link(100, 40).loss(0.02), &Config::new(), |_, _| {}), 0.0);
    assert_eq!(delayed_share(link(100, 40), &cubic(true), |_, _| {}), 0.0);
}

#[test]
fn nor_does_one_beside_another_stream_even_if_that_is_idle() {
    let share = delayed_share(link(100, 40), &Config::new(), |path, [sender, receiver]| {
        path.start_between(sender, receiver);
        path.flows[1].allow(0);
    });
    assert_eq!(share, 0.0);
}

#[test]
fn nor_does_one_whose_receiver_has_data_of_its_own_to_send() {
    let share = delayed_share(link(100, 40), &Config::new(), |path, [_, receiver]| {
        let stream = path.flows[0].streams().1.unwrap();
        // The other end reads nothing, so these stay unsent.
        for _ in 0..100 {
            path.runner.endpoint(receiver).write(stream, &[0; 1 << 20]).unwrap();
            path.run(10 * MS);
        }
    });
    assert_eq!(share, 0.0);
}
