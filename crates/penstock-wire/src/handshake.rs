//! The version and options that packets carry while a connection opens.

use crate::DecodeError;
use crate::cursor::{Counter, Reader, Sink};

/// The protocol version that this crate speaks.
pub const VERSION: u16 = 1;

const WINDOW: u8 = 1;
const COOKIE: u8 = 2;
const COOKIE_HELD: u8 = 3;
const WANT_TICKET: u8 = 4;
const TICKET: u8 = 5;
const EARLY: u8 = 6;
const ATTEMPT_AGE: u8 = 7;
const RENDEZVOUS: u8 = 8;
const WINDOW_MAY_SHRINK: u8 = 9;
const CHECKS_GRANTOR: u8 = 10;
const PATH: u8 = 11;
const ASKS_FOR_ACKS: u8 = 12;
const REBUILDS: u8 = 13;
const REED_SOLOMON: u8 = 14;
const IDLE_TIMEOUT: u8 = 15;
const HELLO: u8 = 16;

/// A step of the opening. The value is the packet's kind byte.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[repr(u8)]
pub enum Stage {
    /// The client asks for a connection.
    Request = 1,
    /// The server offers an incarnation and keeps no state.
    Reply = 2,
    /// The client takes up the offer.
    Confirm = 3,
    /// The server is open, and has options for the client.
    Accept = 4,
}

/// The opening part of a [`Segment`](crate::Segment).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Handshake {
    /// Which step this is.
    pub stage: Stage,
    /// The options that this version knows; others are skipped.
    pub options: Options,
}

/// What a server needs back to recognise its own reply.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Cookie {
    /// Counts the server's replies, so that each opens one connection at most.
    pub serial: u64,
    /// When the reply left, on a clock that means something only to the server.
    pub stamp: u64,
}

/// An unguessable name for a client's entry in a server's cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Ticket(pub u128);

/// A client's proof that its request is new.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Early {
    /// The ticket that the server granted.
    pub ticket: Ticket,
    /// Counts the client's attempts under this ticket.
    pub serial: u64,
}

/// Handshake options. Start from `Options::default()` and set fields.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Options {
    /// The sender's first receive window, in bytes.
    pub window: Option<u32>,
    /// Set by a reply and echoed by the confirmation.
    pub cookie: Option<Cookie>,
    /// Microseconds from the reply's arrival to the sending of this confirmation.
    pub cookie_held_micros: Option<u64>,
    /// The client would use a ticket.
    pub want_ticket: bool,
    /// The server grants this ticket.
    pub ticket: Option<Ticket>,
    /// The attempt asks, or asked, for early acceptance.
    pub early: Option<Early>,
    /// Microseconds from an early attempt's start to the arrival of the reply.
    pub attempt_age_micros: Option<u64>,
    /// Both ends are dialling, and want one connection.
    pub rendezvous: bool,
    /// The sender obeys a window whose edge has moved back, and may state one if its peer does too.
    pub window_may_shrink: bool,
    /// The server will not let an early attempt through that another server may have run.
    pub checks_grantor: bool,
    /// Connections that bring the same token from the same IP address lead to the same process.
    pub path_token: Option<u64>,
    /// The sender asks for the acknowledgements that it needs, so others may wait.
    pub asks_for_acks: bool,
    /// The sender takes covered segments and repair packets in a code that this version no longer speaks.
    pub rebuilds: bool,
    /// The sender takes covered segments, and repair packets in the Reed-Solomon code.
    pub reed_solomon: bool,
    /// Milliseconds of silence: what a client asks its server to allow, or what a server does allow.
    pub idle_timeout_millis: Option<u32>,
    /// The stream's first bytes may be taken before the client's address is proved. From a server: for how
    /// many milliseconds it remembers every attempt that it has so taken. A client says 0.
    pub hello: Option<u16>,
}

