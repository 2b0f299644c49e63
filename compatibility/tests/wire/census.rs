//! What one end has sent, by today's reading of the packets.

use penstock_wire::{Body, Packet, Segment, Stage};

#[derive(Clone, Copy, Debug, Default)]
pub struct Census {
    pub data: u64,
    pub acks: u64,
    /// Repair packets, and the segments that they cover.
    pub repairs: u64,
    pub covered: u64,
    /// Replies and confirmations, and those of them with each option.
    pub handshakes: u64,
    pub with_path: u64,
    pub with_asks_for_acks: u64,
    pub with_rebuilds: u64,
    pub with_reed_solomon: u64,
    /// The last IDLE_TIMEOUT in any handshake.
    pub idle_timeout_millis: Option<u32>,
}

impl Census {
    pub fn count(&mut self, datagram: &[u8]) {
        let Ok(Packet { body, .. }) = Packet::decode(datagram) else { return };
        let Some(Segment { handshake, ack, data }) = body.segment() else { return };
        self.data += u64::from(data.is_some_and(|data| !data.payload.is_empty()));
        self.acks += u64::from(ack.is_some());
        self.repairs += u64::from(matches!(body, Body::Repair(_)));
        self.covered += u64::from(matches!(body, Body::Covered(_)));
        let stated = handshake.and_then(|handshake| handshake.options.idle_timeout_millis);
        self.idle_timeout_millis = stated.or(self.idle_timeout_millis);
        if let Some(handshake) = handshake
            && matches!(handshake.stage, Stage::Reply | Stage::Confirm)
        {
            self.handshakes += 1;
            self.with_path += u64::from(handshake.options.path_token.is_some());
            self.with_asks_for_acks += u64::from(handshake.options.asks_for_acks);
            self.with_rebuilds += u64::from(handshake.options.rebuilds);
            self.with_reed_solomon += u64::from(handshake.options.reed_solomon);
        }
    }
}
