//! The model alone, on a path that passes each window whole, in one round trip.

use super::*;
use crate::signals::{RttEstimator, Timing};

const PACKET: u64 = 1000;
const MS: Duration = Duration::from_millis(1);

struct Flow {
    model: Model,
    signals: Signals,
    now: Instant,
    /// In packets a second.
    rate: u64,
    delay: Duration,
}

impl Flow {
    /// Its pipe holds 200 packets.
    fn new(guesses: &GuessBudget) -> Self {
        let (now, delay) = (Instant::ZERO + 1000 * MS, 40 * MS);
        let mut signals = Signals::new(RttEstimator::new(delay));
        signals.on_handshake(now, delay);
        let model = Model::new(
            &Start { now, packet_size: PACKET, ..Start::default() },
            &signals,
            guesses.clone(),
        );
        Self { model, signals, now, rate: 5000, delay }
    }

    fn settled() -> Self {
        let mut flow = Self::new(&GuessBudget::default());
        flow.run(20);
        flow
    }

    fn packets(&self) -> u64 {
        self.model.window() / PACKET
    }

    /// Returns the window of each round trip.
    fn run(&mut self, rounds: usize) -> Vec<u64> {
        (0..rounds).map(|_| self.round()).collect()
    }

    fn round(&mut self) -> u64 {
        let packets: u64 = self.packets().max(1);
        let rtt: Duration = self.delay.max(Duration::from_secs(packets) / self.rate as u32);
        let (start, in_flight) = (self.now, (packets - 1) * PACKET);
        let mut send = |index: u64| {
            let at: Instant = start + rtt * index as u32 / packets as u32;
            (at, self.signals.on_sent(at, (PACKET, (PACKET as u32, PACKET as u32)), in_flight))
        };
        for sent in (0..packets).map(&mut send).collect::<Vec<_>>() {
            let now: Instant = sent.0 + rtt;
            let timing = Timing { waited: Duration::ZERO, delay: Duration::ZERO, clock: None };
            self.signals.on_sample(now, sent, timing);
            let (_, round_ended) = self.signals.on_delivered(now, (PACKET, 1), sent);
            let (smoothed_rtt, min_rtt) = (self.signals.rtt().smoothed(), self.signals.rtt().min());
            let ack = AckEvent {
                now,
                bytes: PACKET,
                sent_at: sent.0,
                in_flight,
                smoothed_rtt,
                min_rtt,
                round_ended,
                window_limited: true,
                ..AckEvent::default()
            };
            self.model.on_ack(&ack, &mut self.signals);
        }
        self.now = start + rtt;
        packets
    }

    fn signal(&mut self, signal: Signal, is_by_chance: bool) {
        let (now, in_flight) = (self.now, self.model.window());
        let event = CongestionEvent {
            now,
            signal,
            sent_at: now,
            bytes: PACKET,
            in_flight,
            is_by_chance,
            new_episode: true,
            ..CongestionEvent::default()
        };
        self.model.on_congestion(&event, &self.signals);
    }
}

#[test]
fn it_doubles_and_then_keeps_a_small_backlog() {
    let windows: Vec<u64> = Flow::new(&GuessBudget::default()).run(25);
    assert_eq!(windows[..4], [32, 64, 128, 256]);
    assert!(windows.iter().all(|&window| window <= 400), "{windows:?}");
    assert!(windows[15..].iter().all(|window| (210..=235).contains(window)), "{windows:?}");
}

#[test]
fn it_dips_below_the_pipe_for_a_small_part_of_the_time() {
    let windows: Vec<u64> = Flow::settled().run(300);
    let dipped: Vec<u64> = windows.into_iter().filter(|&window| window < 200).collect();
    assert!(
        (25..75).contains(&dipped.len()) && dipped.iter().all(|&window| window > 180),
        "{dipped:?}"
    );
}

#[test]
fn it_follows_the_rate_and_the_route() {
    for (rate, delay_ms, pipe) in [(500, 40, 20), (20_000, 40, 800), (5000, 120, 600)] {
        let mut flow = Flow::settled();
        (flow.rate, flow.delay) = (rate, delay_ms * MS);
        flow.run(100);
        let highest: u64 = flow.run(15).into_iter().max().unwrap();
        assert!((pipe..pipe * 3 / 2).contains(&highest), "{highest} for {pipe}");
    }
}

