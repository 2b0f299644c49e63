use super::*;

/// Rule 6.8.
#[test]
fn counts_are_followed_across_their_wraps() {
    const PACKETS: u64 = 3_000_000_001;
    const MARKS: u64 = 1_000_000_003;
    let mut validator = EcnValidator::new(true);
    for step in 1..=10 {
        validator.on_capable_acknowledged(PacketNumber(0)..PacketNumber(PACKETS));
        let (ecn_capable, ecn_marked) = ((step * PACKETS) as u32, (step * MARKS) as u32);
        let ack = Ack { ecn_capable, ecn_marked, ..Ack::default() };
        assert_eq!(validator.on_counts(&ack, step * PACKETS), MARKS);
    }
    assert_eq!((validator.is_enabled(), validator.marks()), (true, 10 * MARKS));
}

#[test]
fn a_packet_that_left_marked_is_no_congestion_but_must_be_reported() {
    for (ecn_marked, is_enabled, new_marks) in [(0, false, 0), (1, true, 0), (3, true, 2)] {
        let mut validator = EcnValidator::new(true);
        let audit = PacketNumber(AUDIT_PACKETS);
        validator.on_capable_acknowledged(PacketNumber(0)..audit);
        assert!(validator.is_audit_due());
        validator.on_audit_sent(audit, 7);
        validator.on_capable_acknowledged(audit..PacketNumber(audit.0 + 5));
        let ack = Ack { ecn_capable: audit.0 as u32 + 5, ecn_marked, ..Ack::default() };
        assert_eq!(validator.on_counts(&ack, audit.0 + 5), new_marks);
        assert_eq!((validator.is_enabled(), validator.marks()), (is_enabled, new_marks));
        assert!(!validator.is_audit_due());
    }
}
