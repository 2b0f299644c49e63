//! What holds for every packet, and for any bytes at all.

use penstock_wire::{
    Ack, AckRangesBuf, Body, Cookie, Data, Early, Handshake, Incarnation, Options, Packet,
    PacketNumber, Reject, RejectReason, Repair, Segment, ShortNumber, Stage, StreamOffset, Ticket,
    VERSION, resembles_packet,
};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::Index;
use proptest::test_runner::RngSeed;
use proptest::{option, sample};

use crate::framed;

/// A packet and the storage that it borrows.
#[derive(Clone, Debug)]
struct Sample {
    ends: (u64, u64),
    body: Body<'static>,
    runs: AckRangesBuf,
    payload: Vec<u8>,
}

impl Sample {
    fn packet(&self) -> Packet<'_> {
        let with_runs = |ack: Ack<'static>| Ack { ranges: self.runs.ranges(), ..ack };
        let filled = |Segment { handshake, ack, data }: Segment<'static>| Segment {
            handshake,
            ack: ack.map(with_runs),
            data: data.map(|data| Data { payload: &self.payload, ..data }),
        };
        let body = match self.body {
            Body::Segment(segment) => Body::Segment(filled(segment)),
            Body::Covered(segment) => Body::Covered(filled(segment)),
            Body::Repair(template) => {
                let mut repair: Repair<'_> = template;
                repair.ack = template.ack.map(with_runs);
                repair.data.payload = &[0xA5; 200][..repair.pieces.longest().into()];
                Body::Repair(repair)
            }
            Body::Datagram(_) => Body::Datagram(&self.payload),
            other => other,
        };
        Packet { destination: Incarnation(self.ends.0), source: Incarnation(self.ends.1), body }
    }
}

prop_compose! {
    fn handshake()(
        stage in sample::select(&[Stage::Request, Stage::Reply, Stage::Confirm, Stage::Accept][..]),
        (window, held, age, idle) in any::<(Option<u32>, Option<u64>, Option<u64>, Option<u32>)>(),
        (cookie, early) in any::<(Option<(u64, u64)>, Option<(u128, u64)>)>(),
        (ticket, want_ticket, rendezvous) in any::<(Option<u128>, bool, bool)>(),
        ([window_may_shrink, checks_grantor, asks_for_acks, rebuilds, reed_solomon], path_token) in any::<([bool; 5], Option<u64>)>(),
    ) -> Handshake {
        let mut options = Options::default();
        options.window = window;
        options.cookie = cookie.map(|(serial, stamp)| Cookie { serial, stamp });
        options.cookie_held_micros = held;
        options.idle_timeout_millis = idle;
        options.hello = age.map(|age| age as u16);
        options.want_ticket = want_ticket;
        options.ticket = ticket.map(Ticket);
        options.early = early.map(|(ticket, serial)| Early { ticket: Ticket(ticket), serial });
        options.attempt_age_micros = age;
        options.rendezvous = rendezvous;
        options.window_may_shrink = window_may_shrink;
        options.checks_grantor = checks_grantor;
        options.path_token = path_token;
        options.asks_for_acks = asks_for_acks;
        (options.rebuilds, options.reed_solomon) = (rebuilds, reed_solomon);
        Handshake { stage, options }
    }
}

prop_compose! {
    fn ack()(fields in any::<[u32; 5]>(), cumulative in 0..StreamOffset::LIMIT.0) -> Ack<'static> {
        let [largest, delay_micros, window, ecn_capable, ecn_marked] = fields;
        let (largest, cumulative) = (ShortNumber(largest), StreamOffset(cumulative));
        Ack { largest, delay_micros, cumulative, window, ecn_capable, ecn_marked, ..Ack::default() }
    }
}

prop_compose! {
    fn data()(
        number in any::<u32>(),
        offset in 0..StreamOffset::LIMIT.0,
        [fin, other, ack_now] in any::<[bool; 3]>(),
    ) -> Data<'static> {
        let data = Data::new(ShortNumber(number), StreamOffset(offset), &[]);
        Data { fin, gone: fin && other, padding: !fin && other, ack_now, ..data }
    }
}

prop_compose! {
    fn covered()(
        (handshake, ack, data) in (option::of(handshake()), option::of(ack()), data()),
    ) -> Body<'static> {
        Body::Covered(Segment { handshake, ack, data: Some(Data { padding: false, ..data }) })
    }
}

prop_compose! {
    fn repair()(
        (ack, data) in (option::of(ack()), data()),
        (checksum, index) in any::<(u32, u8)>(),
        lens in vec(prop_oneof![9 => Just(100), 1 => 1_u16..200], 1..80),
    ) -> Body<'static> {
        let mut repair = Repair::default();
        lens.into_iter().all(|len| repair.pieces.push(len));
        let offset = data.offset.max(StreamOffset(repair.pieces.bytes()));
        repair.data = Data { offset, padding: false, ..data };
        (repair.ack, repair.checksum, repair.index) = (ack, checksum, index);
        Body::Repair(repair)
    }
}

