//! The segments that a script injects.

use std::ops::RangeInclusive;

use penstock_wire::{
    Ack, AckRangesBuf, Body, Data, Handshake, Incarnation, Options, Packet, PacketNumber, Segment,
    ShortNumber, Stage, StreamOffset,
};

pub const WINDOW: u32 = 65_536;

#[derive(Clone, Default)]
pub struct Draft<'a> {
    handshake: Option<Handshake>,
    ack: Option<Ack<'static>>,
    runs: AckRangesBuf,
    data: Option<Data<'a>>,
}

pub fn data(number: u32, offset: u64, payload: &[u8]) -> Draft<'_> {
    let data = Data::new(ShortNumber(number), StreamOffset(offset), payload);
    Draft { data: Some(data), ..Draft::default() }
}

pub fn ping(number: u32) -> Draft<'static> {
    data(number, 0, b"").ack_now()
}

/// `got` lists the runs of packets received, from the highest down.
pub fn ack<const N: usize>(cumulative: u64, got: [RangeInclusive<u64>; N]) -> Draft<'static> {
    Draft::default().with_ack(cumulative, got)
}

impl Draft<'_> {
    pub fn with_ack<const N: usize>(
        mut self,
        cumulative: u64,
        got: [RangeInclusive<u64>; N],
    ) -> Self {
        let largest = PacketNumber(got.first().map_or(0, |run| *run.end())).shorten();
        for run in got {
            assert!(self.runs.push(PacketNumber(*run.start())..PacketNumber(run.end() + 1)));
        }
        let cumulative = StreamOffset(cumulative);
        self.ack = Some(Ack { largest, cumulative, window: WINDOW, ..Ack::default() });
        self
    }

    pub fn window(mut self, window: u32) -> Self {
        self.ack.as_mut().unwrap().window = window;
        self
    }

    pub fn stage(self, stage: Stage, options: Options) -> Self {
        Self { handshake: Some(Handshake { stage, options }), ..self }
    }

    pub fn fin(mut self) -> Self {
        self.data.as_mut().unwrap().fin = true;
        self
    }

    pub fn padding(mut self) -> Self {
        self.data.as_mut().unwrap().padding = true;
        self
    }

    pub fn gone(mut self) -> Self {
        self.data.as_mut().unwrap().gone = true;
        self.fin().ack_now()
    }

    pub fn ack_now(mut self) -> Self {
        self.data.as_mut().unwrap().ack_now = true;
        self
    }

    pub fn encode(&self, source: Incarnation, destination: Incarnation) -> Vec<u8> {
        let ack = self.ack.map(|ack| Ack { ranges: self.runs.ranges(), ..ack });
        let body = Body::Segment(Segment { handshake: self.handshake, ack, data: self.data });
        Packet { destination, source, body }.to_vec()
    }
}

/// What a peer of this version offers.
pub fn offering(window: u32) -> Options {
    let mut options = Options::default();
    (options.window, options.path_token) = (Some(window), Some(0x7A7A));
    (options.asks_for_acks, options.reed_solomon) = (true, true);
    (options.window_may_shrink, options.checks_grantor) = (true, true);
    options
}
