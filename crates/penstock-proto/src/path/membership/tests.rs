//! Streams on one shared path, under a controller with a fixed window that records what it is told.

use std::sync::{Arc, Mutex};

use penstock_wire::StreamOffset;

use super::*;
use crate::Config;
use crate::congestion::{AckEvent, Congestion, CongestionEvent, Controller, Signal};
use crate::path::{Answer, Backlog, Losses};
use crate::signals::{LostRun, Stamp, Successor, Timing};

const MS: Duration = Duration::from_millis(1);
const PACKET: u64 = 1200;
const WINDOW: u64 = 20 * PACKET;
const ADDRESS: SocketAddr = SocketAddr::new(IpAddr::V4(std::net::Ipv4Addr::LOCALHOST), 1);
const BACKLOG: Backlog = Backlog {
    next: StreamOffset(0),
    end: StreamOffset(1 << 20),
    buffered: 1 << 20,
    is_writer_held: false,
};

#[derive(Clone, Debug, Default)]
struct Fixed(Arc<Mutex<Told>>);

#[derive(Debug, Default)]
struct Told {
    sent: u64,
    found: u64,
    congestion: Vec<CongestionEvent>,
}

impl Controller for Fixed {
    fn on_sent(&mut self, _: Instant, bytes: u64, _: u64) {
        self.0.lock().unwrap().sent += bytes;
    }

    fn on_found(&mut self, bytes: u64) {
        self.0.lock().unwrap().found += bytes;
    }

    fn on_congestion(&mut self, event: &CongestionEvent) {
        self.0.lock().unwrap().congestion.push(event.clone());
    }

    fn on_ack(&mut self, _: &AckEvent) {}

    fn set_packet_size(&mut self, _: u64) {}

    fn window(&self) -> u64 {
        WINDOW
    }
}

struct Streams {
    all: Vec<Membership>,
    path: PathHandle,
    paths: SharedPaths,
    settings: Settings,
    notifier: Notifier,
    now: Instant,
    /// Of each stream's latest batch.
    sent: [(Instant, Stamp); 3],
}

impl Streams {
    fn new(config: Config, rtt: Duration) -> Self {
        let (settings, now) = (config.validate().unwrap(), Instant::ZERO + 1000 * MS);
        let (paths, notifier, sent) = Default::default();
        let mut estimate = RttEstimator::new(rtt);
        estimate.update(now, rtt, Default::default());
        let peer = Some(Peer::new((ADDRESS, None), 7, &settings));
        let join = |member: u64| {
            let names = (Incarnation(member), ADDRESS.ip(), peer);
            Membership::new(now, names, &mut estimate, (&paths, &settings, &notifier), [5 << 16, 9])
        };
        let all: Vec<Membership> = (1..=3).map(join).collect();
        Self { path: all[0].path(), all, paths, settings, notifier, now, sent }
    }

    fn fixed() -> (Self, Fixed) {
        let fixed = Fixed::default();
        let own: Fixed = fixed.clone();
        (
            Self::new(Config::new().controller(Congestion::custom(move |_| own.clone())), 40 * MS),
            fixed,
        )
    }

    /// Sends as many as the path allows, and says how many.
    fn send(&mut self, stream: usize, packets: u64, probe_after: Option<Duration>) -> u64 {
        let request = Request {
            packets,
            bytes: packets * PACKET,
            packet_size: PACKET,
            is_all_or_none: false,
            probe_after,
            backlog: BACKLOG,
        };
        let (own, path) = (&mut self.all[stream], &mut *self.path.lock());
        let packets: u64 =
            own.request(self.now, &request, path, (&self.settings, &mut self.notifier));
        if packets > 0 {
            let sent = Sent { bytes: packets * PACKET, sizes: (PACKET as u32, PACKET as u32) };
            self.sent[stream] = (self.now, own.on_sent(self.now, sent, path));
            own.spend(sent.bytes, &BACKLOG, path, &mut self.notifier);
        }
        packets
    }

    /// The acknowledgement had been `held` by the peer.
    fn acknowledge(&mut self, stream: usize, packets: u64, held: Duration, is_marked: bool) {
        self.now = self.now + 40 * MS + held;
        let (own, path, newest) =
            (&mut self.all[stream], &mut *self.path.lock(), self.sent[stream]);
        let (bytes, stamp, in_flight_before) =
            (packets * PACKET, Some(newest.1), path.bytes_in_flight());
        own.on_arrived(Fates { packets, bytes, stamp, begins_batch: true }, path);
        own.on_answered(self.now, (newest.0, stamp), path, &mut self.notifier);
        own.on_sample(
            self.now,
            newest,
            Timing { waited: held / 2, delay: held / 2, clock: None },
            path,
        );
        let (rtt, has_gap, may_undo) = Default::default();
        own.on_ack(
            self.now,
            &Answer { bytes, packets, newest, rtt, has_gap, is_marked, may_undo, in_flight_before },
            path,
        );
    }

    fn in_flight(&self) -> u64 {
        self.path.lock().bytes_in_flight() / PACKET
    }
}

