//! Gives the protocol's errors the kinds that kernel TCP would.

use std::io::{self, ErrorKind};

use crate::Error;

pub(crate) fn to_io(error: Error) -> io::Error {
    let kind = match error {
        Error::Refused(_) | Error::PortClosed | Error::UnsupportedVersion(_) => {
            ErrorKind::ConnectionRefused
        }
        Error::ConnectTimedOut
        | Error::PeerTimedOut
        | Error::BlackHole
        | Error::DataDiscarded
        | Error::Suspended => ErrorKind::TimedOut,
        Error::Reset(_) => ErrorKind::ConnectionReset,
        Error::WriteClosed => ErrorKind::BrokenPipe,
        Error::TooManyConnections(_) => ErrorKind::QuotaExceeded,
        Error::OutOfMemory => ErrorKind::OutOfMemory,
        _ => ErrorKind::ConnectionAborted,
    };
    io::Error::new(kind, error)
}

/// A copy, for when several callers must each get the same error.
pub(crate) fn duplicate(error: &io::Error) -> io::Error {
    error.raw_os_error().map_or_else(
        || io::Error::new(error.kind(), error.to_string()),
        io::Error::from_raw_os_error,
    )
}

/// Whether `error` ended a stream from [`Endpoint::connect_early`](crate::Endpoint::connect_early)
/// or one with TLS early data, whose request the server may have received. It ran once or not at all, so send it again only if
/// running it twice does no harm.
pub fn is_maybe_delivered(error: &io::Error) -> bool {
    error.get_ref().and_then(|inner| inner.downcast_ref()) == Some(&Error::MaybeDelivered)
}
