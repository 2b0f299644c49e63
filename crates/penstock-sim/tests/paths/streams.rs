//! Several streams to one peer, which share a path.

use std::time::Duration;

use penstock_proto::congestion::Congestion;
use penstock_proto::{Config, Dial, StreamId};
use penstock_sim::Link;
use penstock_sim::runner::{NodeId, Verdict};
use penstock_wire::Packet;

use crate::bottleneck::{Bottleneck, MS, SECOND, cubic, link, shared};

/// `count` endless flows between two hosts.
fn flows(seed: u64, link: Link, count: usize, config: &Config) -> (Bottleneck, [NodeId; 2]) {
    let mut path = Bottleneck::new(seed, link);
    let [near, far] = path.add_hosts(config);
    (0..count).for_each(|_| path.start_between(near, far));
    (path, [near, far])
}

/// One more stream, as its sender and its receiver name it.
fn open(path: &mut Bottleneck, [near, far]: [NodeId; 2]) -> [StreamId; 2] {
    let dialled = path.runner.connect(near, far, Dial::Handshake).unwrap();
    path.run(SECOND);
    let (ours, _) = path.runner.endpoint(near).incarnations(dialled);
    let far = path.runner.endpoint(far);
    [dialled, far.streams().find(|&id| far.incarnations(id).1 == Some(ours)).unwrap()]
}

/// How long `len` bytes take to arrive, beside the flows.
fn deliver(
    path: &mut Bottleneck,
    [near, far]: [NodeId; 2],
    ends: [StreamId; 2],
    len: usize,
) -> Duration {
    let (start, mut read) = (path.runner.elapsed(), 0);
    assert_eq!(path.runner.endpoint(near).write(ends[0], &vec![0; len]), Ok(len));
    assert!(path.runner.run_until(start + 10 * SECOND, |runner| {
        assert!(path.flows.iter_mut().all(|flow| flow.poll(runner) == Ok(false)));
        read += runner.endpoint(far).read(ends[1], <[u8]>::len).unwrap().unwrap_or(0);
        read == len
    }));
    path.runner.elapsed() - start
}

/// Gives `verdict` to a share of the packets that the first flow sends.
fn single_out(path: &mut Bottleneck, sender: NodeId, one_in: u32, verdict: Verdict) {
    let (source, _) = path.runner.endpoint(sender).incarnations(path.flows[0].streams().0);
    let mut count = 0;
    path.runner.set_filter(move |_, datagram| {
        let is_its = Packet::quoted_ends(&datagram.bytes).unwrap().1 == source;
        count += u32::from(is_its);
        if is_its && count % one_in == 0 { verdict } else { Verdict::Pass }
    });
}

#[test]
fn many_keep_one_short_queue_and_get_equal_shares() {
    for (count, loss) in [(2, 0.0), (8, 0.0), (8, 0.02), (32, 0.0), (100, 0.01)] {
        let (mut path, _) =
            flows(1, link(20, 40).queue_bdp(20.0).loss(loss), count, &Config::new());
        path.run(4 * SECOND);
        let report = path.run(15 * SECOND);
        assert_in!(report.total(), 0.9.., "with {count}");
        assert_in!(report.queue, ..0.4, "with {count}");
        assert_in!(report.jain_index(), 0.99.., "with {count}");
        let stats = path.stats(0);
        assert_eq!(stats.streams_on_path, count);
        let share = stats.delivery_rate as f64 / 2.5e6 * count as f64;
        assert_in!(share, 0.4..2.0, "its own rate, with {count}");
    }
}

#[test]
fn a_crowd_on_a_fast_near_link_writes_only_as_its_turns_come() {
    const COUNT: usize = 50;
    let link = Link::new().rate(10_000_000_000).delay(MS / 2).queue_bdp(4.0);
    let (mut path, [near, _]) = flows(1, link, COUNT, &Config::new());
    path.run(100 * MS);
    let report = path.run(200 * MS);
    assert_in!(report.total(), 0.85..);
    assert_in!(report.jain_index(), 0.97..);
    let unsent = path.flows.iter().map(|flow| path.runner.endpoint(near).unsent(flow.streams().0));
    assert_in!(unsent.sum::<u64>() / COUNT as u64, ..30_000);
}

#[test]
fn writers_that_are_late_do_not_let_in_the_whole_crowd() {
    let link = Link::new().rate(20_000_000_000).delay(MS / 100).queue_bytes(8 << 20);
    let (mut path, [near, _]) = flows(1, link, 60, &Config::new());
    path.run(60 * MS);
    for _ in 0..5 {
        path.runner.run_for(MS);
        let server = path.runner.endpoint(near);
        let rooms = path.flows.iter().map(|flow| server.write_room(flow.streams().0).unwrap());
        assert_in!(rooms.filter(|&room| room > 10_000).count(), 1..15);
        assert_in!(path.run(10 * MS).total(), 0.7..);
    }
}

