//! Why a stream failed.

use penstock_wire::RejectReason;

/// Why a stream could not open, or ended other than by a clean close.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The peer refused the request, and its application saw nothing of it.
    #[error("connection refused by the peer: {0}")]
    Refused(RejectReason),
    /// The peer's host says that nothing is bound to the port.
    #[error("connection refused: the peer's port is closed")]
    PortClosed,
    /// The peer does not speak this version of the protocol.
    #[error("connection refused: the peer speaks protocol version {0}, not version 1")]
    UnsupportedVersion(u16),
    /// The request got no answer within the connect timeout.
    #[error("the peer did not answer the connection request")]
    ConnectTimedOut,
    /// The peer ended an open connection.
    #[error("connection reset by the peer: {0}")]
    Reset(RejectReason),
    /// The peer stopped answering for the length of the peer timeout.
    #[error("the peer stopped answering")]
    PeerTimedOut,
    /// An early attempt failed after data had left. The server ran it once or not at all.
    #[error("the request may have been delivered, so it was not sent again")]
    MaybeDelivered,
    /// This end aborted the connection.
    #[error("connection aborted locally")]
    Aborted,
    /// The sending direction is shut down, or the peer has closed and gone.
    #[error("the stream is closed for writing")]
    WriteClosed,
    /// This endpoint holds as many connections as `max_connections` allows.
    #[error("the endpoint is at its limit of {0} connections (max_connections)")]
    TooManyConnections(usize),
    /// This endpoint's `memory_budget` has no room for another connection.
    #[error("the endpoint has no memory for another connection (memory_budget)")]
    OutOfMemory,
    /// For the length of the peer timeout the path carried pings, but none of the data.
    #[error(
        "the peer answers, but data does not reach it even in packets of 576 bytes: \
         the path's MTU is smaller than that, or the data is being dropped"
    )]
    BlackHole,
    /// For the length of the peer timeout the peer acknowledged packets, but none of their bytes.
    #[error("the peer acknowledges packets, but keeps none of their data")]
    DataDiscarded,
    /// The peer acknowledged a packet that was never sent, so it cannot be trusted with the rate.
    #[error("the peer acknowledged a packet that was never sent")]
    FalseAcknowledgement,
    /// This process was stopped or suspended for so long that the server has given the stream up.
    #[error("this process did not run for longer than its peer waits")]
    Suspended,
}
