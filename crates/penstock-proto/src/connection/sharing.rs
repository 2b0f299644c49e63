//! A connection's part in its path: joining it, changing it and leaving it.

use penstock_wire::Incarnation;
use tracing::debug;

use super::{Connection, peer_named};
use crate::path::{Backlog, Membership, Notice, Notifier, Path, PathHandle, Peer};
use crate::shared::Shared;
use crate::signals::RttEstimator;
use crate::stream::{FAR_FIRST_WINDOW, FIRST_WINDOW};
use crate::{Instant, Route};

pub(super) fn join_path(
    now: Instant,
    (member, route): (Incarnation, Route),
    peer: Option<Peer>,
    rtt: &mut RttEstimator,
    shared: &mut Shared,
) -> Membership {
    let random: [u64; 2] = [shared.random(), shared.random()];
    let host = (&shared.paths, &shared.settings, &shared.notifier);
    Membership::new(now, (member, route.remote.ip(), peer), rtt, host, random)
}

impl Connection {
    #[inline]
    pub(super) fn path(&self) -> PathHandle {
        self.membership.path()
    }

    /// The peer, if the path is shared.
    pub(crate) fn peer(&self) -> Option<Peer> {
        self.membership.peer()
    }

    pub(super) fn peer_token(&self) -> Option<u64> {
        self.peer().map(|peer| peer.token())
    }

    /// The peer that gave `token`, between the addresses that the stream now has.
    pub(super) fn peer_with(&self, token: Option<u64>, shared: &Shared) -> Option<Peer> {
        let local = self.opening.dial.and(self.addresses.reached_at.or(shared.local_ip));
        peer_named(token, (self.addresses.route.remote, local), self.options(), &shared.settings)
    }

    /// What is in flight stays so, and `rtt` is what a new path starts from.
    pub(super) fn change_path(
        &mut self,
        now: Instant,
        peer: Option<Peer>,
        mut rtt: RttEstimator,
        shared: &mut Shared,
    ) {
        self.leave_path(now, shared);
        let ends = (self.opening.local, self.addresses.route);
        self.membership = join_path(now, ends, peer, &mut rtt, shared);
        self.recovery.rtt = rtt;
        self.name_self();
    }

    /// Once the round trip is known to be far, data arrives paced, and a small first window would
    /// only cost a round trip. `unaccepted` streams have been promised one too.
    pub(crate) fn widen_first_window(&mut self, unaccepted: usize, shared: &Shared) {
        if self.recovery.rtt.sampled_at().is_some() && !self.recovery.rtt.is_near() {
            let window =
                self.options().far_first_window(unaccepted, shared).max(self.opening.first_window);
            self.opening.first_window = window;
            self.receive.widen(window.into(), FAR_FIRST_WINDOW.min(self.sizer.limit));
            self.sizer.widen(window.into());
        }
    }

    /// A near peer's socket could not take a wide first window in one burst.
    pub(super) fn usable_first_window(&self, offered: u32) -> u32 {
        if self.recovery.rtt.is_near() { offered.min(FIRST_WINDOW as u32) } else { offered }
    }

    /// A server names itself in its reply, before it has a connection. An early request may be leaving
    /// from another network, so it has a stand-in, and the server finds the token by the ticket.
    pub(super) fn name_self(&mut self) {
        let token: Option<u64> = self.opening.dial.and(self.membership.own_token());
        let stand_in: Option<u64> = token.map(|_| self.opening.local.0);
        self.opening.path_token = if self.opening.is_requesting() { stand_in } else { token };
    }

    pub(crate) fn leave_path(&mut self, now: Instant, shared: &mut Shared) {
        self.recovery.leave_path();
        self.membership.leave(Some(now), &mut shared.notifier);
    }

    /// Gives the stream a path of its own, because its packets take another route.
    #[cold]
    pub(super) fn split_off(&mut self, now: Instant, shared: &mut Shared) {
        debug!(parent: &self.span, "leaving the shared path");
        self.change_path(now, None, RttEstimator::new(self.recovery.rtt.latest()), shared);
    }

    #[inline]
    pub(super) fn backlog(&self) -> Backlog {
        let (next, end, buffered) = (self.send.next(), self.send.end(), self.send.buffered());
        Backlog { next, end, buffered, is_writer_held: self.is_writer_held() }
    }

    #[inline]
    pub(super) fn note_nothing_due(&mut self, path: &mut Path, notifier: &mut Notifier) {
        self.membership.on_nothing_due(path, notifier);
    }

    /// Something has happened to this stream that may be true of the others too.
    pub(crate) fn ask_others_to_check(&self, now: Instant, shared: &mut Shared) {
        self.membership.ask_others_to_check(now, &mut shared.notifier);
    }

    pub(crate) fn handle_notice(&mut self, notice: Notice, shared: &mut Shared) {
        match notice {
            Notice::MaySend => {}
            Notice::CheckPeer(at) => self.timers.check_peer = Some(at),
            Notice::PortClosed(address, since) => {
                if address == self.addresses.route.remote && self.liveness.heard_at() <= since {
                    self.handle_port_closed(true, shared);
                }
            }
        }
    }
}
