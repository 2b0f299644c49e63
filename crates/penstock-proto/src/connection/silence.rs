//! What a connection's silence says about the network, and about its peer's patience.

use std::time::Duration;

use super::Connection;
use crate::shared::Shared;
use crate::{Error, Instant, Settings};

/// Random loss seldom keeps every probe unanswered for this long.
const STALL: Duration = Duration::from_secs(2);

impl Connection {
    /// Whether the network has stopped carrying the connection, or `None` if there is no telling.
    pub(crate) fn is_cut_off(&self, settings: &Settings) -> Option<bool> {
        let probe = &self.recovery.probe;
        let stall: Duration = STALL.max(self.smoothed_rtt() * 4).min(settings.peer_timeout / 3);
        let is_stalled: bool =
            probe.unanswered_since().is_some_and(|since| probe.last_sent_at() - since >= stall);
        let is_only_closing: bool = self.receive.is_complete() && !self.has_unacknowledged_bytes();
        match self.outcome() {
            None | Some(Ok(())) if !is_stalled => Some(false),
            _ if is_only_closing => None,
            None | Some(Err(Error::PeerTimedOut | Error::BlackHole)) => Some(true),
            Some(Err(Error::Reset(_))) => Some(self.liveness.port_is_closed()),
            Some(_) => None,
        }
    }

    pub(crate) fn has_met_full_backlog(&self) -> bool {
        self.closing.met_full_backlog
    }

    /// Whether this client has been silent for so long that its server has given it up, or will
    /// before a packet could arrive (Rule 10.6).
    pub(crate) fn has_lapsed(&self, now: Instant, settings: &Settings) -> bool {
        let patience: Duration = settings.patience_of_server(self.liveness.peer_timeout_millis);
        let margin: Duration = (self.smoothed_rtt() * 2).min(patience / 3);
        self.opening.dial.is_some()
            && self.opening.is_established()
            && now - self.liveness.heard_at() + margin >= patience
    }

    /// A peer that has gone has said its last, so there is nothing to end.
    pub(crate) fn end_lapsed(&mut self, shared: &mut Shared) {
        if self.expects_peer() {
            self.reset(Error::Suspended, shared);
        }
    }
}
