//! The packet that refuses or ends a connection.

use std::fmt;

use crate::cursor::{Reader, Sink};
use crate::{DecodeError, VERSION};

/// Refuses a request or ends a connection. Nothing answers it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Reject {
    /// Why.
    pub reason: RejectReason,
    /// The highest protocol version that the sender speaks.
    pub version: u16,
}

impl Reject {
    /// A reject from this version.
    pub fn new(reason: RejectReason) -> Self {
        Self { reason, version: VERSION }
    }

    pub(crate) fn decode(reader: &mut Reader<'_>) -> Result<Self, DecodeError> {
        Ok(Self { reason: RejectReason(reader.u8()?), version: reader.u16()? })
    }

    pub(crate) fn encode(&self, sink: &mut impl Sink) {
        sink.put(&[self.reason.0]);
        sink.put(&self.version.to_be_bytes());
    }
}

/// A reason code. One that the receiver does not know still ends the connection.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct RejectReason(pub u8);

impl RejectReason {
    /// The sender has no such connection.
    pub const UNKNOWN_CONNECTION: Self = Self(1);
    /// The sender's application gave the connection up.
    pub const ABORTED: Self = Self(2);
    /// Nobody accepts connections at this address.
    pub const NOT_LISTENING: Self = Self(3);
    /// The listener's backlog is full.
    pub const BACKLOG_FULL: Self = Self(4);
    /// The endpoint holds as many connections as it may.
    pub const CONNECTION_LIMIT: Self = Self(5);
    /// The request's version is not spoken.
    pub const UNSUPPORTED_VERSION: Self = Self(6);
    /// The server cannot rule out that it already accepted this early attempt.
    pub const MAYBE_DELIVERED: Self = Self(7);
}

impl fmt::Display for RejectReason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match *self {
            Self::UNKNOWN_CONNECTION => "unknown connection",
            Self::ABORTED => "aborted",
            Self::NOT_LISTENING => "not listening",
            Self::BACKLOG_FULL => "backlog full",
            Self::CONNECTION_LIMIT => "connection limit reached",
            Self::UNSUPPORTED_VERSION => "unsupported version",
            Self::MAYBE_DELIVERED => "no record of whether the request was seen before",
            Self(code) => return write!(f, "reason {code}"),
        })
    }
}

/// The words and not the code, since this is what `unwrap` and hyper's errors print.
impl fmt::Debug for RejectReason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
