use super::*;

/// Rule 6.8.
#[test]
fn ecn_counts_wrap() {
    let mut acks = Acks { ecn_capable: u32::MAX, ecn_marked: u32::MAX, ..Acks::default() };
    for (number, ecn) in (0..).zip([Ecn::Capable0, Ecn::Marked, Ecn::NotCapable]) {
        acks.on_packets(Instant::ZERO, (PacketNumber(number), 1), (1, false), ecn);
    }
    let mut runs = AckRangesBuf::default();
    let ack = acks.build((Instant::ZERO, None), StreamOffset(0), 0, &mut runs);
    assert_eq!((ack.ecn_capable, ack.ecn_marked), (1, 0));
}

/// Rule 6.4.
#[test]
fn gaps_draw_two_acknowledgements_between_requests() {
    let mut acks = Acks { are_on_request: true, ..Acks::default() };
    for first in [0, 100] {
        acks.on_packets(Instant::ZERO, (PacketNumber(first), 1), (1, false), Ecn::NotCapable);
        acks.send_now();
        acks.on_sent();
        let drawn = (1..20).filter(|index| {
            let number = PacketNumber(first + 2 * index);
            acks.on_packets(Instant::ZERO, (number, 1), (1, false), Ecn::NotCapable);
            acks.is_urgent(false).then(|| acks.on_sent()).is_some()
        });
        assert_eq!(drawn.count(), 2);
        assert!(acks.deadline().is_some());
    }
}

#[test]
fn a_clock_goes_beside_any_delay_that_leaves_it_room() {
    let (acks, mut runs) = (Acks::default(), AckRangesBuf::default());
    for (millis, origin, clock) in
        [(7, None, None), (7, Some(65_534), Some(5)), (70, Some(0), None)]
    {
        let delay = Duration::from_millis(millis);
        let ack = acks.build((Instant::ZERO + delay, origin), StreamOffset(0), 0, &mut runs);
        assert_eq!((ack.delay(), ack.clock()), (delay, clock));
    }
}
