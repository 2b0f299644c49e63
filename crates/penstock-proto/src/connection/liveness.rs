//! Probes an idle peer, and decides when a silent one is dead.

use std::time::Duration;

use super::Opening;
use crate::time::nanos;
use crate::{Instant, Settings};

/// Probes fall on a grid, so that many idle connections share one wake-up.
const GRID: Duration = Duration::from_millis(500);
/// Time for the keepalive of a client whose NAT mapping changed to be sent, and sent again.
const REBINDING_GRACE: Duration = Duration::from_secs(3);
/// A client that has been exchanging data pings after this much silence. More may be on its way to
/// a port that its NAT has given up, and only its own packet can tell the server.
const AFTER_ACTIVITY: Duration = Duration::from_millis(750);
/// Enough for a ping to be repeated many times.
const TIME_TO_GET_THROUGH: Duration = Duration::from_secs(15);

#[derive(Clone, Debug)]
pub(super) struct Liveness {
    heard_at: Instant,
    port_closed: bool,
    /// Data has moved since the last keepalive.
    was_active: bool,
    /// This process was not running for part of the present silence, and waits until then.
    reprieved_until: Option<Instant>,
    /// How much longer than its own settings a server lets this client be silent (Rule 10.5).
    extension_millis: u32,
    /// The IDLE_TIMEOUT that the peer sent.
    pub(super) peer_timeout_millis: Option<u32>,
}

impl Liveness {
    pub(super) fn new(opening: &Opening, settings: &Settings) -> Self {
        let granted: u32 = opening.idle_timeout_millis.unwrap_or(0);
        Self {
            heard_at: opening.started_at,
            port_closed: false,
            was_active: false,
            reprieved_until: None,
            extension_millis: granted.saturating_sub(settings.peer_timeout.as_millis() as u32),
            peer_timeout_millis: None,
        }
    }

    /// The start of the silence that counts against the peer.
    fn overdue_from(&self) -> Instant {
        self.heard_at + Duration::from_millis(self.extension_millis.into())
    }

    #[inline]
    pub(super) fn on_heard(&mut self, now: Instant) {
        (self.heard_at, self.port_closed) = (now, false);
        self.reprieved_until.take_if(|until| *until <= now);
    }

    /// Our own absence is not the peer's silence, so the peer gets time to answer. It gets that once.
    pub(super) fn on_absence(&mut self, now: Instant, settings: &Settings) {
        self.reprieved_until.get_or_insert(now + settings.peer_timeout / 3);
    }

    /// When to act on a `deadline` for giving up.
    pub(super) fn allowing_for_absence(&self, deadline: Instant) -> Instant {
        deadline.max(self.reprieved_until.unwrap_or(Instant::ZERO))
    }

    #[inline]
    pub(super) fn on_activity(&mut self) {
        self.was_active = true;
    }

    #[inline]
    pub(super) fn was_active(&self) -> bool {
        self.was_active
    }

    pub(super) fn on_keepalive(&mut self) {
        self.was_active = false;
    }

    pub(super) fn heard_at(&self) -> Instant {
        self.heard_at
    }

    /// No keepalive, and no timeout, comes sooner into a silence than this.
    #[inline]
    pub(super) fn shortest_wait(settings: &Settings) -> Duration {
        AFTER_ACTIVITY.min(settings.keepalive_interval)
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

    /// A client pings before its server gives up. The server's own probe comes sooner, so this is
    /// mostly a timer whose lateness shows that the process was away (Rule 10.6).
    fn longest_rest(&self, settings: &Settings) -> Duration {
        let patience: Duration = settings.patience_of_server(self.peer_timeout_millis);
        (patience - (patience / 3).min(TIME_TO_GET_THROUGH)).max(AFTER_ACTIVITY)
    }

    /// A server waits a little longer, so that the client's probe serves both.
    pub(super) fn probe_at(&self, settings: &Settings, is_client: bool) -> Instant {
        let interval = match is_client && self.was_active {
            true => Self::shortest_wait(settings),
            false if is_client => settings.keepalive_interval.min(self.longest_rest(settings)),
            false => settings.keepalive_interval,
        };
        let grid = GRID.min(Duration::from_nanos(nanos(interval) / 16));
        let wait: Duration = if is_client { interval } else { interval + grid * 2 };
        (self.overdue_from() + wait).round_up(grid)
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
        (self.overdue_from() + timeout)
            .min(unanswered_until.unwrap_or(Instant::from_nanos(u64::MAX)))
    }
}
