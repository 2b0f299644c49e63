//! A port's part in the group at its address, and when it needs pins instead.

use std::sync::Arc;
use std::time::Duration;

use penstock_proto::{Instant, StreamId};

use super::State;
use crate::driver::port::socket::PortSocket;
use crate::os::Group;

/// Looking for strangers reads the kernel's whole table of sockets.
const LOOK_INTERVAL: Duration = Duration::from_secs(3);

pub(super) struct Membership {
    group: Arc<Group>,
    is_served: bool,
    /// When next to look for strangers, until a look finds none.
    look_at: Option<Instant>,
    has_withdrawn: bool,
}

impl Drop for Membership {
    fn drop(&mut self) {
        self.group.leave();
    }
}

impl State {
    pub(crate) fn group(&self) -> Option<&Arc<Group>> {
        self.membership.as_ref().map(|membership| &membership.group)
    }

    pub(crate) fn set_group(&mut self, group: Group) {
        self.endpoint.set_tag(group.tag());
        self.set_has_siblings();
        let (group, look_at) = (Arc::new(group), Some(Instant::ZERO));
        self.membership =
            Some(Box::new(Membership { group, is_served: false, look_at, has_withdrawn: false }));
    }

    /// Gives the group once, to whoever is to serve it.
    pub(crate) fn take_unserved_group(&mut self) -> Option<Arc<Group>> {
        let membership: &mut Membership = self.membership.as_mut()?;
        (!std::mem::replace(&mut membership.is_served, true)).then(|| membership.group.clone())
    }

    /// Whether this port's packets could reach a socket that will not pass them on.
    pub(super) fn needs_pins(&mut self, now: Instant) -> bool {
        let Some(membership) = &mut self.membership else { return true };
        if membership.look_at.is_some_and(|at| at <= now) {
            membership.look_at = membership.group.has_strangers().then(|| now + LOOK_INTERVAL);
        }
        membership.has_withdrawn || membership.look_at.is_some()
    }

    pub(crate) fn pin(&mut self, now: Instant, id: StreamId, socket: &PortSocket) {
        if self.needs_pins(now) {
            self.pins.add(now, id, &self.endpoint, socket);
        }
    }

    pub(super) fn review_pins(&mut self, now: Instant, socket: &PortSocket) {
        if self.pins.deadline().is_some_and(|at| at <= now) {
            match self.needs_pins(now) {
                true => self.pins.review(now, &self.endpoint, socket),
                false => self.pins.clear(socket),
            }
        }
    }

    /// For a listener that stops. With no member to pass requests to, its socket must stop drawing them,
    /// since whoever listens next may be a stranger.
    pub(crate) fn withdraw_if_alone(&mut self, now: Instant, socket: &PortSocket) {
        let has_heir: bool = self.group().is_some_and(|group| group.has_listener());
        if self.endpoint.is_listening() && (!has_heir || self.needs_pins(now)) {
            self.membership.iter_mut().for_each(|membership| membership.has_withdrawn = true);
            self.pins.review(now, &self.endpoint, socket);
            socket.change(|socket| socket.withdraw());
        }
    }
}