#[test]
fn streams_share_one_window_and_what_one_held_is_free_when_it_is_dropped() {
    let (mut streams, _) = Streams::fixed();
    assert_eq!([0, 1, 2].map(|stream| streams.send(stream, 12, None)), [12, 8, 0]);
    assert_eq!([0, 1, 2].map(|stream| streams.all[stream].is_queued()), [false, true, true]);
    assert_eq!(
        (streams.all[1].bytes_in_flight(), streams.all[2].window()),
        (8 * PACKET, WINDOW / 2)
    );
    assert_eq!(streams.all[1].others_in_flight(&streams.path.lock()), 12 * PACKET);
    assert!(streams.all.iter().all(|own| (own.own_token(), own.clock_origin()) == (Some(9), 5)));

    streams.all.remove(1);
    assert_eq!((streams.in_flight(), streams.path.lock().streams()), (12, 2));
    assert_eq!(streams.send(1, 12, None), 8);
}

#[test]
fn a_silent_path_is_probed_once_for_all_its_streams() {
    let (mut streams, _) = Streams::fixed();
    assert_eq!([0, 1].map(|stream| streams.send(stream, 10, None)), [10, 10]);
    assert_eq!([0, 1].map(|stream| streams.send(stream, 1, Some(100 * MS))), [1, 0]);
    let Streams { all, path, notifier, now, .. } = &mut streams;
    let may_ping =
        [50, 100].map(|ms| all[2].may_ping(*now + ms * MS, 100 * MS, &mut path.lock(), notifier));
    assert_eq!(may_ping, [false, true]);
    assert!(all[2].on_ping(*now, Sent { bytes: 40, sizes: (40, 40) }, &mut path.lock()).is_none());
}

#[test]
fn overdue_bytes_hold_up_their_own_stream_alone_until_they_are_answered() {
    let (mut streams, _) = Streams::fixed();
    streams.send(0, 15, None);
    for own in &mut streams.all {
        own.set_aside(&mut streams.path.lock(), &mut streams.notifier);
    }
    assert_eq!([0, 1].map(|stream| streams.send(stream, 12, None)), [0, 12]);
    streams.acknowledge(0, 5, Duration::ZERO, false);
    assert_eq!(streams.in_flight(), 22);
}

#[test]
fn a_stream_whose_host_is_late_keeps_out_of_half_of_the_window() {
    for (held_ms, (own, others), expected) in [
        (30, (1, 12), 2),
        (100, (1, 12), 0),
        (100, (1, 8), 2),
        (100, (0, 12), 2),
        (100, (12, 0), 2),
    ] {
        let (mut streams, _) = Streams::fixed();
        streams.send(0, own + 1, None);
        streams.acknowledge(0, 1, held_ms * MS, false);
        streams.send(1, others, None);
        assert_eq!(streams.send(0, 2, None), expected, "{held_ms} ms, {own} and {others}");
    }
}

#[test]
fn a_user_s_controller_is_told_of_each_signal_with_what_was_in_flight() {
    let (mut streams, fixed) = Streams::fixed();
    streams.send(0, 10, None);
    let (newest, began) = (streams.sent[0], streams.now);
    streams.acknowledge(0, 1, Duration::ZERO, true);
    let (own, path, now) = (&mut streams.all[0], &mut *streams.path.lock(), streams.now);
    own.on_loss(
        now,
        &Losses { bytes: PACKET, packets: 1, newest, in_flight_before: 9 * PACKET },
        path,
    );
    own.on_found(
        Fates { packets: 1, bytes: PACKET, stamp: Some(newest.1), begins_batch: false },
        path,
    );
    own.on_timeout(now + 500 * MS, (300 * MS, began), path);

    let told = fixed.0.lock().unwrap();
    assert_eq!((told.sent, told.found), (10 * PACKET, PACKET));
    let events = told.congestion.iter().map(|event| {
        assert_eq!(event.sent_at, began);
        let packets = [event.bytes, event.in_flight, event.flight_then].map(|bytes| bytes / PACKET);
        (event.signal, (event.now - began).as_millis(), packets, event.is_by_chance)
    });
    assert!(events.eq([
        (Signal::EcnMark, 40, [0, 10, 10], false),
        (Signal::Loss, 40, [1, 9, 10], true),
        (Signal::Timeout, 540, [0, 8, 0], false),
    ]));
}

#[test]
fn a_stream_that_would_wait_on_a_new_path_brings_a_little_window() {
    let mut streams = Streams::new(Config::new().pacing(false), 10 * MS);
    assert_eq!([6, 2].map(|packets| streams.send(0, packets, None)), [6, 2]);
    assert_eq!(streams.send(1, 2, None), 2);
    assert_eq!([1, 2, 2].map(|stream| streams.send(stream, 9, None)), [0, 0, 0]);
    assert_eq!(streams.path.lock().congestion_window(), 14 * PACKET);
}

