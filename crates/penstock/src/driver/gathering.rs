//! Sends a very large packet without first copying its payload beside its header.

use std::io::IoSlice;
use std::ops::Range;

use bytes::BufMut;
use penstock_proto::Transmit;

use super::port::Turn;

impl Turn<'_> {
    /// Sends a packet whose payload is still in its stream's buffer: from there, if all goes well.
    #[inline(never)]
    pub(super) fn transmit_around(
        &mut self,
        transmit: Transmit,
        bytes: &mut [u8],
        hole: Range<usize>,
    ) {
        let outgoing = self.outgoing(&transmit, &[]);
        let state = &mut **self;
        let Some(filling @ [first, second, third]) = state.endpoint.filling(&transmit) else {
            return;
        };
        let parts =
            [&bytes[..hole.start], first, second, third, &bytes[hole.end..]].map(IoSlice::new);
        let is_plain = state.observer.is_none() && !state.outlet.is_blocked();
        let socket = state.socket.as_mut().filter(|_| is_plain);
        let result = socket.and_then(|socket| socket.send_parts(&outgoing, &parts));
        if let Some(Ok(())) = result {
            return state.outlet.on_sent();
        }
        let mut room = &mut bytes[hole];
        filling.into_iter().for_each(|piece| room.put_slice(piece));
        // The failure may have been the only sign of an ICMP error. Any other will come again.
        if result.is_some() {
            state.collect_peer_errors();
        }
        self.transmit(transmit, bytes);
    }
}