#[test]
fn streams_that_stop_and_packets_that_are_lost_stall_no_crowd() {
    for (seed, loss) in [(1, 0.0), (2, 0.001), (3, 0.02)] {
        let link = Link::new().rate(5_000_000_000).delay(MS / 20).queue_bytes(2 << 20).loss(loss);
        let (mut path, [near, far]) = flows(seed, link, 10, &Config::new());
        let quitters = [(); 20].map(|()| path.runner.connect(near, far, Dial::Handshake).unwrap());
        // Nobody reads them, so they stop once their first window is full.
        for _ in 0..5 {
            path.run(20 * MS);
            for writer in quitters {
                path.runner.endpoint(near).write(writer, &vec![0; 150_000]).unwrap();
            }
        }
        let report = path.run(200 * MS);
        assert_in!(report.total(), 0.65.., "seed {seed}");
        assert_in!(report.jain_index(), 0.9.., "seed {seed}");
    }
}

#[test]
fn a_stream_with_little_to_send_goes_first() {
    let (mut path, hosts) = flows(1, link(20, 40).queue_bdp(20.0), 32, &Config::new());
    let ends = open(&mut path, hosts);
    path.run(3 * SECOND);
    for (len, limit) in [(64, 45 * MS), (5000, 50 * MS), (50_000, 75 * MS)] {
        let mut times = [(); 20].map(|()| {
            path.run(97 * MS);
            deliver(&mut path, hosts, ends, len)
        });
        times.sort();
        assert_in!(times[18], ..limit, "for {len} bytes");
    }
}

#[test]
fn an_echo_stays_quick_beside_transfers_on_a_deep_queue() {
    for count in [8, 32] {
        let (mut path, hosts) = flows(1, link(20, 40).queue_bdp(20.0), count, &Config::new());
        let [ours, theirs] = open(&mut path, hosts);
        let mut times = [(); 200].map(|()| {
            path.run(53 * MS);
            deliver(&mut path, hosts, [ours, theirs], 64)
                + deliver(&mut path, [hosts[1], hosts[0]], [theirs, ours], 64)
        });
        times.sort();
        assert_in!(times[190], ..90 * MS, "with {count}");
        let bytes: u64 = path.flows.iter().map(|flow| flow.received()).sum();
        assert_in!(bytes as f64 / 2.5e6 / path.runner.elapsed().as_secs_f64(), 0.92..);
    }
}

#[test]
fn sparse_streams_leave_a_busy_one_half_of_an_equal_share() {
    let (mut path, [near, far]) = flows(1, link(20, 40), 1, &Config::new());
    let sparse = [(); 20].map(|()| open(&mut path, [near, far]));
    let before = path.flows[0].received();
    path.runner.run_until(path.runner.elapsed() + 10 * SECOND, |runner| {
        for [writer, reader] in sparse {
            if runner.endpoint(near).is_acknowledged(writer) {
                runner.endpoint(near).write(writer, &[0; 30_000]).unwrap();
            }
            runner.endpoint(far).read(reader, <[u8]>::len).unwrap();
        }
        path.flows[0].poll(runner).unwrap()
    });
    assert_in!((path.flows[0].received() - before) as f64 / 25e6 * 21.0, 0.45..);
}

#[test]
fn eight_take_one_share_beside_cubic() {
    let shares = (0..8).map(|seed| {
        let (mut path, _) = flows(seed, shared(link(20, 40)), 8, &Config::new());
        path.start(&cubic(seed % 2 == 1));
        let share: f64 = 1.0 - path.run(30 * SECOND).share(8);
        assert_in!(share, 0.25..0.65, "seed {seed}");
        share
    });
    assert_in!(shares.sum::<f64>() / 8.0, 0.35..0.6);
}

#[test]
fn a_stalled_reader_holds_up_nobody() {
    let (mut path, hosts) = flows(1, link(50, 40), 1, &Config::new());
    for _ in 0..4 {
        let [writer, _] = open(&mut path, hosts);
        path.runner.endpoint(hosts[0]).write(writer, &vec![0; 1 << 20]).unwrap();
    }
    path.run(SECOND);
    assert_in!(path.run(3 * SECOND).total(), 0.92..);
}

#[test]
fn a_stream_whose_packets_vanish_holds_up_nobody() {
    let (mut path, [near, _]) = flows(1, link(50, 40), 2, &Config::new());
    path.run(3 * SECOND);
    single_out(&mut path, near, 1, Verdict::Drop);
    path.run(SECOND);
    assert_in!(path.run(3 * SECOND).goodput[1], 0.9..);
    assert_eq!(path.stats(1).mtu, 1472);

    path.runner.set_filter(|_, _| Verdict::Pass);
    path.run(2 * SECOND);
    assert_in!(path.run(3 * SECOND).share(0), 0.4..0.6);
}

