//! The costly part of taking in a batch, which the caller does with no lock held.

use std::ops::Range;

use penstock_wire::{
    CHECKSUM_LEN, Data, Incarnation, PlainPacket, ShortNumber, StreamOffset, intact_len, is_intact,
    resembles_packet,
};

use crate::buffer::{Block, Pool};

/// One datagram of a batch, or a run of them, with the checksums verified.
#[derive(Debug)]
pub struct Checked {
    /// Where it lies in the batch.
    pub range: Range<usize>,
    pub(crate) kind: Kind,
}

#[derive(Debug)]
pub(crate) enum Kind {
    Foreign,
    Damaged,
    Packet,
    Run(InOrder),
}

/// Packets of one stream with consecutive numbers and offsets, and nothing in them but data.
#[derive(Debug)]
pub(crate) struct InOrder {
    pub(crate) destination: Incarnation,
    pub(crate) source: Incarnation,
    pub(crate) number: ShortNumber,
    pub(crate) offset: StreamOffset,
    pub(crate) packets: u32,
    pub(crate) packet_size: usize,
    pub(crate) len: usize,
    pub(crate) ack_now: bool,
    /// The payloads, end to end, if they have been gathered.
    pub(crate) block: Option<Block>,
}

impl InOrder {
    #[inline]
    fn of(packet: PlainPacket<'_>, packet_size: usize) -> Self {
        let PlainPacket { destination, source, data: Data { number, offset, ack_now, .. } } =
            packet;
        let (packets, len, block) = (1, packet.data.payload.len(), None);
        Self { destination, source, number, offset, packets, packet_size, len, ack_now, block }
    }

    #[inline]
    fn extend(&mut self, next: &PlainPacket<'_>) -> bool {
        let len = self.len + next.data.payload.len();
        let follows = (next.destination, next.source) == (self.destination, self.source)
            && next.data.number.0 == self.number.0.wrapping_add(self.packets)
            && next.data.offset == self.offset + self.len as u64
            && len <= Block::CAPACITY;
        if follows {
            (self.packets, self.len) = (self.packets + 1, len);
            self.ack_now |= next.data.ack_now;
        }
        follows
    }

    /// The payloads, given the bytes of the run.
    #[inline]
    pub(crate) fn payloads<'a>(&self, bytes: &'a [u8]) -> impl Iterator<Item = &'a [u8]> + use<'a> {
        bytes
            .chunks(self.packet_size)
            .map(|packet| &packet[PlainPacket::HEAD_LEN..packet.len() - CHECKSUM_LEN])
    }
}

impl Checked {
    /// Checks the datagrams of `packet_size` in `batch`, and hands them to `take` in order. With a
    /// `pool`, the payloads of long runs are gathered into blocks from it.
    #[inline]
    pub fn split(
        batch: &[u8],
        packet_size: usize,
        pool: Option<&Pool>,
        mut take: impl FnMut(Self),
    ) {
        let packet_size = packet_size.max(1);
        let mut finish = |mut checked: Self| {
            if let (Kind::Run(run), Some(pool)) = (&mut checked.kind, pool)
                && run.len >= Block::WORTHWHILE
            {
                let payloads = run.payloads(&batch[checked.range.clone()]);
                run.block = Some(pool.block(run.len, |block| {
                    payloads.for_each(|payload| block.extend_from_slice(payload))
                }));
            }
            take(checked);
        };
        let mut last: Option<Self> = None;
        let intact_len = intact_len(batch, packet_size);
        // An empty datagram counts too.
        for start in (0..batch.len().max(1)).step_by(packet_size) {
            let range = start..batch.len().min(start + packet_size);
            let bytes = &batch[range.clone()];
            let is_intact = start < intact_len || (start > intact_len && is_intact(bytes));
            let plain = PlainPacket::decode_intact(bytes).filter(|_| is_intact);
            if let (Some(Self { range: so_far, kind: Kind::Run(run) }), Some(next)) =
                (&mut last, &plain)
                && run.extend(next)
            {
                so_far.end = range.end;
                continue;
            }
            let kind = match plain {
                Some(packet) => Kind::Run(InOrder::of(packet, packet_size)),
                None if is_intact => Kind::Packet,
                None if resembles_packet(bytes) => Kind::Damaged,
                None => Kind::Foreign,
            };
            last.replace(Self { range, kind }).into_iter().for_each(&mut finish);
        }
        last.into_iter().for_each(finish);
    }

    /// Whether it is not a packet of ours, even a damaged one.
    #[inline]
    pub fn is_foreign(&self) -> bool {
        matches!(self.kind, Kind::Foreign)
    }
}
