//! Probes an idle peer, and decides when a silent one is dead.

use std::time::Duration;

use crate::time::nanos;
use crate::{Instant, Settings};

/// Probes fall on a grid, so that many idle connections share one wake-up.
const GRID: Duration = Duration::from_millis(500);
/// Time for the keepalive of a client whose NAT mapping changed to be sent, and sent again.
const REBINDING_GRACE: Duration = Duration::from_secs(3);

#[derive(Clone, Debug)]
pub(super) struct Liveness {
    heard_at: Instant,
    port_closed: bool,
}

impl Liveness {
    pub(super) fn new(now: Instant) -> Self {
        Self { heard_at: now, port_closed: false }
    }

    #[inline]
    pub(super) fn on_heard(&mut self, now: Instant) {
        *self = Self::new(now);
    }

    #[inline]
    pub(super) fn silent_from(&self, unanswered_since: Option<Instant>) -> Instant {
        unanswered_since.map_or(self.heard_at, |since| since.min(self.heard_at))
    }

    pub(super) fn on_port_closed(&mut self) {
        self.port_closed = true;
    }

    pub(super) fn port_is_closed(&self) -> bool {
        self.port_closed
    }

    /// A server waits a little longer, so that the client's probe serves both.
    pub(super) fn probe_at(&self, settings: &Settings, is_client: bool) -> Instant {
        let interval = settings.keepalive_interval;
        let grid = GRID.min(Duration::from_nanos(nanos(interval) / 16));
        (self.heard_at + if is_client { interval } else { interval + grid * 2 }).round_up(grid)
    }

    /// A peer that talks but never acknowledges is as lost as a silent one.
    pub(super) fn dead_at(
        &self,
        settings: &Settings,
        unanswered_since: Option<Instant>,
    ) -> Instant {
        let timeout = if self.port_closed {
            settings.peer_timeout.min(settings.keepalive_interval + REBINDING_GRACE)
        } else {
            settings.peer_timeout
        };
        let unanswered_until = unanswered_since.map(|since| since + settings.peer_timeout);
        (self.heard_at + timeout).min(unanswered_until.unwrap_or(Instant::from_nanos(u64::MAX)))
    }
}
