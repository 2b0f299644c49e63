//! Rules 8.5 to 8.9: what repair changes for the two ends, and what it must not.

use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

use penstock_proto::{Config, Dial, StreamId, StreamStats};
use penstock_sim::Link;
use penstock_sim::runner::{NodeId, Runner, Verdict};
use penstock_wire::Body;

use crate::net::{address, secs};
use crate::packets::decode;

const MS: Duration = Duration::from_millis(1);

fn link() -> Link {
    Link::new().rate(100_000_000).rtt(40 * MS).queue_bdp(1.0)
}

struct Lossy {
    runner: Runner,
    /// The server's end, and the client's.
    ends: [(NodeId, StreamId); 2],
}

impl Lossy {
    /// A server that has sent enough over 5% loss to measure it. The loss has just stopped.
    fn new(seed: u64, configs: [Config; 2]) -> Self {
        let mut runner = Runner::new(seed);
        let [server, client] = [0, 1].map(|side| {
            runner.add_endpoint(address(side + 1, 80), &configs[usize::from(side)]).unwrap()
        });
        let pipes = runner.join(server, client, link().loss(0.05)).unwrap();
        runner.endpoint(server).listen(4);
        let dialled = runner.connect(client, server, Dial::Handshake).unwrap();
        runner.run_for(secs(2));
        let ends = [(server, runner.endpoint(server).accept().unwrap()), (client, dialled)];
        let mut lossy = Self { runner, ends };
        for _ in 0..20 {
            assert_eq!(lossy.burst(30_000, 900 * MS), 30_000);
        }
        pipes.into_iter().for_each(|pipe| lossy.runner.set_link(pipe, link()).unwrap());
        lossy
    }

    /// The server writes `len` bytes. Returns how many the client can read after `time`.
    fn burst(&mut self, len: usize, time: Duration) -> usize {
        let [(server, sending), (client, receiving)] = self.ends;
        assert_eq!(self.runner.endpoint(server).write(sending, &vec![7; len]), Ok(len));
        self.runner.run_for(time);
        let chunks =
            std::iter::from_fn(|| self.runner.endpoint(client).read_bytes(receiving).ok()?);
        chunks.take_while(|chunk| !chunk.is_empty()).map(|chunk| chunk.len()).sum()
    }

    fn stats(&mut self) -> [StreamStats; 2] {
        self.ends.map(|(node, stream)| self.runner.endpoint(node).stream_stats(stream))
    }

    /// Loses the covered packets for which `is_lost`, given their place and whether they have FIN.
    fn lose(&mut self, is_lost: impl Fn(usize, bool) -> bool + 'static) {
        let mut place: usize = 0;
        self.runner.set_filter(move |_, datagram| {
            let Body::Covered(segment) = decode(datagram).body else { return Verdict::Pass };
            place += 1;
            if is_lost(place, segment.data.unwrap().fin) { Verdict::Drop } else { Verdict::Pass }
        });
    }
}

#[test]
fn rule_8_8_rebuilt_packets_still_count_as_lost() {
    for seed in 0..10 {
        let mut lossy = Lossy::new(seed, [Config::new(), Config::new()]);
        let before = lossy.stats();
        lossy.lose(|place, _| place == 3 || place == 15);
        assert_eq!(lossy.burst(30_000, 50 * MS), 30_000, "seed {seed}");
        lossy.runner.run_for(secs(1));
        let after = lossy.stats();
        assert!(after[1].bytes_rebuilt > before[1].bytes_rebuilt + 2000, "seed {seed}");
        assert_eq!(after[0].packets_lost, before[0].packets_lost + 2, "seed {seed}");
        assert_eq!(after[0].spurious_losses, 0, "seed {seed}");
    }
}

#[test]
fn rule_8_6_the_end_of_the_stream_is_repaired_too() {
    let mut lossy = Lossy::new(1, [Config::new(), Config::new()]);
    lossy.lose(|_, fin| fin);
    let [(server, sending), (client, receiving)] = lossy.ends;
    lossy.runner.endpoint(server).write(sending, &[7; 30_000]).unwrap();
    lossy.runner.endpoint(server).shutdown(sending);
    lossy.runner.run_for(50 * MS);
    let state = lossy.runner.endpoint(client).stream_stats(receiving).state;
    assert_eq!(state, penstock_proto::State::ReadClosed);
}