impl Options {
    pub(crate) fn decode(reader: &mut Reader<'_>) -> Result<Self, DecodeError> {
        let len = usize::from(reader.u16()?);
        let mut list = Reader(reader.bytes(len)?);
        let mut options = Self::default();
        while !list.0.is_empty() {
            let (kind, len) = (list.u8()?, list.u8()?);
            // Bytes after the known part of a value are skipped, so an option can grow.
            let mut value = Reader(list.bytes(usize::from(len))?);
            options.read(kind, &mut value).map_err(|_| DecodeError::Invalid("option length"))?;
        }
        Ok(options)
    }

    fn read(&mut self, kind: u8, value: &mut Reader<'_>) -> Result<(), DecodeError> {
        let ticket = |value: &mut Reader<'_>| value.array().map(u128::from_be_bytes).map(Ticket);
        match kind {
            WINDOW => self.window = Some(value.u32()?),
            COOKIE => self.cookie = Some(Cookie { serial: value.u64()?, stamp: value.u64()? }),
            COOKIE_HELD => self.cookie_held_micros = Some(value.u64()?),
            WANT_TICKET => self.want_ticket = true,
            TICKET => self.ticket = Some(ticket(value)?),
            EARLY => self.early = Some(Early { ticket: ticket(value)?, serial: value.u64()? }),
            ATTEMPT_AGE => self.attempt_age_micros = Some(value.u64()?),
            RENDEZVOUS => self.rendezvous = true,
            WINDOW_MAY_SHRINK => self.window_may_shrink = true,
            CHECKS_GRANTOR => self.checks_grantor = true,
            PATH => self.path_token = Some(value.u64()?),
            ASKS_FOR_ACKS => self.asks_for_acks = true,
            REBUILDS => self.rebuilds = true,
            REED_SOLOMON => self.reed_solomon = true,
            IDLE_TIMEOUT => self.idle_timeout_millis = Some(value.u32()?),
            HELLO => self.hello = Some(value.u16()?),
            _ => {}
        }
        Ok(())
    }

    pub(crate) fn encode(&self, sink: &mut impl Sink) {
        let mut len = Counter(0);
        self.encode_list(&mut len);
        sink.put(&(len.0 as u16).to_be_bytes());
        self.encode_list(sink);
    }

    fn encode_list(&self, sink: &mut impl Sink) {
        let mut option = |kind: u8, first: &[u8], second: &[u8]| {
            sink.put(&[kind, (first.len() + second.len()) as u8]);
            sink.put(first);
            sink.put(second);
        };
        if let Some(window) = self.window {
            option(WINDOW, &window.to_be_bytes(), &[]);
        }
        if let Some(cookie) = self.cookie {
            option(COOKIE, &cookie.serial.to_be_bytes(), &cookie.stamp.to_be_bytes());
        }
        if let Some(held) = self.cookie_held_micros {
            option(COOKIE_HELD, &held.to_be_bytes(), &[]);
        }
        if self.want_ticket {
            option(WANT_TICKET, &[], &[]);
        }
        if let Some(ticket) = self.ticket {
            option(TICKET, &ticket.0.to_be_bytes(), &[]);
        }
        if let Some(early) = self.early {
            option(EARLY, &early.ticket.0.to_be_bytes(), &early.serial.to_be_bytes());
        }
        if let Some(age) = self.attempt_age_micros {
            option(ATTEMPT_AGE, &age.to_be_bytes(), &[]);
        }
        if self.rendezvous {
            option(RENDEZVOUS, &[], &[]);
        }
        if self.window_may_shrink {
            option(WINDOW_MAY_SHRINK, &[], &[]);
        }
        if self.checks_grantor {
            option(CHECKS_GRANTOR, &[], &[]);
        }
        if let Some(token) = self.path_token {
            option(PATH, &token.to_be_bytes(), &[]);
        }
        if self.asks_for_acks {
            option(ASKS_FOR_ACKS, &[], &[]);
        }
        if self.rebuilds {
            option(REBUILDS, &[], &[]);
        }
        if self.reed_solomon {
            option(REED_SOLOMON, &[], &[]);
        }
        if let Some(timeout) = self.idle_timeout_millis {
            option(IDLE_TIMEOUT, &timeout.to_be_bytes(), &[]);
        }
        if let Some(memory) = self.hello {
            option(HELLO, &memory.to_be_bytes(), &[]);
        }
    }
}
