//! Transfers that end within a few round trips, and what a path remembers between them.

use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

use penstock_proto::{Config, Dial};
use penstock_sim::Link;
use penstock_sim::runner::{NodeId, Transfer, Verdict};

use crate::bottleneck::{Bottleneck, MS, SECOND, cubic, link, shared};
use crate::exchanges::percentile;

/// Two round trips, and the bytes at the link's rate.
fn floor(link: Link, len: usize) -> Duration {
    link.one_way_delay() * 4 + SECOND.mul_f64(len as f64 * 8.0 / link.bits_per_second() as f64)
}

/// A path that has just carried a transfer of 3 MB.
fn remembered(seed: u64, link: Link, config: &Config) -> (Bottleneck, [NodeId; 2]) {
    let mut path = Bottleneck::new(seed, link);
    let hosts = path.add_server(config);
    path.fetch(hosts, 3_000_000);
    path.run(100 * MS);
    (path, hosts)
}

/// The default controller's mean time over CUBIC's, in twenty seeds.
fn against_cubic(time: impl Fn(u64, &Config) -> Duration) -> f64 {
    let total = |config: Config| (0..20).map(|seed| time(seed, &config)).sum::<Duration>();
    total(Config::new()).div_duration_f64(total(cubic(true)))
}

/// Counts the bytes that `host` sends from now on. Nothing that others send arrives.
fn count_unanswered(path: &mut Bottleneck, host: NodeId) -> Rc<Cell<usize>> {
    let (address, sent) = (path.runner.address(host), Rc::new(Cell::new(0)));
    let count = sent.clone();
    path.runner.set_filter(move |_, datagram| {
        if datagram.from != address {
            return Verdict::Drop;
        }
        count.set(count.get() + datagram.bytes.len());
        Verdict::Pass
    });
    sent
}

#[test]
fn first_contact_takes_few_round_trips() {
    for (megabits, rtt_ms) in [(100, 40), (100, 150), (500, 30)] {
        for (len, round_trips) in [(30_000, 2.4), (100_000, 3.5), (1_000_000, 7.4)] {
            let mut path = Bottleneck::new(1, link(megabits, rtt_ms));
            let hosts = path.add_server(&Config::new());
            let time: f64 = path.fetch(hosts, len).div_duration_f64(rtt_ms * MS);
            assert_in!(time, ..round_trips, "for {len} at {megabits} Mbit/s, {rtt_ms} ms");
        }
    }
}

#[test]
fn a_new_connection_to_a_recent_peer_comes_close_to_the_floor() {
    for link in [link(100, 40), link(20, 40), link(100, 150), link(500, 20), link(5, 80)] {
        for len in [20_000, 100_000, 1_000_000] {
            let time: Duration = Bottleneck::new(1, link).fetch_again(&Config::new(), len, 7);
            assert_in!(time.div_duration_f64(floor(link, len)), ..1.25, "for {len} on {link:?}");
        }
    }
}

#[test]
fn an_upload_to_a_recent_peer_does_too() {
    let mut path = Bottleneck::new(1, link(100, 40));
    let [client, server] = path.add_hosts(&Config::new());
    let times = [(); 3].map(|()| {
        let start: Duration = path.runner.elapsed();
        let mut upload = Transfer::start(&mut path.runner, client, server, 1_000_000).unwrap();
        upload.run(&mut path.runner, start + SECOND).unwrap();
        path.run(100 * MS);
        upload.finished_at().unwrap() - start
    });
    assert_in!(times[2], ..floor(link(100, 40), 1_000_000));
}

#[test]
fn the_memory_ages() {
    let times = [10, 130, 310].map(|idle: u32| {
        let (mut path, hosts) = remembered(1, link(100, 40), &Config::new());
        path.run(idle * SECOND);
        path.fetch(hosts, 1_000_000)
    });
    assert_in!(times[0], ..180 * MS);
    assert_in!(times[1], times[0] + 20 * MS..times[2] - 20 * MS);
}

#[test]
fn a_handshake_that_shows_another_route_gets_no_jump() {
    for (rtt_ms, is_kept) in [(10, false), (60, true), (300, false)] {
        let (mut path, hosts @ [server, _]) = remembered(1, link(100, 40), &Config::new());
        path.set_link(link(100, rtt_ms));
        path.fetch(hosts, 100);
        let server = path.runner.endpoint(server);
        let newest = server.streams().last().unwrap();
        assert_eq!(server.stream_stats(newest).mtu == 1472, is_kept, "at {rtt_ms} ms");
    }
}

#[test]
fn first_contact_on_a_narrow_path_is_hardly_slower_than_cubic() {
    for len in [20_000, 50_000, 100_000, 1_000_000] {
        let ratio = against_cubic(|seed, config| {
            let link = link(1, 20 + 5 * seed as u32).queue_bytes(8 * 1500).jitter(MS);
            let mut path = Bottleneck::new(seed, link);
            let hosts = path.add_server(config);
            path.fetch(hosts, len)
        });
        assert_in!(ratio, ..1.15, "for {len}");
    }
}

