//! Neither distance nor what a peer reports wins much more than a share.

use std::time::Duration;

use penstock_proto::Config;
use penstock_sim::Link;
use penstock_sim::runner::Verdict;
use penstock_wire::{Ack, Body, Packet, Segment};

use crate::crowd::{Crowd, MS, SECOND};
use crate::rig::{Stretch, crowd, link, one_fetch};

const ENDLESS: u64 = 1 << 50;

#[test]
fn unequal_round_trips_get_like_shares() {
    for (seed, queue_ms) in (0..).zip([20, 50, 100, 400, 1000]) {
        let link = link(50, 10).queue_bytes(queue_ms * 6250);
        let mut crowd = Crowd::new(seed, [link; 2], &Config::new());
        for extra_ms in [0, 30, 70, 150] {
            let host = crowd
                .add_host(Some(Link::new().rate(1 << 36).rtt(extra_ms * MS).queue_bytes(1 << 30)));
            crowd.add_user(one_fetch(host, Duration::ZERO, ENDLESS));
        }
        crowd.run_until(5 * SECOND);
        let stretch = Stretch::of(&mut crowd, 25 * SECOND);
        assert_in!(stretch.jain_index(), 0.7.., "{stretch:.1?} with a queue of {queue_ms} ms");
    }
}

/// Changes what a client reports, given the time and the queue that its packets now meet.
type Lie = fn(&mut Ack<'_>, Duration, Duration);

#[test]
fn a_client_gains_little_by_what_it_reports() {
    let lies: [(&str, Lie); 4] = [
        ("a fixed delay", |ack, _, _| ack.delay_micros = Ack::delay_field(60_000, ack.clock())),
        ("the queue as its delay", |ack, _, queue| {
            ack.delay_micros = Ack::delay_field(queue.as_micros() as u64, ack.clock());
        }),
        ("the queue as the way back's", |ack, now, queue| {
            ack.delay_micros = Ack::delay_field(0, Some((now - queue).as_millis() as u16));
        }),
        ("no marks", |ack, _, _| ack.ecn_marked = 0),
    ];
    for (name, lie) in lies {
        for queue in [1.0, 4.0] {
            let link = link(20, 40).queue_bdp(queue);
            let link = if name == "no marks" { link.codel() } else { link };
            let mut crowd = crowd(1, link, 4, &Config::new());
            (0..4).for_each(|host| crowd.add_user(one_fetch(host, Duration::ZERO, ENDLESS)));
            let (liar, start) = (crowd.runner.address(crowd.hosts[0]), 5 * SECOND);
            let mut received = Vec::new();
            for step in 0..3000 {
                let now = step * 10 * MS;
                let queue = crowd.runner.pipe(crowd.pipes[0]).queued_bytes(now) as u32 * MS / 2500;
                crowd.runner.set_filter(move |now, datagram| {
                    let mut packet = Packet::decode(&datagram.bytes).unwrap();
                    if datagram.from == liar
                        && let Body::Segment(Segment { ack: Some(ack), .. }) = &mut packet.body
                    {
                        lie(ack, now, queue);
                        datagram.bytes = packet.to_vec();
                    }
                    Verdict::Pass
                });
                crowd.run_until(now + 10 * MS);
                received = if now == start { crowd.received.clone() } else { received };
            }
            let gained = |user: usize| (crowd.received[user] - received[user]) as f64;
            let share = gained(0) / (0..4).map(gained).sum::<f64>();
            // A false clock cannot be checked. It blinds the sender to the queue, as CUBIC is blind.
            let most = if name.contains("way back") { 0.65 } else { 0.45 };
            assert_in!(share, ..most, "with {name}, and a queue of {queue}");
        }
    }
}
