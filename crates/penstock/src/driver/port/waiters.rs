//! Tasks that wait, and what for.

use std::task::Waker;

use penstock_proto::StreamId;
use smallvec::SmallVec;
use tokio::io::Interest;

/// Wakers to call once the lock is released. There are seldom more than one or two.
pub(super) type Woken = SmallVec<[Waker; 4]>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Want {
    Ready(StreamId, Interest),
    Open(StreamId),
    Acknowledged(StreamId),
    Incoming,
    Datagrams(Interest),
    /// Also met once the port has had more than this many owners.
    Closed(u32),
}

impl Want {
    pub(super) fn stream(self) -> Option<StreamId> {
        match self {
            Self::Ready(id, _) | Self::Open(id) | Self::Acknowledged(id) => Some(id),
            _ => None,
        }
    }
}

/// As in tokio, a `poll_*` method wakes only its latest caller, but every future has its own entry.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Caller {
    Poll,
    Future(u64),
}

#[derive(Default)]
pub(super) struct Waiters(SmallVec<[(Caller, Want, Waker); 1]>);

impl Waiters {
    pub(super) fn add(&mut self, caller: Caller, want: Want, waker: &Waker) {
        match self.0.iter_mut().find(|waiter| (waiter.0, waiter.1) == (caller, want)) {
            Some((.., known)) => known.clone_from(waker),
            None => self.0.push((caller, want, waker.clone())),
        }
    }

    pub(super) fn cancel(&mut self, caller: Caller) {
        self.0.retain(|waiter| waiter.0 != caller);
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn want(&self, index: usize) -> Option<Want> {
        self.0.get(index).map(|waiter| waiter.1)
    }

    pub(super) fn take(&mut self, index: usize) -> Waker {
        self.0.remove(index).2
    }
}