#[test]
fn only_a_queue_that_outlasts_dips_is_a_rival_s() {
    let mut flow = Flow::settled();
    flow.run(200);
    assert!(!flow.model.dips.has_rival());
    let finds_rival = |_| {
        flow.delay += MS / 2;
        flow.round();
        flow.model.dips.has_rival()
    };
    assert!((0..100).any(finds_rival));
}

#[test]
fn congestion_cuts_and_chance_does_not() {
    let mut flow = Flow::settled();
    let before: u64 = flow.packets();
    flow.signal(Signal::Loss, true);
    assert_eq!(flow.packets(), before);
    flow.signal(Signal::Loss, false);
    assert!((before * 8 / 10..before * 9 / 10).contains(&flow.packets()));
    flow.model.undo();
    assert_eq!(flow.packets(), before);
    flow.signal(Signal::Timeout, false);
    assert_eq!(flow.packets(), 2);
}

#[test]
fn steady_loss_takes_the_window_below_a_packet_and_marks_do_not() {
    for (signal, lowest) in [(Signal::Loss, PACKET / 10), (Signal::EcnMark, 2 * PACKET)] {
        let mut flow = Flow::settled();
        (0..100).for_each(|_| flow.signal(signal, false));
        assert_eq!(flow.model.window(), lowest);
    }
}

#[test]
fn it_resumes_with_one_pipe_at_a_rate_that_ages() {
    for (idle_ms, rate) in [(200, 5000), (60_000, 2500)] {
        let mut flow = Flow::settled();
        flow.model.on_resumed(flow.now + idle_ms * MS, &mut flow.signals);
        let paced: u64 = flow.model.pacing_rate(&flow.signals).unwrap() / PACKET;
        assert!((rate * 9 / 10..=rate).contains(&paced), "{paced}");
        assert!((rate / 30..=rate / 23).contains(&flow.packets()), "{}", flow.packets());
    }
}

#[test]
fn paths_that_resume_together_share_one_guess() {
    let guesses = GuessBudget::default();
    let sent = [(); 10].map(|()| {
        let mut flow = Flow::new(&guesses);
        flow.run(20);
        let (now, mut sent) = (Instant::ZERO + 3000 * MS, 0);
        flow.model.on_resumed(now, &mut flow.signals);
        while sent < flow.packets() {
            flow.model.on_sent(now, (PACKET, sent * PACKET), &flow.signals);
            sent += 1;
        }
        sent
    });
    assert!(sent[0] > 150 && sent[2..].iter().all(|&packets| packets <= 33), "{sent:?}");
}

#[test]
fn newcomers_widen_only_a_new_path_s_window_and_only_so_far() {
    let arrive = |flow: &mut Flow, streams: usize, bytes: u64| {
        (0..streams).for_each(|_| flow.model.on_newcomer(bytes, &flow.signals));
        flow.packets()
    };
    let mut flow = Flow::new(&GuessBudget::default());
    assert_eq!(arrive(&mut flow, 4, PACKET / 2), 34);
    assert_eq!(arrive(&mut flow, 2, 100 * PACKET), 42);
    assert_eq!(arrive(&mut flow, 10_000, PACKET), 320);

    let mut flow = Flow::settled();
    assert_eq!(flow.packets(), arrive(&mut flow, 100, PACKET));
}

#[test]
fn a_guess_soon_after_congestion_is_paced_by_the_window() {
    let mut flow = Flow::settled();
    (0..10).for_each(|_| flow.signal(Signal::Loss, false));
    let guess = |after: Duration| {
        let (mut model, mut signals) = (flow.model.clone(), flow.signals.clone());
        model.on_resumed(flow.now + after, &mut signals);
        model.pacing_rate(&signals).unwrap() / PACKET
    };
    assert!(guess(1000 * MS) < 2500, "{}", guess(1000 * MS));
    assert!(guess(31_000 * MS) > 3000, "{}", guess(31_000 * MS));
}

#[test]
fn a_window_below_a_packet_is_paced_with_no_gain_and_reopens_after_a_long_pause() {
    let mut flow = Flow::settled();
    (0..100).for_each(|_| flow.signal(Signal::Loss, false));
    assert!((2000..2500).contains(&flow.model.pacing_rate(&flow.signals).unwrap()));
    for (idle_ms, packets) in [(450, 0), (700, 4)] {
        flow.model.on_resumed(flow.now + idle_ms * MS, &mut flow.signals);
        assert_eq!(flow.packets(), packets);
    }
}

