//! Batches on their way from the state machines to the socket. No lock is held while they are
//! encoded, filled, checksummed and sent.

use std::cell::Cell;
use std::io::{self, IoSlice};

use penstock_proto::{Instant, MAX_BATCH_BYTES, Pool, SymbolGap, Transmit, Unfinished};
use smallvec::SmallVec;

use super::socket::{PortSocket, Report};
use crate::error::duplicate;
use crate::network::Outgoing;

/// Small packets are gathered up to these limits, so that they share one hold of the lock.
const SMALL_BYTES: usize = 4096;
const MOST_MESSAGES: usize = 32;

thread_local! {
    static SPARE: Cell<Option<Box<Outbox>>> = const { Cell::new(None) };
}

/// A batch, with the IP header's fields.
#[derive(Clone, Copy)]
pub(super) struct Message {
    pub(super) transmit: Transmit,
    pub(super) tos: Option<u8>,
    pub(super) ttl: Option<u8>,
    pub(super) yields: bool,
    /// When it first found the socket full.
    pub(super) held_since: Option<Instant>,
}

impl Message {
    fn outgoing<'a>(&self, bytes: &'a [u8]) -> Outgoing<'a> {
        let Self { transmit: Transmit { route, packet_size, .. }, tos, ttl, yields, .. } = *self;
        Outgoing { route, bytes, packet_size, tos, ttl, may_fragment: false, yields }
    }

    /// Whether `next` can leave in one segmented send after this, as a packet of the same size or less.
    fn can_precede(&self, next: &Self, size: usize) -> bool {
        let (own, other) = (&self.transmit, &next.transmit);
        (own.len, own.packet_size) == (size, size)
            && other.len == other.packet_size
            && other.len <= size
            && (own.route, self.tos, self.ttl) == (other.route, next.tos, next.ttl)
    }
}

pub(super) struct Outbox {
    buffer: Vec<u8>,
    used: usize,
    messages: Vec<Message>,
    /// What the last message lacks.
    unfinished: Unfinished,
    /// The repair symbols that any message lacks, each with where its message starts.
    symbols: Vec<(usize, SymbolGap)>,
    /// The messages that could not be sent, by index.
    failures: Vec<(usize, io::Error)>,
    pub(super) reports: Vec<Report>,
}

impl Outbox {
    /// The thread's own, unless that is in use.
    pub(super) fn borrow() -> Box<Self> {
        SPARE.try_with(Cell::take).ok().flatten().unwrap_or_else(|| {
            let (messages, unfinished, symbols, failures, reports) = Default::default();
            let buffer = vec![0; SMALL_BYTES + MAX_BATCH_BYTES];
            Box::new(Self { buffer, used: 0, messages, unfinished, symbols, failures, reports })
        })
    }

    pub(super) fn give_back(self: Box<Self>) {
        // A controller that panicked may have left half a batch.
        if !self.unfinished.has_gaps() {
            let _ = SPARE.try_with(|spare| spare.set(Some(self)));
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.messages.is_empty()
    }

    /// Where to write the next batch, if there is room for one.
    pub(super) fn room(&mut self) -> Option<(&mut [u8], &mut Unfinished)> {
        (self.used <= SMALL_BYTES && self.messages.len() < MOST_MESSAGES)
            .then(|| (&mut self.buffer[self.used..], &mut self.unfinished))
    }

    pub(super) fn push(&mut self, message: Message) {
        for gap in self.unfinished.take_symbols() {
            self.symbols.push((self.used, gap));
        }
        self.used += message.transmit.len;
        self.messages.push(message);
    }

    pub(super) fn send(&mut self, socket: &PortSocket, pool: &Pool) {
        self.symbols.drain(..).for_each(|(start, gap)| gap.fill(&mut self.buffer[start..]));
        let (mut index, mut start) = (0, 0);
        while let Some(&first) = self.messages.get(index) {
            let size = first.transmit.packet_size;
            let pairs = self.messages[index..].windows(2).take(socket.max_packets() - 1);
            let count = 1 + pairs.take_while(|pair| pair[0].can_precede(&pair[1], size)).count();
            let len: usize =
                self.messages[index..][..count].iter().map(|message| message.transmit.len).sum();
            let (bytes, is_last) =
                (&mut self.buffer[start..][..len], index + count == self.messages.len());
            if is_last && len > SMALL_BYTES && self.unfinished.has_gaps() {
                let parts: Option<SmallVec<[IoSlice<'_>; 6]>> =
                    self.unfinished.parts(bytes).map(|parts| parts.map(IoSlice::new).collect());
                if parts.is_some_and(|parts| {
                    socket.send_parts(&first.outgoing(&[]), &parts, &mut self.reports)
                }) {
                    return self.unfinished.clear(pool);
                }
                self.unfinished.fill(bytes, pool);
            }
            Unfinished::seal(&first.transmit, bytes);
            if let Err(error) = socket.send(&first.outgoing(bytes), &mut self.reports) {
                self.failures
                    .extend((index..index + count).map(|index| (index, duplicate(&error))));
            }
            (index, start) = (index + count, start + len);
        }
    }

    /// Empties the outbox. Each message comes with its error and its bytes, if it failed.
    pub(super) fn drain(&mut self) -> impl Iterator<Item = (Message, Option<(io::Error, &[u8])>)> {
        self.used = 0;
        let (mut rest, mut failures) = (&self.buffer[..], self.failures.drain(..).peekable());
        self.messages.drain(..).enumerate().map(move |(index, message)| {
            let bytes;
            (bytes, rest) = rest.split_at(message.transmit.len);
            (
                message,
                failures.next_if(|failure| failure.0 == index).map(|(_, error)| (error, bytes)),
            )
        })
    }
}
