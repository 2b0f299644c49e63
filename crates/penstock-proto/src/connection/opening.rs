//! One end's part in the opening: which incarnation it is open to, and what its packets must say.

use penstock_wire::{Cookie, Early, Handshake, Incarnation, Options, Stage, Ticket};

use crate::Instant;
use crate::time::micros;

/// How to open a connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Dial {
    /// By the three-way handshake, asking for a ticket so that a later opening can be early.
    Handshake,
    /// By the three-way handshake, from an endpoint that will not dial again.
    OneOff,
    /// With data in the first flight if the server has granted a ticket; otherwise as `Handshake`.
    Early,
    /// To a peer that is dialling this endpoint in the same way. The two get one connection.
    Rendezvous,
    /// With data in the first flight, which may reach the server more than once. It is for a layer, such
    /// as TLS, whose own handshake makes that harmless.
    #[doc(hidden)]
    Hello,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Phase {
    Requesting,
    /// The client has a reply, and the server may not know yet.
    Confirming {
        cookie: Cookie,
        replied_at: Instant,
        want_ticket: bool,
    },
    /// The server is open, and the client may not know yet.
    Accepting {
        ticket: Option<Ticket>,
    },
    /// The server has taken a hello from an address that may be forged, and may send it `credit` bytes.
    Unproved {
        credit: u32,
    },
    /// The client of such a server has heard from it, and must show that.
    Proving,
    Open,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Opening {
    pub(crate) local: Incarnation,
    pub(crate) remote: Incarnation,
    pub(crate) early: Option<Early>,
    /// `None` on a server.
    pub(crate) dial: Option<Dial>,
    pub(crate) started_at: Instant,
    pub(crate) first_window: u32,
    pub(crate) asks_for_acks: bool,
    pub(crate) rebuilds: bool,
    /// What a client calls its process, if it shares its path.
    pub(crate) path_token: Option<u64>,
    /// What a client asks for, or a server has granted (Rule 10.5).
    pub(crate) idle_timeout_millis: Option<u32>,
    /// The HELLO that this end sends.
    pub(crate) hello: Option<u16>,
    /// An earlier copy of the hello may have been taken by a server that has lost its memory of it.
    pub(crate) is_in_doubt: bool,
    phase: Phase,
}

impl Opening {
    pub(crate) fn client(
        now: Instant,
        local: Incarnation,
        dial: Dial,
        early: Option<Early>,
        window: u32,
    ) -> Self {
        Self {
            local,
            remote: Incarnation::NONE,
            early,
            dial: Some(dial),
            started_at: now,
            phase: Phase::Requesting,
            hello: (dial == Dial::Hello).then_some(0),
            is_in_doubt: false,
            first_window: window,
            asks_for_acks: false,
            rebuilds: false,
            path_token: None,
            idle_timeout_millis: None,
        }
    }

    /// A server that opened on an `early` request or on a confirmation, and may grant a `ticket`.
    pub(crate) fn server(
        now: Instant,
        (local, remote): (Incarnation, Incarnation),
        early: Option<Early>,
        ticket: Option<Ticket>,
        window: u32,
    ) -> Self {
        let has_news = early.is_some() || ticket.is_some();
        let phase = if has_news { Phase::Accepting { ticket } } else { Phase::Open };
        Self {
            local,
            remote,
            early,
            dial: None,
            started_at: now,
            phase,
            hello: None,
            is_in_doubt: false,
            first_window: window,
            asks_for_acks: false,
            rebuilds: false,
            path_token: None,
            idle_timeout_millis: None,
        }
    }

    /// The same server, opened on a hello (Rule 15.2).
    pub(crate) fn unproved(self, memory_millis: u16) -> Self {
        Self { phase: Phase::Unproved { credit: 0 }, hello: Some(memory_millis), ..self }
    }

    /// What a server may yet send, if its client's address is not proved.
    #[inline]
    pub(crate) fn credit(&mut self) -> Option<&mut u32> {
        if let Phase::Unproved { credit } = &mut self.phase { Some(credit) } else { None }
    }

    #[inline]
    pub(crate) fn credit_left(&self) -> Option<u32> {
        if let Phase::Unproved { credit } = self.phase { Some(credit) } else { None }
    }

    pub(crate) fn on_proved(&mut self) {
        self.phase = Phase::Open;
    }

    /// The server that `source` names has taken the hello.
    pub(crate) fn on_hello_taken(&mut self, source: Incarnation) {
        (self.remote, self.phase) = (source, Phase::Proving);
    }

    pub(crate) fn is_requesting(&self) -> bool {
        self.phase == Phase::Requesting
    }

    /// Whether the peer is known to hold this connection.
    pub(crate) fn is_established(&self) -> bool {
        !matches!(self.phase, Phase::Requesting | Phase::Confirming { .. })
    }

    pub(crate) fn is_over(&self) -> bool {
        self.phase == Phase::Open
    }

    pub(crate) fn grants_ticket(&self) -> bool {
        matches!(self.phase, Phase::Accepting { ticket: Some(_) })
    }

    pub(crate) fn may_send_data(&self) -> bool {
        !self.is_requesting() || self.is_unresolved()
    }

    /// Whether this is an attempt with data in its first flight, whose fate the client has not heard.
    pub(crate) fn is_unresolved(&self) -> bool {
        (self.early.is_some() || self.hello.is_some()) && !self.is_established()
    }

    /// Whether a segment from `source` belongs to this connection.
    #[inline]
    pub(crate) fn admits(&self, source: Incarnation, stage: Option<Stage>) -> bool {
        match (stage, self.dial) {
            // A server that accepted early chose its incarnation alone. It opens to an attempt once
            // at most, so its word overrides a reply to another copy of the request.
            (Some(Stage::Accept), Some(_)) if self.is_unresolved() => source != Incarnation::NONE,
            (None, _)
            | (Some(Stage::Accept), Some(_))
            | (Some(Stage::Request | Stage::Confirm), None) => {
                source == self.remote && !self.is_requesting()
            }
            _ => false,
        }
    }

    /// Whether a reject from `source` ends this connection.
    pub(crate) fn obeys_reject(&self, source: Incarnation) -> bool {
        source == self.remote || self.is_requesting()
    }

    /// Takes a segment that [`admits`](Self::admits) passed.
    #[inline]
    pub(crate) fn on_segment(&mut self, source: Incarnation, stage: Option<Stage>) {
        let ends_opening: bool = match self.phase {
            Phase::Unproved { .. } => false,
            Phase::Proving => stage.is_none(),
            _ => matches!(stage, None | Some(Stage::Accept)),
        };
        if ends_opening {
            self.remote = source;
            self.phase = Phase::Open;
        }
    }

    /// Takes up the first reply. The client never answers a second.
    pub(crate) fn on_reply(
        &mut self,
        now: Instant,
        source: Incarnation,
        cookie: Cookie,
        want_ticket: bool,
    ) {
        debug_assert!(self.is_requesting());
        self.remote = source;
        self.phase = Phase::Confirming { cookie, replied_at: now, want_ticket };
    }

    /// What every packet must carry for now. Each is whole, so any may arrive first.
    #[inline]
    pub(crate) fn handshake(&self, now: Instant) -> Option<Handshake> {
        let mut options = Options::default();
        let stage = match self.phase {
            Phase::Open => return None,
            Phase::Requesting => Stage::Request,
            Phase::Confirming { cookie, replied_at, want_ticket } => {
                options.cookie = Some(cookie);
                options.cookie_held_micros = Some(micros(now - replied_at));
                options.want_ticket = want_ticket;
                options.attempt_age_micros =
                    self.early.map(|_| micros(replied_at - self.started_at) + 1);
                Stage::Confirm
            }
            Phase::Accepting { ticket } => {
                options.ticket = ticket;
                Stage::Accept
            }
            Phase::Unproved { .. } => Stage::Accept,
            Phase::Proving => Stage::Confirm,
        };
        options.window = Some(self.first_window);
        options.window_may_shrink = true;
        options.asks_for_acks = self.asks_for_acks;
        options.reed_solomon = self.rebuilds;
        options.path_token = self.path_token;
        options.idle_timeout_millis = self.idle_timeout_millis;
        options.early = self.early.filter(|_| self.dial.is_some());
        options.hello = self.hello;
        options.rendezvous = self.dial == Some(Dial::Rendezvous);
        Some(Handshake { stage, options })
    }
}
