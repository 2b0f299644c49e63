use super::*;

const MS: Duration = Duration::from_millis(1);
const PROMPT: Timing = Timing { waited: Duration::ZERO, delay: Duration::ZERO, clock: None };

/// A path of 40 ms, and packets of 1,000 bytes.
struct Path {
    signals: Signals,
    now: Instant,
}

impl Path {
    fn new() -> Self {
        let mut signals = Signals::new(RttEstimator::new(MS));
        signals.on_handshake(Instant::ZERO, 40 * MS);
        Self { signals, now: Instant::ZERO + 1000 * MS }
    }

    fn send(&mut self, in_flight: u64) -> Stamp {
        self.signals.on_sent(self.now, (1000, (1000, 1000)), in_flight)
    }

    /// Packets leave `gap` apart. The first is answered after `rtt_ms`, and the rest `spacing` apart.
    fn flight(&mut self, packets: u32, (gap, spacing): (Duration, Duration), rtt_ms: u32) {
        let start: Instant = self.now;
        let send = |index: u32| {
            self.now = start + gap * index;
            (self.now, self.send(u64::from(index) * 1000))
        };
        for (sent, index) in (0..packets).map(send).collect::<Vec<_>>().into_iter().zip(0..) {
            self.now = start + rtt_ms * MS + spacing * index;
            self.signals.on_sample(self.now, sent, PROMPT);
            self.signals.on_arrived(1, Some(sent.1));
            self.signals.on_delivered(self.now, (1000, 1), sent);
        }
        self.signals.on_flight_ended(self.now);
    }

    fn stay_at(&mut self, rtt_ms: u32) {
        (0..3).for_each(|_| self.flight(1, (MS, MS), rtt_ms));
    }

    fn lose(&mut self, packets: u64, successor: Successor) -> bool {
        self.now = self.now + MS;
        let run = LostRun { packets, stamp: self.send(0), continues: false, index: 0, successor };
        self.signals.on_lost(self.now, &run);
        self.signals.judge_losses(self.now)
    }

    fn lossy() -> Self {
        let mut path = Self::new();
        for _ in 0..5 {
            path.flight(30, (MS, MS), 40);
            assert!(!path.lose(1, Successor::Arrived));
        }
        path
    }

    /// In packets a second.
    fn rate(&self) -> Option<(u64, bool)> {
        self.signals.rate().map(|rate| (rate.bytes_per_second / 1000, rate.is_limit))
    }
}

#[test]
fn a_rate_is_a_limit_only_if_the_path_spread_the_flight_out() {
    for (spacing, expected) in
        [(MS, (1000, false)), (MS * 11 / 10, (909, false)), (2 * MS, (500, true))]
    {
        let mut path = Path::new();
        path.flight(30, (MS, spacing), 40);
        assert_eq!((path.signals.capacity().unwrap() / 1000, path.rate().unwrap().1), expected);
    }
}

#[test]
fn a_limit_is_not_disproved_by_noise_or_by_a_slower_sender() {
    for (gap_us, expected) in [(4000, (500, true)), (1900, (500, true)), (1600, (625, false))] {
        let (mut path, gap) = (Path::new(), Duration::from_micros(gap_us));
        path.flight(20, (MS, 2 * MS), 40);
        path.flight(9, (gap, gap), 40);
        assert_eq!(path.rate(), Some(expected));
    }
}

#[test]
fn a_busy_round_behind_a_queue_shows_a_limit_and_a_short_one_does_not() {
    for (packets, is_limit) in [(40, true), (10, false)] {
        let mut path = Path::new();
        path.stay_at(60);
        path.flight(packets, (MS, MS), 60);
        assert_eq!(path.rate().unwrap().1, is_limit);
    }
}

#[test]
fn a_flight_that_one_acknowledgement_answers_shows_a_least_rate() {
    let mut path = Path::new();
    for (packets, rtt_ms, rate) in
        [(7, 50, None), (10, 50, Some(1000)), (10, 60, Some(1000)), (10, 45, Some(2000))]
    {
        let sent = (path.now, path.signals.on_sent(path.now, (packets * 1000, (1000, 1000)), 0));
        path.now = path.now + rtt_ms * MS;
        path.signals.on_delivered(path.now, (packets * 1000, packets), sent);
        assert_eq!(path.rate().map(|(rate, _)| rate), rate);
    }
    assert_eq!(path.signals.delivery_rate(), 10_000 * 1000 / 45);
}

#[test]
fn loss_is_congestion_when_the_queue_is_long_unless_few_bytes_make_it() {
    for (rtt_ms, is_congestion) in [(49, false), (52, true)] {
        let mut path = Path::new();
        path.stay_at(rtt_ms);
        assert_eq!(path.lose(1, Successor::Arrived), is_congestion);
    }
    for (packets, is_congestion) in [(2, false), (40, true)] {
        let mut path = Path::lossy();
        (0..3).for_each(|_| path.flight(packets, (MS, MS), 80));
        assert!(path.signals.is_chance_proved() && path.signals.random_loss(path.now).is_none());
        assert_eq!(path.lose(1, Successor::Arrived), is_congestion);
    }
}

