//! A stream's hold on its path: its position in the queue, its quota and its bytes in flight.
//!
//! Methods take the path that [`Membership::path`] gives, locked, so that one lock serves many calls.

mod feedback;
mod sending;

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use penstock_wire::Incarnation;

pub(crate) use self::feedback::Fates;
pub(crate) use self::sending::{Request, Sent};
use super::divergence::Divergence;
use super::inbox::{Notice, Notifier};
use super::scheduler::Claim;
use super::state::Path;
use super::table::{PathHandle, Peer, Registration, SharedPaths};
use crate::signals::RttEstimator;
use crate::time::{earliest, expire};
use crate::{Instant, Settings};

/// Dropping it gives back all that it holds.
#[derive(Debug)]
pub(crate) struct Membership {
    path: PathHandle,
    /// `None` unless the path is shared.
    registration: Option<Registration>,
    claim: Claim,
    in_flight: u64,
    /// Those bytes no longer count against the window, because they are overdue and would hold up others.
    is_set_aside: bool,
    /// An acknowledgement has lain in a host for longer than the path takes, as when a runtime is
    /// blocked. The stream is late until it has had this many prompt ones.
    is_late_for: u8,
    last_sent_at: Instant,
    /// When pacing lets more leave.
    pace_at: Option<Instant>,
    /// Its part of the congestion window, when it last looked.
    window: u64,
    /// It has used the path since it last said that it has nothing to send.
    is_active: bool,
    clock_origin: u16,
    divergence: Divergence,
}

impl Membership {
    /// Joins the path to `peer`, or without one makes a path for this stream alone. A new path starts
    /// from `rtt`, which is then set to the path's.
    pub(crate) fn new(
        now: Instant,
        (member, remote, peer): (Incarnation, IpAddr, Option<Peer>),
        rtt: &mut RttEstimator,
        (paths, settings, notifier): (&SharedPaths, &Settings, &Notifier),
        [seed, token]: [u64; 2],
    ) -> Self {
        let create = || Path::new(now, (remote, rtt.clone()), (settings, &paths.guesses), seed);
        let fresh_rtt: Option<Duration> = rtt.sampled_at().map(|_| rtt.latest());
        let (handle, registration) = match peer {
            Some(peer) => {
                let (handle, registration) =
                    paths.join(now, peer, (member, &notifier.inbox), fresh_rtt, || {
                        (create(), token)
                    });
                (handle, Some(registration))
            }
            None => (PathHandle::new(create()), None),
        };
        let mut path = handle.lock();
        if rtt.sampled_at() > path.signals.rtt().sampled_at() {
            path.signals.on_handshake(now, rtt.latest());
        }
        rtt.clone_from(path.signals.rtt());
        let (window, clock_origin) = (path.congestion_window(), path.clock_origin);
        drop(path);
        Self {
            path: handle,
            registration,
            claim: Claim::new(member),
            in_flight: 0,
            is_set_aside: false,
            is_late_for: 0,
            last_sent_at: now,
            pace_at: None,
            window,
            is_active: true,
            clock_origin,
            divergence: Divergence::default(),
        }
    }

    #[inline]
    pub(crate) fn path(&self) -> PathHandle {
        self.path.clone()
    }

    #[inline]
    pub(crate) fn is_shared(&self) -> bool {
        self.registration.is_some()
    }

    pub(crate) fn peer(&self) -> Option<Peer> {
        self.registration.as_ref().map(|registration| registration.peer)
    }

    /// What a client calls its process on this path.
    pub(crate) fn own_token(&self) -> Option<u64> {
        self.registration.as_ref().map(|registration| registration.own_token)
    }

    /// Of the clock in acknowledgements, which all streams on the path must agree on.
    #[inline]
    pub(crate) fn clock_origin(&self) -> u16 {
        self.clock_origin
    }

    #[inline]
    pub(crate) fn deadline(&self) -> Option<Instant> {
        earliest([self.pace_at, self.claim.deadline()])
    }

    #[inline]
    pub(crate) fn pace_at(&self) -> Option<Instant> {
        self.pace_at
    }

    pub(crate) fn handle_timeout(&mut self, now: Instant, notifier: &mut Notifier) {
        expire(&mut self.pace_at, now);
        if self.claim.deadline().is_some_and(|at| at <= now) {
            self.path.lock().scheduler.stop_awaiting_writer(&mut self.claim, notifier);
        }
    }

    /// Something has happened to this stream that may be true of the others too.
    pub(crate) fn ask_others_to_check(&self, now: Instant, notifier: &mut Notifier) {
        self.path.lock().members.ask_others_to_check(now, self.claim.member(), notifier);
    }

    /// The peer's host says that `address` is closed. Returns when to ask again, or `None` if that has
    /// been said for longer than `doubt`, which the other streams are then told.
    pub(crate) fn on_port_closed(
        &self,
        now: Instant,
        (address, heard_at, doubt): (SocketAddr, Instant, Duration),
        notifier: &mut Notifier,
    ) -> Option<Instant> {
        let mut path = self.path.lock();
        let since: Instant = path.closed_port.on_report(now, address, heard_at);
        if now - since < doubt {
            return Some(since + doubt);
        }
        path.members.tell_others(self.claim.member(), Notice::PortClosed(address, since), notifier);
        None
    }

    /// The stream is leaving its endpoint.
    pub(crate) fn detach(&mut self, notifier: &mut Notifier) {
        let mut path = self.path.lock();
        path.scheduler.withdraw(&mut self.claim, notifier);
        path.probes.remove(self.claim.member());
    }

    pub(crate) fn attach(&self, notifier: &Notifier) {
        if self.is_shared() {
            self.path.lock().members.insert(self.claim.member(), &notifier.inbox);
        }
    }

    pub(crate) fn shrink(&self) {
        self.path.lock().scheduler.shrink();
    }

    /// Gives back all that it holds. With the time, a path that is left empty is remembered.
    pub(crate) fn leave(&mut self, now: Option<Instant>, notifier: &mut Notifier) {
        self.forget_flight(&mut self.path().lock());
        self.detach(notifier);
        if let Some(registration) = self.registration.take() {
            registration.end(now, &self.path, self.claim.member());
        }
    }
}

/// For an endpoint that is dropped with its connections.
impl Drop for Membership {
    fn drop(&mut self) {
        if self.is_shared() {
            self.leave(None, &mut Notifier::default());
        }
    }
}

/// The model checker copies endpoints, and a copy must not touch the original.
#[cfg(test)]
impl Clone for Membership {
    fn clone(&self) -> Self {
        assert!(!self.is_shared(), "only a path that is not shared can be cloned");
        Self {
            path: PathHandle::new(self.path.lock().clone()),
            registration: None,
            claim: self.claim.clone(),
            divergence: self.divergence.clone(),
            ..*self
        }
    }
}

#[cfg(test)]
mod tests;