#[test]
fn only_a_pause_of_over_a_round_trip_starts_the_doubling_again() {
    for (idle, is_doubling) in [(10 * MS, false), (100 * MS, true)] {
        let mut flow = Flow::settled();
        flow.model.on_resumed(flow.model.acknowledged_at + idle, &mut flow.signals);
        assert_eq!(flow.model.limits.target.is_none(), is_doubling);
    }
}

#[test]
fn a_rival_is_forgotten_with_the_rate_that_was_measured_beside_it() {
    let mut flow = Flow::settled();
    while !flow.model.dips.has_rival() {
        assert!(flow.delay < 100 * MS);
        flow.delay += MS / 2;
        flow.round();
    }
    assert!(flow.model.limits.ceiling.is_some());
    flow.model.limits.window = 100.0 * PACKET as f64;
    for (idle_s, has_rival) in [(20, true), (30, false)] {
        let mut model: Model = flow.model.clone();
        model.on_resumed(flow.now + idle_s * 1000 * MS, &mut flow.signals.clone());
        assert_eq!(model.dips.has_rival(), has_rival);
    }
}

#[test]
fn a_rate_that_the_path_did_not_limit_is_guessed_a_fifth_higher() {
    let mut flow = Flow::new(&GuessBudget::default());
    flow.run(4);
    flow.model.on_resumed(flow.now + 100 * MS, &mut flow.signals);
    let rate: Rate = flow.signals.rate().unwrap();
    let gain = flow.model.pacing_rate(&flow.signals).unwrap() as f64 / rate.bytes_per_second as f64;
    assert!(!rate.is_limit && (1.19..1.2).contains(&gain), "{gain}");
}

#[test]
fn the_window_grows_only_on_what_it_limited_since_the_last_cut_and_faster_for_a_crowd() {
    let growth = |flow: &Flow, change: fn(&mut AckEvent)| {
        let (mut model, now) = (flow.model.clone(), flow.now);
        let (bytes, in_flight, window_limited) = (2 * PACKET, 30 * PACKET, true);
        let mut ack =
            AckEvent { now, sent_at: now, bytes, in_flight, window_limited, ..AckEvent::default() };
        change(&mut ack);
        model.on_ack(&ack, &mut flow.signals.clone());
        (model.limits.window - flow.model.limits.window) as u64 / PACKET
    };
    let mut flow = Flow::new(&GuessBudget::default());
    flow.model.cut_at = flow.now;
    assert_eq!(growth(&flow, |_| {}), 2);
    assert_eq!(growth(&flow, |ack| ack.window_limited = false), 0);
    assert_eq!(growth(&flow, |ack| ack.sent_at = Instant::ZERO), 0);
    assert_eq!(growth(&flow, |ack| ack.waiting = 50), 6);
    assert_eq!(growth(&flow, |ack| (ack.waiting, ack.in_flight) = (50, 7 * PACKET)), 4);

    // Behind a queue a crowd gets no more than one stream, and newcomers bring nothing.
    let sent = (flow.now, flow.signals.on_sent(flow.now, (PACKET, (1000, 1000)), 30 * PACKET));
    let timing = Timing { waited: Duration::ZERO, delay: Duration::ZERO, clock: None };
    flow.signals.on_sample(flow.now + 45 * MS, sent, timing);
    assert_eq!(growth(&flow, |ack| ack.waiting = 50), 2);
    flow.model.on_newcomer(PACKET, &flow.signals);
    assert_eq!(flow.packets(), 32);
}

#[test]
fn a_rival_never_raises_the_ceiling_and_delay_rules_again_when_it_has_gone() {
    let mut flow = Flow::settled();
    flow.model.limits.ceiling = Some(Ceiling::at(100.0 * PACKET as f64));
    flow.model.on_finding(Finding::Rival { share: 150.0 * PACKET as f64 });
    assert_eq!(flow.packets(), 100);
    flow.model.on_finding(Finding::Rival { share: 50.0 * PACKET as f64 });
    flow.model.on_finding(Finding::RivalGone);
    assert_eq!(flow.model.limits.target, Some(50.0 * PACKET as f64));
}