#[test]
fn so_is_the_transfer_after_a_remembered_path_has_slowed() {
    for (len, queue) in
        [(100_000, 25_000), (300_000, 12_000), (1_000_000, 25_000), (1_000_000, 500_000)]
    {
        let ratio = against_cubic(|seed, config| {
            let (mut path, hosts) = remembered(seed, link(100, 40), config);
            path.set_link(link(5, 40).queue_bytes(queue).jitter(MS));
            path.fetch(hosts, len)
        });
        assert_in!(ratio, ..1.25, "for {len} with a queue of {queue}");
    }
}

#[test]
fn a_wrong_guess_floods_for_one_flight_only() {
    for seed in 0..10 {
        let mut path = Bottleneck::new(seed, link(100, 40));
        let [client, server] = path.add_hosts(&Config::new());
        let mut upload = Transfer::start(&mut path.runner, client, server, 3_000_000).unwrap();
        upload.run(&mut path.runner, SECOND).unwrap();
        path.run(100 * MS);
        path.set_link(link(5, 40).jitter(MS));
        path.start_between(client, server);
        assert_in!(path.run(160 * MS).overflow, 0.5.., "seed {seed}");
        assert_in!(path.run(500 * MS).overflow, ..0.05, "seed {seed}");
    }
}

#[test]
fn short_transfers_cost_cubic_little_more_than_their_bytes() {
    for seed in 0..12 {
        let (megabits, len) = ([20, 50, 100][seed % 3], [100_000, 1_000_000][seed % 2]);
        let mut path = Bottleneck::new(seed as u64, shared(link(megabits, 40)));
        path.start(&cubic(true));
        path.run(4 * SECOND);
        let alone: f64 = path.run(4 * SECOND).total() * megabits as f64 * 125_000.0;
        let hosts = path.add_server(&Config::new());
        let (start, before, mut own) = (path.runner.elapsed(), path.flows[0].received(), 0);
        while path.runner.elapsed() < start + 12 * SECOND {
            path.fetch(hosts, len);
            own += len as u64;
            path.run((100 + 40 * seed as u32) * MS);
        }
        let both = (path.flows[0].received() - before + own) as f64;
        assert_in!(
            both / (path.runner.elapsed() - start).as_secs_f64() / alone,
            0.9..,
            "seed {seed}"
        );
    }
}

#[test]
fn an_address_that_has_not_proved_itself_gets_ten_packets() {
    for seed in 0..10 {
        let (mut path, [server, client]) = remembered(seed, link(100, 40), &Config::new());
        // The first opening earns the ticket.
        for dial in [Dial::Handshake, Dial::Early] {
            path.run(200 * MS);
            while path.runner.endpoint(server).accept().is_some() {}
            let dialled = path.runner.connect(client, server, dial).unwrap();
            path.runner.endpoint(client).write(dialled, b"?").unwrap();
            path.runner.flush();
        }
        let sent = count_unanswered(&mut path, server);
        path.run(21 * MS);
        let accepted = path.runner.endpoint(server).accept().unwrap();
        path.runner.endpoint(server).write(accepted, &[0; 60_000]).unwrap();
        path.run(40 * MS);
        assert_in!(sent.get(), 10_000..12_200, "seed {seed}");
    }
}

#[test]
fn a_request_is_repeated_by_the_known_round_trip() {
    let (mut path, hosts) = remembered(1, link(100, 40), &Config::new());
    let until: Duration = path.runner.elapsed() + MS;
    path.runner.set_filter(move |now, _| if now < until { Verdict::Drop } else { Verdict::Pass });
    assert_in!(path.fetch(hosts, 100), 120 * MS..160 * MS);
}

#[test]
fn handshakes_go_twice_only_on_a_path_that_loses() {
    for (loss, copies) in [(0.0, 1), (0.03, 2)] {
        let (mut path, hosts @ [server, client]) =
            remembered(1, link(100, 40).queue_bdp(4.0).loss(loss), &Config::new());
        let times: Vec<Duration> = (0..300).map(|_| path.fetch(hosts, 500)).collect();
        assert_in!(percentile(times, 95), ..85 * MS, "at loss {loss}");

        path.run(SECOND);
        let sent = |path: &Bottleneck| path.runner.pipe(path.pipes[1]).counters().offered;
        let before: u64 = sent(&path);
        path.runner.connect(client, server, Dial::OneOff).unwrap();
        path.runner.flush();
        assert_eq!(sent(&path) - before, copies);
    }
}

#[test]
fn repeated_bursts_keep_their_pace_on_a_lossy_path() {
    for seed in 0..5 {
        let mut path = Bottleneck::new(seed, link(100, 40).loss(0.03));
        let hosts = path.add_server(&Config::new());
        let times = (0..200).map(|_| {
            path.run(200 * MS);
            path.fetch(hosts, 50_000)
        });
        assert_in!(percentile(times.skip(100).collect(), 10), ..95 * MS, "seed {seed}");
    }
}
