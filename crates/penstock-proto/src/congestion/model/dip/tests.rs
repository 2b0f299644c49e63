//! Dips alone, for a flow whose window is fixed and whose round trips the test chooses.

use super::*;
use crate::signals::{RttEstimator, Timing};

const MS: Duration = Duration::from_millis(1);
const WINDOW: f64 = 200_000.0;

struct Flow {
    dips: Dips,
    signals: Signals,
    now: Instant,
    findings: Vec<Finding>,
    /// What is in flight stays above any dip's window.
    is_draining: bool,
}

impl Flow {
    fn new(base_ms: u32) -> Self {
        let mut signals = Signals::new(RttEstimator::new(MS));
        let now = Instant::ZERO + 10_000 * MS;
        signals.on_handshake(now, base_ms * MS);
        Self { dips: Dips::default(), signals, now, findings: Vec::new(), is_draining: false }
    }

    /// Each acknowledgement ends a round trip, and they come 10 ms apart.
    fn ack(&mut self, rtt_ms: u32) {
        self.now = self.now + 10 * MS;
        let now: Instant = self.now;
        let sent_at = Instant::from_nanos(now.as_nanos() - u64::from(rtt_ms) * 1_000_000);
        let sent = (sent_at, self.signals.on_sent(sent_at, (1000, (1000, 1000)), 0));
        let timing = Timing { waited: Duration::ZERO, delay: Duration::ZERO, clock: None };
        self.signals.on_sample(now, sent, timing);
        self.signals.on_delivered(now, (1000, 1), sent);
        let (smoothed_rtt, min_rtt) = (rtt_ms * MS, self.signals.rtt().min());
        let in_flight: u64 = if self.is_draining { WINDOW as u64 } else { 0 };
        let round_ended: bool = true;
        let ack = AckEvent {
            now,
            sent_at,
            in_flight,
            smoothed_rtt,
            min_rtt,
            round_ended,
            ..AckEvent::default()
        };
        self.findings.extend(self.dips.on_ack(&ack, &mut self.signals, (WINDOW, 1000.0)));
    }

    /// The milliseconds until a dip begins or ends, up to a minute.
    fn until_change(&mut self, rtt_ms: u32) -> u32 {
        let was_dipping: bool = self.dips.window().is_some();
        let has_changed = |_: &u32| {
            self.ack(rtt_ms);
            self.dips.window().is_some() != was_dipping
        };
        (1..6000).find(has_changed).unwrap_or(6000) * 10
    }

    /// Whether there is a rival after each dip, given the round trips before it and in it.
    fn dip<const N: usize>(&mut self, rtts: [(u32, u32); N]) -> [bool; N] {
        rtts.map(|(before, during)| {
            self.until_change(before);
            self.until_change(during);
            self.dips.has_rival()
        })
    }

    fn beside_rival() -> Self {
        let mut flow = Self::new(40);
        assert_eq!(flow.dip([(120, 100), (120, 110)]), [false, true]);
        flow
    }

    fn kept(&self, pipe: f64) -> u32 {
        (100.0 * self.dips.window().unwrap() / pipe).round() as u32
    }
}

#[test]
fn a_dip_comes_a_period_after_the_trough_and_longer_paths_double_it() {
    for (base_ms, period_ms) in [(40, 1250), (300, 2500), (600, 5000)] {
        let mut flow = Flow::new(base_ms);
        (0..50).for_each(|_| flow.ack(base_ms * 2));
        flow.ack(base_ms * 3 / 2);
        // A fall so small is no new trough.
        flow.ack(base_ms * 3 / 2 - 1);
        assert_eq!(flow.until_change(base_ms * 2), period_ms - 10);
    }
}

#[test]
fn an_empty_queue_needs_no_dip_and_a_pause_ends_one() {
    let mut flow = Flow::new(40);
    assert_eq!(flow.until_change(40), 60_000);
    assert!(flow.until_change(50) <= 1250);
    flow.dips.on_paused();
    assert_eq!((flow.dips.window(), flow.until_change(50)), (None, 1260));
}

#[test]
fn a_dip_keeps_most_of_the_pipe_until_drained_packets_are_answered() {
    let mut flow = Flow::new(40);
    flow.is_draining = true;
    flow.until_change(80);
    assert_eq!(flow.kept(WINDOW / 2.0), 95);
    (0..100).for_each(|_| flow.ack(80));
    let during: Instant = flow.now;
    assert!(flow.dips.held_back(during));
    flow.is_draining = false;
    assert_eq!(flow.until_change(40), 100);
    assert!(flow.dips.held_back(during) && !flow.dips.held_back(flow.now));
    flow.until_change(80);
    assert_eq!(flow.until_change(40), 200);
}

#[test]
fn in_a_very_long_queue_the_target_gets_its_round_trips_between_dips() {
    let mut flow = Flow::new(40);
    flow.dip([(1000, 900)]);
    assert_eq!(flow.until_change(1000), 3010);
}

#[test]
fn a_base_that_falls_brings_a_deeper_dip_at_once() {
    let mut flow = Flow::new(100);
    (0..20).for_each(|_| flow.ack(100));
    flow.ack(90);
    assert_eq!(flow.dips.window(), None);
    flow.ack(60);
    assert_eq!(flow.kept(WINDOW), 70);
    flow.ack(30);
    assert!((35..40).contains(&flow.kept(WINDOW)));
}

#[test]
fn it_takes_two_large_queues_left_or_three_small_ones_to_show_a_rival() {
    assert_eq!(Flow::beside_rival().findings, [Finding::Rival { share: WINDOW }]);
    assert_eq!(Flow::new(40).dip([(70, 55), (70, 60), (70, 55)]), [false, false, true]);
    assert_eq!(Flow::new(40).dip([(120, 55), (120, 60), (120, 55)]), [false; 3]);
}

#[test]
fn beside_a_rival_dips_are_deeper_and_rarer() {
    let mut flow = Flow::beside_rival();
    assert!((2250..=2500).contains(&flow.until_change(120)));
    assert_eq!(flow.kept(WINDOW / 3.0), 60);
    flow.until_change(200);
    flow.dip([(200, 190)]);
    assert!(flow.until_change(200) > 4500);
}

#[test]
fn a_rival_has_gone_when_dips_empty_the_queue_or_it_stays_empty() {
    assert_eq!(Flow::beside_rival().dip([(120, 40)]), [false]);
    assert_eq!(Flow::beside_rival().dip([(55, 40); 2]), [true, false]);
    assert_eq!(Flow::beside_rival().dip([(43, 40); 3]), [true; 3]);

    let mut flow = Flow::beside_rival();
    (0..20).for_each(|_| flow.ack(120));
    (0..125).for_each(|_| flow.ack(40));
    assert!(flow.dips.has_rival());
    (0..15).for_each(|_| flow.ack(40));
    assert_eq!(flow.findings[1..], [Finding::RivalGone]);
}

#[test]
fn the_same_delay_after_two_dips_is_a_new_route() {
    let mut flow = Flow::new(40);
    flow.dip([(100, 100), (100, 99)]);
    assert_eq!(
        (&flow.findings[..], flow.signals.queue().base()),
        (&[Finding::NewRoute][..], 99 * MS)
    );
    for rtts in [[(100, 100), (104, 104)], [(100, 85), (100, 85)]] {
        assert_eq!(Flow::new(40).dip(rtts), [false, true]);
    }
}