#[test]
fn rule_8_6_repair_tells_a_dropped_stream_from_a_half_closed_one() {
    for is_dropped in [false, true] {
        let mut lossy = Lossy::new(1, [Config::new(), Config::new()]);
        let seen = Rc::new(Cell::new(None));
        let gone = seen.clone();
        lossy.runner.set_filter(move |_, datagram| {
            if let Body::Repair(repair) = decode(datagram).body {
                gone.set(Some((repair.data.fin, repair.data.gone)));
            }
            Verdict::Pass
        });
        let (server, sending) = lossy.ends[0];
        let endpoint = lossy.runner.endpoint(server);
        endpoint.write(sending, &[7; 30_000]).unwrap();
        if is_dropped {
            endpoint.release(sending)
        } else {
            endpoint.shutdown(sending)
        }
        lossy.runner.run_for(50 * MS);
        assert_eq!(seen.get(), Some((true, is_dropped)));
    }
}

#[test]
fn rule_8_5_it_takes_both_ends() {
    for configs in [[true, false], [false, true]].map(|on| on.map(|on| Config::new().repair(on))) {
        let [server, client] = Lossy::new(1, configs).stats();
        assert_eq!((server.repair_packets_sent, client.bytes_rebuilt), (0, 0));
    }
}

#[test]
fn rule_8_9_repair_stays_within_the_congestion_window() {
    let mut all_repair: u64 = 0;
    for seed in 0..10 {
        let mut lossy = Lossy::new(seed, [Config::new(), Config::new()]);
        let [before, _] = lossy.stats();
        let sent = Rc::new(Cell::new(0));
        let count = sent.clone();
        // With no acknowledgement, nothing opens the window.
        lossy.runner.set_filter(move |_, datagram| {
            count.set(count.get() + datagram.bytes.len() as u64);
            Verdict::Drop
        });
        lossy.burst(20_000 + 4000 * seed as usize, 39 * MS);
        let [stats, _] = lossy.stats();
        all_repair += stats.repair_packets_sent - before.repair_packets_sent;
        // Only acknowledgements and pings may go uncharged.
        assert!(stats.bytes_in_flight + 300 > sent.get(), "seed {seed}: {sent:?}, {stats:?}");
        assert!(stats.bytes_in_flight <= stats.congestion_window, "seed {seed}: {stats:?}");
    }
    assert!(all_repair >= 10, "only {all_repair} repair packets were sent");
}

#[test]
fn a_receiver_soon_frees_its_copies() {
    let mut lossy = Lossy::new(1, [Config::new(), Config::new()]);
    let client: NodeId = lossy.ends[1].0;
    lossy.burst(30_000, 100 * MS);
    assert!(lossy.runner.endpoint(client).stats().buffered_bytes >= 30_000);
    lossy.runner.run_for(secs(2));
    assert_eq!(lossy.runner.endpoint(client).stats().buffered_bytes, 0);
}

#[test]
fn rule_11_4_an_early_opening_gets_ten_packets_with_its_repair() {
    for (seed, len) in (0..).zip([300, 5000, 9000, 10_500, 11_000, 30_000].repeat(3)) {
        let mut lossy = Lossy::new(seed, [Config::new(), Config::new()]);
        let ([(server, _), (client, _)], runner) = (lossy.ends, &mut lossy.runner);
        let early = runner.connect(client, server, Dial::Early).unwrap();
        runner.endpoint(client).write(early, b"?").unwrap();
        runner.flush();
        let (sent, from) = (Rc::new(Cell::new(0)), runner.address(server));
        let count = sent.clone();
        runner.set_filter(move |_, datagram| {
            count.set(count.get() + if datagram.from == from { datagram.bytes.len() } else { 0 });
            Verdict::Drop
        });
        runner.run_for(21 * MS);
        let accepted = runner.endpoint(server).accept().unwrap();
        runner.endpoint(server).write(accepted, &vec![0; len]).unwrap();
        runner.run_for(40 * MS);
        assert!((len.min(10_000)..12_200).contains(&sent.get()), "{} for {len}", sent.get());
    }
}
