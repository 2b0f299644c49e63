use super::*;

const MS: Duration = Duration::from_millis(1);
const START: Instant = Instant::from_nanos(1 << 40);
const FULL: usize = 1435;

/// Packets every `gap`, of which every `asks_every`th asks for an acknowledgement.
struct Sender {
    flow: SteadyFlow,
    now: Instant,
    gap: Duration,
    asks_every: u32,
    capacity: Option<u64>,
    rtt: Duration,
}

impl Sender {
    fn new(gap_micros: u64, asks_every: u32) -> Self {
        let (flow, now, gap) = (SteadyFlow::default(), START, Duration::from_micros(gap_micros));
        Self { flow, now, gap, asks_every, capacity: None, rtt: MS }
    }

    fn send(&mut self, packets: u32, len: usize) -> Option<Duration> {
        for count in 1..=packets {
            self.now = self.now + self.gap;
            let arrival = Incoming { len, packet_size: len, ..Incoming::default() };
            self.flow.on_arrivals(self.now, (&[arrival], self.rtt), self.capacity);
            if count % self.asks_every == 0 {
                self.flow.on_sent(58);
            }
        }
        self.flow.delay(self.now, true)
    }

    fn steady() -> Self {
        let mut sender = Self::new(100, 50);
        assert_eq!(sender.send(1001, FULL), Some(2 * MS));
        sender
    }
}

#[test]
fn a_transfer_is_not_delayed_until_that_costs_it_only_two_percent() {
    let mut sender = Sender::new(100, 50);
    assert_eq!(sender.send(1000, FULL), None);
    assert_eq!(sender.send(1, FULL), Some((sender.now - START - sender.gap) / 50));
}

#[test]
fn a_short_packet_a_pause_or_data_of_its_own_starts_the_wait_afresh() {
    let interruptions: [fn(&mut Sender); 3] = [
        |sender| _ = sender.send(1, FULL - 200),
        |sender| sender.now = sender.now + 9 * MS,
        |sender| sender.flow.on_sent(FULL),
    ];
    for interrupt in interruptions {
        let mut sender = Sender::steady();
        interrupt(&mut sender);
        assert_eq!(sender.send(1, FULL), None);
        assert_eq!(sender.send(990, FULL), None);
        assert_eq!(sender.send(1010, FULL), Some(2 * MS));
    }
}

#[test]
fn silence_ends_it_without_another_packet() {
    let sender = Sender::steady();
    assert_eq!(sender.flow.delay(sender.now + 8 * MS, true), Some(2 * MS));
    assert_eq!(sender.flow.delay(sender.now + 9 * MS, true), None);
}

#[test]
fn a_packet_that_leaves_room_for_repair_is_no_interruption() {
    assert_eq!(Sender::steady().send(1, FULL - 40), Some(2 * MS));
}

#[test]
fn a_near_peers_short_messages_are_never_delayed() {
    for len in [64, 1000] {
        assert_eq!(Sender::new(100, 50).send(5000, len), None);
    }
    let mut sender = Sender::new(100, 50);
    sender.send(1, FULL);
    assert_eq!(sender.send(5000, 1316), None);
}

#[test]
fn the_delay_is_less_than_the_time_between_requests_for_acknowledgement() {
    assert_eq!(Sender::new(100, 10).send(1001, FULL), Some(MS * 3 / 4));
    assert_eq!(Sender::new(100, 2).send(5000, FULL), None);
}

#[test]
fn what_arrives_meanwhile_takes_a_quarter_of_the_socket() {
    let mut sender =
        Sender { capacity: Some(400 * (FULL as u64 + BOOKKEEPING)), ..Sender::new(10, 1000) };
    let delay = sender.send(10_001, FULL).unwrap();
    assert!((999..=1000).contains(&delay.as_micros()), "{delay:?}");
}

#[test]
fn packets_too_far_apart_to_share_a_wake_up_are_read_at_once() {
    assert_eq!(Sender::new(1500, 50).send(500, FULL), None);
}

#[test]
fn beside_another_stream_full_packets_prove_nothing() {
    let sender = Sender::steady();
    assert_eq!(sender.flow.delay(sender.now, false), None);
}

#[test]
fn far_peers_wait_a_small_part_of_their_round_trip_until_a_near_one_speaks() {
    let mut crowd = Sender { rtt: 32 * MS, ..Sender::new(100, 1) };
    assert_eq!(crowd.send(1001, 64), Some(MS));
    crowd.rtt = 10 * MS;
    assert_eq!(crowd.send(1, 64), None);
    crowd.rtt = 640 * MS;
    assert_eq!((crowd.send(1000, 64), crowd.send(1000, 64)), (None, Some(2 * MS)));
}
