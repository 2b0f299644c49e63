//! The bytes of each kind of packet, written out from the tables in `docs/protocol.md`.
//! They are the released format: a change here is a new version.

use penstock_wire::{
    Ack, AckRangesBuf, Body, Cookie, Data, Early, Handshake, Incarnation, MAGIC, Options, Packet,
    PacketNumber, Reject, RejectReason, Repair, Segment, ShortNumber, Stage, StreamOffset, Ticket,
};

use crate::{framed, from_hex};

const NONE: Incarnation = Incarnation::NONE;
const CLIENT: Incarnation = Incarnation(0x1112_1314_1516_1718);
const SERVER: Incarnation = Incarnation(0x2122_2324_2526_2728);
const COOKIE: Cookie = Cookie { serial: 5, stamp: 0x600 };
const TICKET: Ticket = Ticket(0x0001_0203_0405_0607_0809_0a0b_0c0d_0e0f);

fn window() -> Options {
    let mut options = Options::default();
    options.window = Some(65_536);
    options
}

fn opening(stage: Stage, options: Options, data: Option<Data<'_>>) -> Body<'_> {
    Body::Segment(Segment { handshake: Some(Handshake { stage, options }), ack: None, data })
}

#[track_caller]
fn check((destination, source): (Incarnation, Incarnation), body: Body<'_>, hex: &str, text: &str) {
    let (packet, bytes) = (Packet { destination, source, body }, from_hex(hex));
    assert_eq!(bytes, framed(&bytes[3..bytes.len() - 4]), "a second CRC-32C disagrees");
    assert_eq!(packet.to_vec(), bytes);
    assert_eq!(Packet::decode(&bytes), Ok(packet));
    assert_eq!(packet.to_string(), format!("{source}>{destination} {text}"));
}

#[test]
fn request() {
    let mut options = window();
    options.early = Some(Early { ticket: TICKET, serial: 9 });
    let data = Data::new(ShortNumber(1), StreamOffset(0), b"hi");
    let body = opening(Stage::Request, options, Some(data));
    let hex = "0bf750 01 02 0000000000000000 1112131415161718
               0001 0020
               01 04 00010000
               06 18 000102030405060708090a0b0c0d0e0f 0000000000000009
               00000001 0000000000000000 6869
               56ccd221";
    check((NONE, CLIENT), body, hex, "REQUEST early #1 offset=0 len=2");
}

#[test]
fn reply() {
    let mut options = window();
    options.cookie = Some(COOKIE);
    let body = opening(Stage::Reply, options, None);
    let hex = "0bf750 02 00 1112131415161718 2122232425262728
               0001 0018
               01 04 00010000
               02 10 0000000000000005 0000000000000600
               49c8a82d";
    check((CLIENT, SERVER), body, hex, "REPLY");
}

#[test]
fn confirm() {
    let mut options = window();
    options.cookie = Some(COOKIE);
    options.cookie_held_micros = Some(1000);
    options.want_ticket = true;
    options.attempt_age_micros = Some(40_000);
    options.rendezvous = true;
    let body = opening(Stage::Confirm, options, None);
    let hex = "0bf750 03 00 2122232425262728 1112131415161718
               0001 0030
               01 04 00010000
               02 10 0000000000000005 0000000000000600
               03 08 00000000000003e8
               04 00
               07 08 0000000000009c40
               08 00
               3b9f245d";
    check((SERVER, CLIENT), body, hex, "CONFIRM rendezvous");
}

#[test]
fn accept() {
    let mut options = window();
    options.ticket = Some(TICKET);
    let body = opening(Stage::Accept, options, None);
    let hex = "0bf750 04 00 1112131415161718 2122232425262728
               0001 0018
               01 04 00010000
               05 10 000102030405060708090a0b0c0d0e0f
               38dd4321";
    check((CLIENT, SERVER), body, hex, "ACCEPT ticket");
}

#[test]
fn stream_with_ack_and_data() {
    let mut runs = AckRangesBuf::default();
    runs.push(PacketNumber(18)..PacketNumber(21));
    runs.push(PacketNumber(12)..PacketNumber(16));
    let ack = Ack {
        largest: ShortNumber(20),
        delay_micros: 1000,
        cumulative: StreamOffset(0x1_0000_0002),
        window: 4096,
        ecn_capable: 7,
        ecn_marked: 3,
        ranges: runs.ranges(),
    };
    let data = Data::new(ShortNumber(0xA1A2_A3A4), StreamOffset(256), b"bye");
    let data = Data { fin: true, gone: true, ..data };
    let body = Body::Segment(Segment { handshake: None, ack: Some(ack), data: Some(data) });
    let hex = "0bf750 05 17 2122232425262728 1112131415161718
               00000014 000003e8 0000000100000002 00001000 00000007 00000003
               02 0000 0003 0002 0004
               a1a2a3a4 0000000000000100 627965
               3742bf10";
    check(
        (SERVER, CLIENT),
        body,
        hex,
        "STREAM #2711790500 offset=256 len=3 fin gone ack=4294967298 window=4096 got=18-20,12-15 ce=3",
    );
}

#[test]
fn stream_with_a_fin() {
    let data = Data { fin: true, ack_now: true, ..Data::new(ShortNumber(3), StreamOffset(4), b"") };
    let body = Body::Segment(Segment { data: Some(data), ..Segment::default() });
    let hex = "0bf750 05 0e 2122232425262728 1112131415161718
               00000003 0000000000000004
               2f271950";
    check((SERVER, CLIENT), body, hex, "STREAM #3 offset=4 len=0 fin ack-now");
}

#[test]
fn stream_with_padding() {
    let data = Data { padding: true, ..Data::new(ShortNumber(2), StreamOffset(0), &[0; 2]) };
    let body = Body::Segment(Segment { data: Some(data), ..Segment::default() });
    let hex = "0bf750 05 22 2122232425262728 1112131415161718
               00000002 0000000000000000 0000
               5e84ad49";
    check((SERVER, CLIENT), body, hex, "STREAM #2 offset=0 len=2 padding");
}

#[test]
fn stream_that_is_covered() {
    let data = Some(Data::new(ShortNumber(4), StreamOffset(9), b"hi"));
    let body = Body::Covered(Segment { data, ..Segment::default() });
    let hex = "0bf750 05 42 2122232425262728 1112131415161718
               00000004 0000000000000009 6869
               dc672f76";
    check((SERVER, CLIENT), body, hex, "STREAM #4 offset=9 len=2 covered");
}

#[test]
fn repair() {
    let mut repair = Repair::default();
    assert!([3, 3, 2].into_iter().all(|len| repair.pieces.push(len)));
    repair.data = Data { fin: true, ..Data::new(ShortNumber(5), StreamOffset(11), b"sym") };
    // The check value of CRC-32C.
    (repair.checksum, repair.index) = (Repair::checksum_of(b"123456789"), 1);
    let hex = "0bf750 0a 06 2122232425262728 1112131415161718
               00000005 000000000000000b
               e3069283 01 02 02 0003 01 0002 73796d
               9543afe5";
    let text = "REPAIR #5 block=3-11 pieces=3 index=1 len=3 fin";
    check((SERVER, CLIENT), Body::Repair(repair), hex, text);
}

#[test]
fn options_added_since_the_first_release() {
    let mut options = Options::default();
    (options.window_may_shrink, options.checks_grantor) = (true, true);
    (options.path_token, options.asks_for_acks, options.rebuilds) = (Some(7), true, true);
    let hex = "0bf750 02 00 1112131415161718 2122232425262728
               0001 0012
               09 00 0a 00 0b 08 0000000000000007 0c 00 0d 00
               25c424a6";
    check((CLIENT, SERVER), opening(Stage::Reply, options, None), hex, "REPLY");
}

#[test]
fn the_offer_of_reed_solomon() {
    let mut options = Options::default();
    options.reed_solomon = true;
    let hex = "0bf750 02 00 1112131415161718 2122232425262728
               0001 0002
               0e 00
               858cebaf";
    check((CLIENT, SERVER), opening(Stage::Reply, options, None), hex, "REPLY reed-solomon");
}

#[test]
fn idle_timeout() {
    let mut options = Options::default();
    options.idle_timeout_millis = Some(600_000);
    let hex = "0bf750 02 00 1112131415161718 2122232425262728
               0001 0006
               0f 04 000927c0
               336b78de";
    check((CLIENT, SERVER), opening(Stage::Reply, options, None), hex, "REPLY idle=600000ms");
}

#[test]
fn hello() {
    let mut options = Options::default();
    options.hello = Some(1000);
    let hex = "0bf750 02 00 1112131415161718 2122232425262728
               0001 0004
               10 02 03e8
               b18a4979";
    check((CLIENT, SERVER), opening(Stage::Reply, options, None), hex, "REPLY hello");
}

#[test]
fn reject() {
    let body = Body::Reject(Reject::new(RejectReason::BACKLOG_FULL));
    let hex = "0bf750 06 00 1112131415161718 0000000000000000
               04 0001
               823d1994";
    check((CLIENT, NONE), body, hex, "REJECT (backlog full)");
}

#[test]
fn challenge() {
    let body = Body::Challenge(0x3132_3334_3536_3738);
    let hex = "0bf750 07 00 1112131415161718 2122232425262728
               3132333435363738
               b572c65e";
    check((CLIENT, SERVER), body, hex, "CHALLENGE 3132333435363738");
}

#[test]
fn response() {
    let body = Body::Response(0x3132_3334_3536_3738);
    let hex = "0bf750 08 00 2122232425262728 1112131415161718
               3132333435363738
               8981dc1d";
    check((SERVER, CLIENT), body, hex, "RESPONSE 3132333435363738");
}

#[test]
fn datagram() {
    let body = Body::Datagram(&MAGIC);
    let hex = "0bf750 09 00 0000000000000000 0000000000000000
               0bf750
               16ae314a";
    check((NONE, NONE), body, hex, "DATAGRAM len=3");
}

#[test]
fn request_in_another_version() {
    let body = Body::OtherVersion(2);
    let hex = "0bf750 01 00 0000000000000000 1112131415161718
               0002
               e856a20a";
    check((NONE, CLIENT), body, hex, "REQUEST version=2");
}

#[test]
fn reject_reasons() {
    let reasons = [
        RejectReason::UNKNOWN_CONNECTION,
        RejectReason::ABORTED,
        RejectReason::NOT_LISTENING,
        RejectReason::BACKLOG_FULL,
        RejectReason::CONNECTION_LIMIT,
        RejectReason::UNSUPPORTED_VERSION,
        RejectReason::MAYBE_DELIVERED,
    ];
    assert_eq!(reasons.map(|reason| reason.0), [1, 2, 3, 4, 5, 6, 7]);
}
