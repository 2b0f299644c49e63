//! Opening with a hello: first bytes that a server takes before their address is proved (section 15).

use std::time::Duration;

use penstock_wire::{Incarnation, Options, Segment};

use super::{Arrival, Connection};
use crate::Instant;
use crate::path::BASE_MTU;
use crate::shared::Shared;

/// An unproved address gets this many times what it has sent (RFC 9000 §8.1).
const AMPLIFICATION: u32 = 3;
/// A client pads its first flight to this, which pays for a chain of 5 KB and a post-quantum key share.
const FIRST_FLIGHT: u64 = 2 * BASE_MTU as u64;
/// A server waits this long for proof.
pub(crate) const TIME_TO_PROVE: Duration = Duration::from_secs(10);

impl Connection {
    /// The size of the padding that a client's first flight is still short of.
    pub(super) fn hello_padding(&self) -> Option<usize> {
        let is_first_flight: bool = self.opening.is_requesting()
            && self.opening.hello.is_some()
            && self.send.highest().0 > 0
            && self.recovery.probe.expiries() == 0;
        let missing: u64 = FIRST_FLIGHT.saturating_sub(self.recovery.bytes_in_flight());
        (is_first_flight && missing > 0).then(|| (missing as usize).min(BASE_MTU))
    }

    /// Call with the options of the server's first answer, before it is taken as an acknowledgement.
    pub(super) fn weigh_memory(&mut self, now: Instant, options: &Options) {
        let was_repeated = self.recovery.probe.expiries() > 0 || self.counters.bytes_resent > 0;
        let memory: Option<Duration> =
            options.hello.map(|millis| Duration::from_millis(millis.into()));
        self.opening.is_in_doubt |= self.opening.is_requesting()
            && was_repeated
            && memory.is_some_and(|memory| memory <= now - self.opening.started_at);
    }

    /// A client's first ACCEPT is about to be taken.
    pub(super) fn on_hello_taken(&mut self, now: Instant, source: Incarnation, options: &Options) {
        self.weigh_memory(now, options);
        self.opening.on_hello_taken(source);
        self.send.set_first_window(options.window.unwrap_or(0));
        // The server can send little more until it has this.
        self.duties.ping = true;
    }

    /// Both ends now know each other's names, and a round trip.
    pub(super) fn join_named_path(
        &mut self,
        now: Instant,
        token: Option<u64>,
        shared: &mut Shared,
    ) {
        let peer = self.peer_with(token, shared);
        self.change_path(now, peer, self.recovery.rtt.clone(), shared);
        self.widen_first_window(0, shared);
    }

    /// An unproved server has taken a `segment` of `len` bytes. Only one that was sent to its
    /// incarnation `is_proof`, since only the address that it answers can know that.
    pub(crate) fn on_unproved_segment(
        &mut self,
        arrival: &Arrival,
        (segment, len): (&Segment<'_>, usize),
        is_proof: bool,
        shared: &mut Shared,
    ) {
        if is_proof {
            self.opening.on_proved();
            // The client's proof answers a later packet, so these are lost.
            if segment.ack.is_some_and(|ack| ack.ranges.is_empty()) {
                self.track(shared, |recovery, (path, _), mut report| {
                    recovery.abandon_flight(arrival.now, path, &mut report)
                });
            }
            let token: Option<u64> = segment.handshake.and_then(|step| step.options.path_token);
            self.join_named_path(arrival.now, token, shared);
        } else if arrival.route.remote == self.addresses.route.remote
            && let Some(credit) = self.opening.credit()
        {
            *credit = credit.saturating_add(AMPLIFICATION * len as u32);
        }
    }

    /// Whether `len` bytes may leave for the peer's address. If so they are counted.
    #[inline]
    pub(super) fn spend_credit(&mut self, len: usize) -> bool {
        self.opening.credit().is_none_or(|credit| {
            credit.checked_sub(len as u32).map(|left| *credit = left).is_some()
        })
    }
}