#[test]
fn a_flood_of_loss_is_congestion_whatever_the_holes() {
    for (packets, is_congestion) in [(25, false), (35, true)] {
        let mut path = Path::lossy();
        path.flight(30, (MS, MS), 40);
        assert!(!path.lose(20, Successor::Arrived));
        path.flight(30, (MS, MS), 40);
        assert_eq!(path.lose(packets, Successor::Arrived), is_congestion);
    }
}

#[test]
fn nothing_goes_twice_for_a_while_after_a_queue() {
    assert!(!Path::new().signals.allows_doubling(Instant::ZERO));
    assert!(!Path::new().signals.has_lost_lately(Instant::ZERO));
    for (rtt_ms, is_allowed) in [(46, true), (49, false)] {
        let mut path = Path::lossy();
        assert!(
            path.signals.random_loss(path.now).is_some_and(|loss| (0.02..0.04).contains(&loss))
        );
        path.flight(30, (MS, MS), rtt_ms);
        assert_eq!(path.signals.allows_doubling(path.now + 2900 * MS), is_allowed);
        assert!(path.signals.allows_doubling(path.now + 3100 * MS));
    }
}

#[test]
fn what_an_outage_took_or_was_only_late_is_no_sign_of_chance() {
    let mut path = Path::new();
    let stamp: Stamp = path.send(0);
    path.signals.on_outage_ended(path.signals.next_sequence());
    let run =
        LostRun { packets: 1, stamp, continues: false, index: 0, successor: Successor::Arrived };
    path.signals.on_lost(path.now, &run);
    assert!(!path.signals.has_lost_lately(path.now));
    path.signals.on_sign_of_loss(path.now, false);
    assert!(path.signals.has_lost_lately(path.now) && !path.signals.loses_by_chance(path.now));

    let mut path = Path::lossy();
    path.signals.on_found(4);
    assert!(!path.signals.loses_by_chance(path.now));
}

#[test]
fn a_hole_shows_across_batches_only_if_they_left_together() {
    for (gap, is_hole) in [(Duration::ZERO, true), (MS, false)] {
        let mut path = Path::new();
        (0..3000).for_each(|_| path.flight(1, (MS, MS), 40));
        let stamp: Stamp = path.send(0);
        path.now = path.now + gap;
        let next: Stamp = path.send(1000);
        assert_eq!(next.ahead, u8::from(is_hole));
        path.signals.on_arrived(1, Some(next));
        let successor = Successor::InNextBatch;
        path.signals.on_lost(
            path.now,
            &LostRun { packets: 1, stamp, continues: false, index: 0, successor },
        );
        assert_eq!(path.signals.loses_by_chance(path.now), is_hole);
    }
}

#[test]
fn a_queue_on_the_way_back_is_not_this_flow_s() {
    let mut path = Path::new();
    for back_ms in [0].into_iter().chain([30; 50]) {
        let sent = (path.now, path.send(0));
        let clock = Some(((path.now + 20 * MS).as_nanos() / 1_000_000) as u16);
        path.now = path.now + (40 + back_ms) * MS;
        path.signals.on_sample(path.now, sent, Timing { clock, ..PROMPT });
    }
    assert!(path.signals.queue().is_clear());
    assert_eq!(path.signals.return_queue().as_millis(), 29);
}

#[test]
fn jitter_is_learned_gradually_and_is_no_queue() {
    let mut path = Path::new();
    let mut jitter_after = |rounds: usize| {
        (0..rounds).for_each(|_| path.flight(2, (30 * MS, 10 * MS), 60));
        path.signals.queue().jitter().as_millis()
    };
    assert!(jitter_after(2) <= 4);
    assert_eq!(jitter_after(60), 19);
    assert!(path.signals.queue().is_empty());
}

#[test]
fn a_reported_delay_is_believed_only_as_far_as_it_is_plausible() {
    let adjusted = |is_first: bool, sample: u32, (delay, waited): (u32, u32)| {
        let mut rtt = RttEstimator::new(MS);
        if !is_first {
            rtt.update(Instant::ZERO, 40 * MS, Default::default());
        }
        rtt.update(Instant::ZERO, sample * MS, (delay * MS, waited * MS)).as_millis()
    };
    assert_eq!([30, 50, 70].map(|delay| adjusted(true, 50, (delay, 0))), [20, 50, 50]);
    assert_eq!(
        [10, 60, 250, 400].map(|delay| adjusted(false, 300, (delay, 5))),
        [285, 281, 45, 281]
    );
    assert_eq!(adjusted(false, 45, (10, 0)), 40);
}

#[test]
fn the_timeout_follows_rfc_6298() {
    let mut rtt = RttEstimator::new(MS);
    let timeouts = [80, 160, 90].map(|sample| {
        rtt.update(Instant::ZERO, sample * MS, Default::default());
        rtt.timeout().as_millis()
    });
    assert_eq!(timeouts, [240, 290, 240]);
}