#[test]
fn a_stream_on_a_slower_or_lossier_route_is_split_off() {
    for (one_in, verdict) in [(1, Verdict::Delay(60 * MS)), (4, Verdict::Drop)] {
        let (mut path, [near, _]) = flows(1, link(20, 40).loss(0.005), 4, &Config::new());
        path.run(SECOND);
        single_out(&mut path, near, one_in, verdict);
        path.run(4 * SECOND);
        assert_eq!([0, 1, 2, 3].map(|flow| path.stats(flow).streams_on_path), [1, 3, 3, 3]);
    }
}

#[test]
fn chance_splits_nobody_off() {
    let base = link(20, 40);
    let links = [
        base.loss(0.2),
        base.burst_loss(0.05, 10.0),
        base.reorder(0.2, 30 * MS),
        base.jitter(20 * MS),
    ];
    for (seed, link) in (1..).zip(links) {
        let (mut path, _) = flows(seed, link, 4, &Config::new());
        path.run(30 * SECOND);
        assert_eq!(path.stats(0).streams_on_path, 4, "seed {seed}");
    }
}

#[test]
fn a_stream_that_asks_to_be_different_keeps_its_own_path() {
    let configs = [
        Config::new().share_paths(false),
        Config::new().congestion(Congestion::Cubic),
        Config::new().rate_cap(1_000_000),
        Config::new().fixed_window(10),
        Config::new().arq(penstock_proto::Arq::GoBackN),
    ];
    for config in configs {
        let (mut path, _) = flows(1, link(20, 40), 2, &config);
        path.run(SECOND);
        assert_eq!(path.stats(0).streams_on_path, 1, "{config:?}");
    }
}

#[test]
fn what_one_learns_of_the_mtu_all_know() {
    let (mut path, hosts) = flows(1, link(20, 40), 1, &Config::new());
    let [idle, _] = open(&mut path, hosts);
    assert_eq!(path.runner.endpoint(hosts[0]).stream_stats(idle).mtu, 1472);
    path.set_link(link(20, 40).mtu(1300));
    path.run(6 * SECOND);
    assert_in!(path.runner.endpoint(hosts[0]).stream_stats(idle).mtu, 1250..=1272);
}

#[test]
fn an_idle_stream_follows_a_busy_one_to_a_new_address() {
    let (mut path, [near, far]) = flows(1, link(20, 40), 1, &Config::new());
    let [_, idle] = open(&mut path, [near, far]);
    path.run(2 * SECOND);
    let moved = ([10, 9, 9, 9], 1).into();
    path.runner.set_address(near, moved);
    path.run(500 * MS);
    assert_eq!(path.runner.endpoint(far).route(idle).remote, moved);
    assert_eq!(path.runner.endpoint(far).stream_stats(idle).streams_on_path, 2);
}

#[test]
fn an_idle_stream_hears_from_a_busy_one_that_the_peer_has_restarted() {
    let (mut path, [near, far]) = flows(1, link(20, 40), 1, &Config::new());
    let [idle, _] = open(&mut path, [near, far]);
    path.run(2 * SECOND);
    path.runner.restart(far);
    path.runner.run_for(200 * MS);
    assert!(path.runner.endpoint(near).error(idle).is_some());
}

#[test]
fn one_stream_s_report_of_a_closed_port_is_confirmed_by_another_s_and_ends_all() {
    let (mut path, [near, far]) = flows(1, link(20, 40), 0, &Config::new());
    path.runner.endpoint(far).listen(16);
    let streams = [(); 3].map(|()| open(&mut path, [near, far])[0]);
    path.runner.crash(far);
    for reporter in &streams[..2] {
        assert!(streams.iter().all(|&id| path.runner.endpoint(near).error(id).is_none()));
        path.runner.endpoint(near).handle_port_closed(*reporter);
        path.runner.run_for(2 * SECOND);
    }
    assert!(streams.iter().all(|&id| path.runner.endpoint(near).error(id).is_some()));
}

#[test]
fn streams_that_end_while_their_writers_are_awaited_hold_up_nobody() {
    let link = Link::new().rate(20_000_000_000).delay(MS / 100).queue_bytes(8 << 20);
    let (mut path, [near, _]) = flows(1, link, 60, &Config::new());
    path.run(60 * MS);
    for _ in 0..5 {
        path.runner.run_for(MS);
        let server = path.runner.endpoint(near);
        let before: usize = path.flows.len();
        path.flows.retain(|flow| {
            let has_grant: bool = server.write_room(flow.streams().0).unwrap() > 10_000;
            has_grant.then(|| server.abort(flow.streams().0)).is_none()
        });
        assert_in!(before - path.flows.len(), 1..);
        assert_in!(path.run(10 * MS).total(), 0.7..);
    }
}
