//! A connection's part in its path: joining and leaving it, and taking turns on it.

use std::time::Duration;

use penstock_wire::Incarnation;
use tracing::debug;

use super::grants::Grant;
use super::{Connection, peer_named};
use crate::path::{
    BASE_MTU, Membership, Notice, Notifier, Path, PathHandle, Peer, Place, RttEstimator,
};
use crate::shared::Shared;
use crate::stream::{FAR_FIRST_WINDOW, FIRST_WINDOW};
use crate::{Instant, Route};

#[derive(Debug)]
#[cfg_attr(test, derive(Clone))]
pub(super) struct Sharing {
    pub(super) membership: Membership,
    /// Its place in the path's queue, while it waits for room.
    pub(super) place: Option<Place>,
    pub(super) grant: Grant,
    /// Its part of the congestion window, when it last looked.
    pub(super) window: u64,
    /// It has used the path since it last said that it has nothing to send.
    pub(super) is_active: bool,
    /// Of the clock in its acknowledgements, which all streams on the path must agree on.
    pub(super) clock_origin: u16,
}

impl Sharing {
    /// Joins the path to `peer`, or without one makes a path for this connection alone.
    pub(super) fn new(
        now: Instant,
        (member, route): (Incarnation, Route),
        peer: Option<Peer>,
        rtt: &mut RttEstimator,
        shared: &mut Shared,
    ) -> Self {
        let (seed, token) = (shared.random(), shared.random());
        let create = || Path::new(now, route.remote.ip(), rtt.clone(), &shared.settings, seed);
        let fresh_rtt = rtt.sampled_at().map(|_| rtt.latest());
        let membership = match peer {
            Some(peer) => {
                shared.paths.join(now, peer, (member, &shared.notifier.inbox), fresh_rtt, || {
                    (create(), token)
                })
            }
            None => Membership::alone(create()),
        };
        let mut path = membership.path.lock();
        if rtt.sampled_at() > path.rtt.sampled_at() {
            path.rtt.update(now, rtt.latest(), Duration::ZERO);
        }
        rtt.clone_from(&path.rtt);
        let (window, clock_origin) = (path.flight.window(), path.way_back.origin);
        drop(path);
        Self {
            membership,
            place: None,
            grant: Grant::Unneeded,
            window,
            is_active: true,
            clock_origin,
        }
    }
}

impl Connection {
    #[inline]
    pub(super) fn path(&self) -> PathHandle {
        self.sharing.membership.path.clone()
    }

    /// The peer, if the path is shared.
    pub(crate) fn peer(&self) -> Option<Peer> {
        self.sharing.membership.peer()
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
        self.sharing = Sharing::new(now, ends, peer, &mut rtt, shared);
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
        let token: Option<u64> = self.opening.dial.and(self.sharing.membership.own_token());
        let stand_in: Option<u64> = token.map(|_| self.opening.local.0);
        self.opening.path_token = if self.opening.is_requesting() { stand_in } else { token };
    }

    pub(crate) fn leave_path(&mut self, now: Instant, shared: &mut Shared) {
        let handle = self.path();
        let mut path = handle.lock();
        self.recovery.leave(&mut path);
        self.stop_awaiting_writer(&mut path, &mut shared.notifier);
        self.leave_queue(&mut path, &mut shared.notifier);
        path.scheduler.call_first(None, &mut shared.notifier);
        drop(path);
        self.sharing.membership.leave(Some(now));
    }

    /// Gives the stream a path of its own, because its packets take another route.
    #[cold]
    pub(super) fn split_off(&mut self, now: Instant, shared: &mut Shared) {
        debug!(parent: &self.span, "leaving the shared path");
        self.change_path(now, None, RttEstimator::new(self.recovery.rtt.latest()), shared);
    }

    /// Whether what the stream sends now counts against the path. On a shared one, a stream whose
    /// whole backlog is one packet does not: on a path of its own it could always send that much.
    #[inline]
    pub(super) fn is_charged(&self) -> bool {
        !self.sharing.membership.is_shared() || self.send.buffered() > BASE_MTU as u64
    }

    /// Whether the stream may send now. If others are ahead of it, it waits behind them.
    #[inline]
    pub(super) fn has_turn(&mut self, path: &mut Path, notifier: &mut Notifier) -> bool {
        if self.recovery.is_set_aside() {
            return false;
        }
        // Were holders of grants to take turns, each one's bytes would wait for all the others'.
        let passes_queue = self.holds_grant() && !path.scheduler.has_sparse();
        if path.scheduler.waiting() > 0 && !passes_queue {
            self.join_queue(path, notifier);
        }
        let turn = path.turn();
        self.sharing.window =
            (path.flight.window() / path.scheduler.waiting().max(1) as u64).max(turn);
        self.sharing.place.is_none_or(|place| path.scheduler.is_first(place)) || passes_queue
    }

    pub(super) fn join_queue(&mut self, path: &mut Path, notifier: &Notifier) {
        if self.sharing.place.is_none() && self.sharing.membership.is_shared() {
            // A stream that is held to a few bytes is not sparse for that.
            let backlog = if self.sharing.grant == Grant::Wanted && self.is_writer_held() {
                u64::MAX
            } else {
                self.send.buffered()
            };
            self.take_place(path.scheduler.join(self.opening.local, backlog, notifier), path);
        }
    }

    pub(super) fn leave_queue(&mut self, path: &mut Path, notifier: &mut Notifier) {
        if let Some(place) = self.sharing.place.take() {
            path.scheduler.leave(place, notifier);
        }
    }

    #[inline]
    pub(super) fn spend_turn(&mut self, bytes: u64, path: &mut Path, notifier: &mut Notifier) {
        if self.holds_grant() {
            self.spend_grant(bytes, path, notifier);
        } else if self.sharing.place.is_some()
            && let Some(place) =
                path.scheduler.on_sent(bytes, path.turn(), self.send.buffered(), notifier)
            && Some(place) != self.sharing.place
        {
            self.take_place(place, path);
        }
    }

    pub(super) fn note_nothing_due(&mut self, path: &mut Path, notifier: &mut Notifier) {
        self.leave_queue(path, notifier);
        self.review_grant(path, notifier);
        if std::mem::take(&mut self.sharing.is_active) {
            path.on_nothing_due();
        }
    }

    /// Something has happened to this stream that may be true of the others too.
    pub(crate) fn ask_others_to_check(&mut self, now: Instant, shared: &mut Shared) {
        self.path().lock().members.ask_others_to_check(
            now,
            self.opening.local,
            &mut shared.notifier,
        );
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