fn body() -> impl Strategy<Value = Body<'static>> {
    let parts = (option::of(handshake()), option::of(ack()), option::of(data()));
    let reject = |(code, version)| Body::Reject(Reject { reason: RejectReason(code), version });
    prop_oneof![
        8 => parts.prop_map(|(handshake, ack, data)| Body::Segment(Segment { handshake, ack, data })),
        2 => covered(),
        3 => repair(),
        1 => any::<(u8, u16)>().prop_map(reject),
        1 => any::<u64>().prop_map(Body::Challenge),
        1 => any::<u64>().prop_map(Body::Response),
        1 => Just(Body::Datagram(&[])),
        1 => (VERSION + 1..).prop_map(Body::OtherVersion),
    ]
}

prop_compose! {
    fn samples()(
        ends in any::<(u64, u64)>(),
        body in body(),
        steps in vec((1_u64..70_000, 1_u64..65_000), 0..70),
        payload in vec(any::<u8>(), 0..200),
    ) -> Sample {
        let (mut runs, mut end) = (AckRangesBuf::default(), 1 << 40);
        for (len, gap) in steps {
            runs.push(PacketNumber(end - len)..PacketNumber(end));
            end -= len + gap;
        }
        Sample { ends, body, runs, payload }
    }
}

/// Whatever is accepted can be printed, and means the same when it is written out again.
fn decode_and_use(bytes: &[u8]) -> Result<(), TestCaseError> {
    if let Ok(packet) = Packet::decode(bytes) {
        prop_assert!(packet.to_string().is_ascii());
        prop_assert_eq!(Packet::quoted_ends(bytes), Some((packet.destination, packet.source)));
        let again = packet.to_vec();
        prop_assert_eq!(Packet::decode(&again), Ok(packet));
    }
    Ok(())
}

proptest! {
    // The seed is fixed because one cut in 2³² has a good checksum by chance.
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(1),
        ..ProptestConfig::with_cases(1000)
    })]

    #[test]
    fn every_packet_makes_the_round_trip(sample in samples()) {
        let (packet, mut buffer) = (sample.packet(), [0xEE; 1000]);
        let len = packet.encode(&mut buffer);
        prop_assert_eq!(len, packet.encoded_len());
        prop_assert_eq!(&buffer[..len], framed(&buffer[3..len - 4]));
        prop_assert_eq!(Packet::decode(&buffer[..len]), Ok(packet));
    }

    /// Rules 1.1 and 1.5.
    #[test]
    fn any_flipped_bit_is_refused_and_not_taken_for_a_datagram(sample in samples()) {
        let mut bytes = sample.packet().to_vec();
        for bit in 0..bytes.len() * 8 {
            bytes[bit / 8] ^= 1 << (bit % 8);
            prop_assert!(Packet::decode(&bytes).is_err() && resembles_packet(&bytes), "bit {bit}");
            bytes[bit / 8] ^= 1 << (bit % 8);
        }
    }

    /// Rule 1.1.
    #[test]
    fn any_truncation_is_refused(sample in samples()) {
        let bytes = sample.packet().to_vec();
        for len in 0..bytes.len() {
            prop_assert!(Packet::decode(&bytes[..len]).is_err(), "cut to {len}");
        }
    }

    #[test]
    fn random_contents_under_a_good_checksum_cause_no_panic(
        (kind, flags) in (0_u8..12, 0_u8..128),
        rest in vec(prop_oneof![0_u8..3, any::<u8>()], 0..120),
    ) {
        decode_and_use(&rest)?;
        decode_and_use(&framed(&rest))?;
        decode_and_use(&framed(&[&[kind, flags], &rest[..]].concat()))?;
    }

    #[test]
    fn a_checksum_over_pieces_is_that_of_the_whole(sample in samples(), cut in any::<Index>(), size in 1..600_usize) {
        let bytes = sample.packet().to_vec();
        let (contents, checksum) = bytes.split_at(bytes.len() - 4);
        let (head, payload) = contents.split_at(3 + cut.index(contents.len() - 3));
        prop_assert_eq!(penstock_wire::checksum_of(head, payload.chunks(size)), checksum);
    }

    #[test]
    fn damage_under_a_good_checksum_causes_no_panic(
        sample in samples(),
        changes in vec(any::<(Index, u8)>(), 0..4),
        cut in any::<Option<Index>>(),
    ) {
        let bytes = sample.packet().to_vec();
        let mut contents = bytes[3..bytes.len() - 4].to_vec();
        for (place, value) in changes {
            *place.get_mut(&mut contents) = value;
        }
        contents.truncate(cut.map_or(usize::MAX, |cut| cut.index(contents.len())));
        decode_and_use(&framed(&contents))?;
    }
}