#[test]
fn pacing_says_when_to_ask_again_and_lets_out_pairs() {
    let mut streams = Streams::new(Config::new(), 400 * MS);
    assert_eq!((streams.send(0, 30, None), streams.send(0, 20, None)), (10, 0));
    let at: Instant = streams.all[0].pace_at().unwrap();
    assert_eq!((at - streams.now).as_millis(), 9);
    streams.now = at;
    assert_eq!(streams.send(0, 20, None), 2);
}

#[test]
fn a_path_is_remembered_for_five_minutes_after_its_last_stream() {
    let mut streams = Streams::new(Config::new(), 40 * MS);
    let (now, peer) = (streams.now, streams.all[0].peer());
    streams.all.iter_mut().for_each(|own| own.leave(Some(now), &mut streams.notifier));
    let (rtt, shared) =
        (&mut RttEstimator::new(MS), (&streams.paths, &streams.settings, &streams.notifier));
    let mut at: Instant = now;
    for (idle_s, token) in [(299, 9), (301, 10)] {
        at = at + idle_s * 1000 * MS;
        assert_eq!(streams.paths.hint(at, ADDRESS.ip()).is_some(), token == 9);
        let mut own =
            Membership::new(at, (Incarnation(4), ADDRESS.ip(), peer), rtt, shared, [0, 10]);
        assert_eq!(own.own_token(), Some(token));
        own.leave(Some(at), &mut Notifier::default());
    }
}

#[test]
fn a_path_is_kept_while_any_stream_is_on_it() {
    let mut streams = Streams::new(Config::new(), 40 * MS);
    streams.all[0].leave(Some(streams.now), &mut streams.notifier);
    streams.all.remove(1);
    assert!(streams.paths.hint(streams.now + 3_600_000 * MS, ADDRESS.ip()).is_some());
}

#[test]
fn a_port_is_believed_closed_only_if_no_stream_has_heard_from_it_meanwhile() {
    for is_heard in [false, true] {
        let Streams { all, path, notifier, now, .. } = &mut Streams::new(Config::new(), 40 * MS);
        let report = (ADDRESS, Instant::ZERO, 100 * MS);
        assert_eq!(all[0].on_port_closed(*now, report, notifier), Some(*now + 100 * MS));
        if is_heard {
            all[1].on_heard(ADDRESS, &mut path.lock());
        }
        assert_eq!(all[0].on_port_closed(*now + 150 * MS, report, notifier).is_some(), is_heard);
    }
}

#[test]
fn a_packet_that_is_too_big_for_one_stream_shrinks_the_path_s() {
    let streams = Streams::new(Config::new(), 40 * MS);
    streams.all[0].on_too_big(streams.now, PACKET as usize, &streams.settings);
    assert_eq!(streams.path.lock().packet_size(), 548);
}

#[test]
fn a_window_of_less_than_a_packet_sends_less_than_one_in_a_round_trip() {
    for rtt in [MS, 40 * MS] {
        let mut streams = Streams::new(Config::new(), rtt);
        let mut sent: u64 = 0;
        for round in 0..300 {
            let packets: u64 = streams.send(0, 1, None);
            sent += if round >= 100 { packets } else { 0 };
            streams.now = streams.now + rtt;
            let (own, path) = (&mut streams.all[0], &mut *streams.path.lock());
            if packets > 0 {
                let losses = Losses {
                    bytes: PACKET,
                    packets,
                    newest: streams.sent[0],
                    in_flight_before: PACKET,
                };
                path.signals.on_congestion(streams.now);
                let (stamp, successor) = (losses.newest.1, Successor::Unknown);
                own.on_missing(
                    streams.now,
                    1,
                    Some(LostRun { packets, stamp, continues: false, index: 0, successor }),
                    path,
                );
                own.on_loss(streams.now, &losses, path);
                // What showed the loss was the answer to a ping.
                let (bytes, packets, rtt, has_gap, is_marked, may_undo, in_flight_before) =
                    Default::default();
                let newest = losses.newest;
                own.on_ack(
                    streams.now,
                    &Answer {
                        bytes,
                        packets,
                        newest,
                        rtt,
                        has_gap,
                        is_marked,
                        may_undo,
                        in_flight_before,
                    },
                    path,
                );
            }
            own.on_nothing_due(path, &mut streams.notifier);
        }
        assert!((1..50).contains(&sent), "{sent} in 200 round trips of {rtt:?}");
    }
}

#[test]
fn a_stream_asks_for_the_acknowledgement_that_others_will_wait_for() {
    let (mut streams, _) = Streams::fixed();
    let asks = |streams: &Streams, packets: u64| {
        streams.all[0].would_end_turn(packets * PACKET, &BACKLOG, &streams.path.lock())
    };
    streams.send(0, 20, None);
    assert!(!asks(&streams, 4));
    assert_eq!([0, 1].map(|stream| streams.send(stream, 1, None)), [0, 0]);
    assert_eq!([3, 4].map(|packets| asks(&streams, packets)), [false, true]);
    streams.acknowledge(0, 1, 100 * MS, false);
    assert!(asks(&streams, 1));
}
