//! Wakes only the tasks that can go on.

use std::task::Waker;

use penstock_proto::{Event, StreamId};
use tokio::io::{Interest, Ready};

use super::State;
use crate::driver::port::waiters::{Caller, Waiters, Want, Woken};

impl State {
    fn waiters_for(&mut self, stream: Option<StreamId>) -> &mut Waiters {
        match stream {
            Some(id) => &mut self.streams.entry(id).waiters,
            None => &mut self.waiters,
        }
    }

    pub(crate) fn wait(&mut self, caller: Caller, want: Want, waker: &Waker) {
        self.waiters_for(want.stream()).add(caller, want, waker);
    }

    pub(crate) fn cancel_wait(&mut self, caller: Caller, want: Want) {
        self.waiters_for(want.stream()).cancel(caller);
    }

    pub(crate) fn readiness(&self, id: StreamId, interest: Interest) -> Ready {
        self.streams
            .get(id)
            .map_or(Ready::EMPTY, |entry| entry.readiness(&self.endpoint, id, interest))
    }

    pub(crate) fn datagram_readiness(&self, interest: Interest) -> Ready {
        self.datagrams
            .as_ref()
            .map_or(Ready::EMPTY, |queue| queue.readiness(interest, self.is_closed()))
    }

    pub(crate) fn is_satisfied(&self, want: Want) -> bool {
        let endpoint = &self.endpoint;
        match want {
            Want::Ready(id, interest) => !self.readiness(id, interest).is_empty(),
            Want::Open(id) => endpoint.is_open(id) || endpoint.error(id).is_some(),
            Want::Acknowledged(id) => endpoint.is_acknowledged(id) || endpoint.error(id).is_some(),
            _ if self.is_closed() => true,
            Want::Incoming => {
                endpoint.has_incoming() || !(endpoint.is_listening() || endpoint.is_exiting())
            }
            Want::Datagrams(interest) => !self.datagram_readiness(interest).is_empty(),
            Want::Closed(owners) => self.owners() != owners,
        }
    }

    /// Notes who can go on. Returns whether a task that is waiting to connect is among them.
    pub(crate) fn find_satisfied(&mut self) -> bool {
        let mut has_opened = false;
        while let Some(event) = self.endpoint.poll_event() {
            if let Event::Stream(id) = event {
                let entry = self.streams.entry(id);
                entry.on_event();
                let is_awaited: bool = !entry.waiters.is_empty();
                if entry.dialled.is_some() {
                    self.tell_dialler(id);
                }
                has_opened |= is_awaited && self.find_satisfied_among(Some(id));
            }
        }
        // A server nearly always has a task waiting to accept.
        let is_only_listening = self.endpoint.is_listening()
            && !(self.endpoint.has_incoming() || self.takes_datagrams() || self.is_closed());
        if !self.waiters.is_empty() && !is_only_listening {
            self.find_satisfied_among(None);
        }
        has_opened
    }

    fn find_satisfied_among(&mut self, stream: Option<StreamId>) -> bool {
        let (mut has_opened, mut index) = (false, 0);
        while let Some(want) = self.waiters_for(stream).want(index) {
            if self.is_satisfied(want) {
                has_opened |= matches!(want, Want::Open(_));
                let waker = self.waiters_for(stream).take(index);
                self.woken.push(waker);
            } else {
                index += 1;
            }
        }
        has_opened
    }

    /// The task has gone with its runtime. Those who wait to accept must find that out.
    pub(crate) fn on_task_ended(&mut self) {
        self.schedule.set_has_task(false);
        self.wake_port_waiters();
    }

    pub(super) fn wake_port_waiters(&mut self) {
        while !self.waiters.is_empty() {
            self.woken.push(self.waiters.take(0));
        }
    }

    /// The wakers to call once the lock is released.
    pub(in crate::driver::port) fn take_woken(&mut self) -> Option<Woken> {
        self.find_satisfied();
        // Under a paused clock the task must run, to keep the clock still while an answer is due.
        if self.schedule.clock_is_paused {
            self.schedule.wake_task(&mut self.woken);
        }
        (!self.woken.is_empty()).then(|| std::mem::take(&mut self.woken))
    }
}
