//! Hosts that are too busy to answer.

use std::collections::BTreeSet;

use penstock_proto::{Config, Dial};
use penstock_sim::Link;
use penstock_sim::runner::Verdict;
use penstock_wire::{Ack, Body, Packet};

use crate::bottleneck::{Bottleneck, MS, SECOND};

#[test]
fn streams_whose_reader_blocks_leave_the_window_to_one_whose_reader_does_not() {
    for blocked in [8, 32] {
        let link = Link::new().rate(10_000_000_000).delay(MS / 20).queue_bytes(8 << 20);
        let mut path = Bottleneck::new(1, link);
        let [near, far] = path.add_hosts(&Config::new());
        (0..=blocked).for_each(|_| path.start_between(near, far));
        path.run(20 * MS);
        let sender = path.runner.endpoint(near);
        let late: BTreeSet<_> =
            path.flows[1..].iter().map(|flow| sender.incarnations(flow.streams().0).0).collect();
        path.runner.set_filter(move |now, datagram| {
            let mut packet = Packet::decode(&datagram.bytes).unwrap();
            let is_late = late.contains(&packet.destination);
            let Body::Segment(segment) = &mut packet.body else { return Verdict::Pass };
            let Some(ack) = segment.ack.as_mut().filter(|_| is_late) else { return Verdict::Pass };
            let wait = 20 * MS - MS * (now.as_millis() % 20) as u32;
            ack.delay_micros = Ack::delay_field((ack.delay() + wait).as_micros() as u64, None);
            datagram.bytes = packet.to_vec();
            Verdict::Delay(wait)
        });
        path.run(100 * MS);
        let report = path.run(200 * MS);
        assert_in!(report.goodput[0], 0.5.., "beside {blocked}");
        assert!(report.goodput.iter().all(|&share| share > 0.0), "one has starved: {report:?}");
    }
}

#[test]
fn thousands_of_silent_paths_are_probed_no_faster_than_a_few() {
    const PATHS: u64 = 10_000;
    let link = Link::new().rate(10_000_000_000).delay(MS / 20).queue_bytes(8 << 20);
    let mut path = Bottleneck::new(1, link);
    let [near, far] = path.add_hosts(&Config::new().share_paths(false));
    path.runner.endpoint(far).listen(1 << 20);
    let streams: Vec<_> =
        (0..PATHS).map(|_| path.runner.connect(near, far, Dial::OneOff).unwrap()).collect();
    path.runner.run_for(2 * SECOND);

    path.set_link(link.partitioned(true));
    let before = path.runner.endpoint(near).stats().packets_sent;
    streams.iter().for_each(|&id| _ = path.runner.endpoint(near).write(id, b"hello").unwrap());
    path.runner.run_for(2 * SECOND);
    // The data, two probes, and then 5,000 a second.
    assert_in!(path.runner.endpoint(near).stats().packets_sent - before, ..=3 * PATHS + 10_000);

    path.set_link(link);
    path.runner.run_for(3 * SECOND);
    assert!(streams.iter().all(|&id| path.runner.endpoint(near).is_acknowledged(id)));
}
