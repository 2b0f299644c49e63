//! Sharing an address with other sockets, in this process and in others.
//!
//! The kernel knows no connections. It deals peers anew among sockets that share a port whenever one
//! opens or closes, and it prefers a new listener's socket to a wider one that is still open for older
//! streams. So packets are passed on: in a process to the port that knows them, and between processes
//! by the tag that ends each incarnation.

use std::io::IoSlice;
use std::net::SocketAddr;
use std::sync::{Arc, Weak};

use penstock_wire::{Incarnation, MAGIC, Packet};

use super::Port;
use crate::driver::port::state::State;
use crate::driver::port::stray::Stray;
use crate::os::{Group, allow_successor};

impl Port {
    /// Does nothing if it has joined, or the OS has no groups. A tag that is in use is kept.
    pub(crate) fn join_group(&self) {
        let mut state = self.state();
        if !self.machine.network.is_kernel() || state.group().is_some() {
            return;
        }
        let (first, count): (u8, usize) = match state.endpoint().tag() {
            Some(tag) => (tag, 1),
            None => (self.machine.network.seed()[0], u8::MAX.into()),
        };
        let tags = (first.max(1)..=u8::MAX).chain(1..first).take(count);
        let join = |socket: &socket2::Socket| Group::join((socket, state.local_addr()), tags);
        match self.socket.with(|socket| socket.os().map(join)).flatten() {
            Some(Ok(group)) => state.set_group(group),
            Some(Err(error)) => tracing::debug!(%error, "packets cannot pass to other processes"),
            None => {}
        }
    }

    /// Any listener may come to share its address with a successor, so all have a tag.
    pub(crate) fn on_listening(self: &Arc<Self>) {
        let mut state = self.state();
        if self.machine.network.is_kernel() && state.endpoint().tag().is_none() {
            state.endpoint_mut().set_tag(self.machine.network.seed()[0].max(1));
        }
        state.group().into_iter().for_each(|group| group.set_listening(true));
        self.serve_group(&mut state);
    }

    fn serve_group(self: &Arc<Self>, state: &mut State) {
        let Some(group) = state.take_unserved_group() else { return };
        let port: Weak<Self> = Arc::downgrade(self);
        let serve = move || {
            let deliver = |message: &[u8]| {
                if let Some((port, stray)) = port.upgrade().zip(Stray::decode(message)) {
                    port.take_passed(&stray);
                }
            };
            if let Err(error) = group.serve(deliver) {
                tracing::warn!(%error, "packets from other processes are no longer taken");
            }
        };
        if let Err(error) = std::thread::Builder::new().name("penstock-group".into()).spawn(serve) {
            tracing::warn!(%error, "packets from other processes cannot be taken");
        }
    }

    /// It is never passed on again. A request that comes too late is left for its client to repeat.
    fn take_passed(&self, stray: &Stray) {
        let mut state = self.lock();
        let (now, bound) = (state.now(), state.local_addr());
        let is_wanted = |state: &State, _: SocketAddr, bytes: &[u8]| {
            state.endpoint().is_listening() || tag_of(bytes).is_some()
        };
        state.take_stray(now, (stray, bound), is_wanted, &self.socket);
        state.rebuild();
    }

    /// The port's owner has gone. Its streams go on, and others may listen at its address.
    pub(crate) fn vacate(self: &Arc<Self>) {
        let mut state = self.lock();
        state.group().into_iter().for_each(|group| group.set_listening(false));
        if state.kind().reuses_port {
            let now = state.now();
            return state.withdraw_if_alone(now, &self.socket);
        }
        let is_wanted: bool =
            state.has_accepted() && state.endpoint().connections() > 0 && !state.takes_datagrams();
        drop(state);
        if is_wanted {
            self.join_group();
            self.serve_group(&mut self.state());
            self.allow_successor(&self.state(), true);
        }
    }

    /// Undoes [`vacate`](Self::vacate), unless another process has come to listen here.
    pub(crate) fn reclaim(&self, state: &State) -> bool {
        let is_free: bool = state.group().is_none_or(|group| !group.has_listener());
        self.allow_successor(state, !is_free);
        is_free
    }

    fn allow_successor(&self, state: &State, is_allowed: bool) {
        if state.group().is_some() {
            self.socket.with(|socket| socket.os().map(|os| allow_successor(os, is_allowed)));
        }
    }

    /// What nobody else takes, this port answers.
    #[cold]
    pub(super) fn pass_on(&self, mut strays: Vec<Stray>) {
        let state = self.state();
        let (now, bound, group) = (self.now(), state.local_addr(), state.group().cloned());
        let is_listening: bool = state.endpoint().is_listening();
        drop(state);
        let siblings = self.machine.registry.with_number(bound.port());
        type Wanted<'a> = &'a dyn Fn(&State, SocketAddr, &[u8]) -> bool;
        let offer = |strays: &mut Vec<Stray>, port: &Self, wanted: Wanted<'_>| {
            if !strays.is_empty() {
                let mut state = port.lock();
                strays.retain(|stray| !state.take_stray(now, (stray, bound), wanted, &port.socket));
                state.rebuild();
            }
        };
        for port in &siblings {
            offer(&mut strays, port, &|state, from, bytes| {
                state.endpoint().recognises(now, from, bytes)
            });
        }
        if let Some(group) = group {
            strays.retain(|stray| {
                let listener = || (!is_listening).then(|| group.listener()).flatten();
                let owner =
                    tag_of(&stray.bytes).or_else(listener).filter(|&tag| tag != group.tag());
                let message =
                    |tag| group.send(tag, &[&stray.header()[..], &stray.bytes].map(IoSlice::new));
                !owner.is_some_and(message)
            });
        }
        for port in &siblings {
            offer(&mut strays, port, &|state, _, _| state.takes_datagrams());
        }
        offer(&mut strays, self, &|_, _, _| true);
    }
}

/// A request has none, nor has a user's datagram.
fn tag_of(packet: &[u8]) -> Option<u8> {
    let (destination, _) = Packet::quoted_ends(packet).filter(|_| packet.starts_with(&MAGIC))?;
    (destination != Incarnation::NONE).then_some(destination.0 as u8)
}
