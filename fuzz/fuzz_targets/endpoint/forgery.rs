//! Packets from a hostile peer: the incarnations and checksum are right, and the rest is anything.

use arbitrary::Arbitrary;
use penstock_proto::StreamStats;
use penstock_wire::{
    Ack, AckRangesBuf, Body, Cookie, Data, Early, Handshake, Incarnation, Options, Packet,
    PacketNumber, Reject, RejectReason, Repair, Segment, ShortNumber, Stage, StreamOffset, Ticket,
};

static FILLER: [u8; 1 << 17] = [0; 1 << 17];

#[derive(Arbitrary, Debug)]
pub enum Forgery {
    Segment { handshake: Option<FakeHandshake>, ack: Option<FakeAck>, data: Option<FakeData> },
    Covered(FakeData),
    Repair { data: FakeData, runs: Vec<(u8, u16)>, index: u8, is_consistent: bool },
    Reject(u8),
    Challenge(u64),
    Response(u64),
}

/// Most checks pass only for numbers close to a true one.
#[derive(Arbitrary, Clone, Copy, Debug)]
pub enum Number {
    Close(i8),
    Near(i16),
    Any(u64),
}

impl Number {
    fn around(self, truth: u64) -> u64 {
        match self {
            Self::Close(distance) => truth.wrapping_add_signed(distance.into()),
            Self::Near(distance) => truth.wrapping_add_signed(distance.into()),
            Self::Any(number) => number,
        }
    }
}

#[derive(Arbitrary, Debug)]
pub struct FakeHandshake {
    stage: u8,
    window: Option<u32>,
    cookie: Option<(u64, u64)>,
    ticket: Option<u8>,
    early: Option<(u8, u64)>,
    idle_timeout: Option<u32>,
    hello: Option<u16>,
    want_ticket: bool,
    rendezvous: bool,
    path: Option<u8>,
    asks_for_acks: bool,
    rebuilds: bool,
    reed_solomon: bool,
}

#[derive(Arbitrary, Debug)]
pub struct FakeAck {
    largest: Number,
    cumulative: Number,
    window: Number,
    delay_micros: Number,
    ecn: (Number, Number),
    runs: Vec<(u8, u8)>,
}

#[derive(Arbitrary, Debug)]
pub struct FakeData {
    number: Number,
    offset: Number,
    len: u16,
    flags: u8,
}

impl Forgery {
    /// The packet for a stream with these incarnations and statistics.
    pub fn encode(&self, ends: (Incarnation, Incarnation), stats: &StreamStats) -> Vec<u8> {
        let mut runs = AckRangesBuf::default();
        let body = match self {
            Self::Segment { handshake, ack, data } => Body::Segment(Segment {
                handshake: handshake.as_ref().map(FakeHandshake::build),
                ack: ack.as_ref().map(|ack| ack.build(stats, &mut runs)),
                data: data.as_ref().map(|data| data.build(stats)),
            }),
            Self::Covered(data) => {
                Body::Covered(Segment { data: Some(data.build(stats)), ..Segment::default() })
            }
            Self::Repair { data, runs, index, is_consistent } => {
                let mut repair = Repair::default();
                runs.iter().all(|&(count, len)| (0..count).all(|_| repair.pieces.push(len)));
                let size: usize = repair.pieces.longest().into();
                // Every symbol of a block of zeros is zeros, so such a block can be rebuilt.
                if *is_consistent {
                    repair.checksum = Repair::checksum_of(&FILLER[..size * repair.pieces.count()]);
                }
                let data: Data<'_> = data.build(stats);
                let offset = StreamOffset(data.offset.0.wrapping_add(repair.pieces.bytes()));
                repair.data = Data { offset, payload: &FILLER[..size], ..data };
                repair.index = *index;
                Body::Repair(repair)
            }
            Self::Reject(reason) => Body::Reject(Reject::new(RejectReason(*reason))),
            Self::Challenge(value) => Body::Challenge(*value),
            Self::Response(value) => Body::Response(*value),
        };
        Packet { destination: ends.0, source: ends.1, body }.to_vec()
    }
}

impl FakeHandshake {
    fn build(&self) -> Handshake {
        let stages = [Stage::Request, Stage::Reply, Stage::Confirm, Stage::Accept];
        let mut options = Options::default();
        options.window = self.window;
        options.cookie = self.cookie.map(|(serial, stamp)| Cookie { serial, stamp });
        options.ticket = self.ticket.map(|ticket| Ticket(ticket.into()));
        options.early =
            self.early.map(|(ticket, serial)| Early { ticket: Ticket(ticket.into()), serial });
        options.idle_timeout_millis = self.idle_timeout;
        options.hello = self.hello;
        options.want_ticket = self.want_ticket;
        options.rendezvous = self.rendezvous;
        (options.path_token, options.asks_for_acks) = (self.path.map(u64::from), self.asks_for_acks);
        (options.rebuilds, options.reed_solomon) = (self.rebuilds, self.reed_solomon);
        Handshake { stage: stages[usize::from(self.stage % 4)], options }
    }
}

impl FakeAck {
    fn build<'a>(&self, stats: &StreamStats, runs: &'a mut AckRangesBuf) -> Ack<'a> {
        // Only the distances between runs go on the wire.
        let mut above = 1 << 32;
        for &(gap, len) in &self.runs {
            let end = above - u64::from(gap);
            above = end - u64::from(len) - 1;
            runs.push(PacketNumber(above)..PacketNumber(end));
        }
        Ack {
            largest: ShortNumber(self.largest.around(0) as u32),
            delay_micros: self.delay_micros.around(0) as u32,
            cumulative: StreamOffset(self.cumulative.around(stats.bytes_acknowledged)),
            window: self.window.around(0) as u32,
            ecn_capable: self.ecn.0.around(0) as u32,
            ecn_marked: self.ecn.1.around(0) as u32,
            ranges: runs.ranges(),
        }
    }
}

impl FakeData {
    fn build(&self, stats: &StreamStats) -> Data<'static> {
        let flag = |bit: u8| self.flags >> bit & 1 == 1;
        Data {
            number: ShortNumber(self.number.around(stats.packets_received) as u32),
            offset: StreamOffset(self.offset.around(stats.bytes_received)),
            fin: flag(0),
            gone: flag(0) && flag(1),
            ack_now: flag(2),
            padding: !flag(0) && flag(3),
            payload: &FILLER[..usize::from(self.len >> (self.flags >> 4))],
        }
    }
}
