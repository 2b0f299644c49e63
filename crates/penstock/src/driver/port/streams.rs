//! What the driver keeps for each stream, beside the protocol's state.

use std::io;
use std::sync::Arc;

use penstock_proto::{Endpoint, Instant, StreamId};
use tokio::io::{Interest, Ready};

use super::contest::Contest;
use super::presets::StreamSettings;
use super::waiters::Waiters;

/// Is told, under the port's lock and perhaps repeatedly, whether the network has cut a stream off.
pub(crate) type Watch = Box<dyn FnMut(bool) + Send>;

/// The dialler's interest in a stream.
pub(super) enum Dialled {
    /// It is still dialling, beside other attempts.
    Racing(Arc<Contest>),
    Lost,
    /// It outlasts the handle, and so names its stream: a later one may take the same entry.
    Watched(StreamId, Watch),
}

pub(crate) struct StreamEntry {
    pub(super) waiters: Waiters,
    pub(crate) settings: StreamSettings,
    /// The OS's reason for the stream's failure.
    pub(super) cause: Option<io::Error>,
    /// It goes on dialling whatever ICMP says (Rule 5.1).
    pub(super) is_rendezvous: bool,
    /// An error is given once, as by `SO_ERROR`.
    error_was_taken: bool,
    /// As in tokio, readiness stays set until a call finds that it no longer holds.
    assumed: Ready,
    /// Readiness that `try_io` has cleared, until something next happens.
    cleared: Ready,
    pub(crate) history: History,
    pub(super) dialled: Option<Box<Dialled>>,
}

/// What the application has lately done with a stream, from which its next call is guessed.
#[derive(Default)]
pub(crate) struct History {
    /// When the last write was, and the port's count of arrivals then.
    pub(crate) last_write: Option<(Instant, u64)>,
    /// No read has come since then.
    pub(crate) awaits_answer: bool,
    /// Bytes read or written since a call last had to wait.
    pub(crate) moved: u32,
}

impl Default for StreamEntry {
    fn default() -> Self {
        Self {
            waiters: Waiters::default(),
            settings: StreamSettings::default(),
            cause: None,
            is_rendezvous: false,
            error_was_taken: false,
            assumed: Ready::EMPTY,
            cleared: Ready::EMPTY,
            history: History::default(),
            dialled: None,
        }
    }
}

impl StreamEntry {
    pub(super) fn readiness(&self, endpoint: &Endpoint, id: StreamId, interest: Interest) -> Ready {
        let flag = |is_set: bool, ready: Ready| if is_set { ready } else { Ready::EMPTY };
        let mut ready = Ready::EMPTY;
        if interest.is_readable() {
            ready |= flag(self.assumed.is_readable() || endpoint.is_readable(id), Ready::READABLE)
                | flag(endpoint.read_has_ended(id), Ready::READ_CLOSED);
        }
        if interest.is_writable() {
            // epoll reports a hang-up only when both directions have ended.
            let has_hung_up = endpoint.read_has_ended(id) && endpoint.write_has_ended(id);
            ready |= flag(self.assumed.is_writable() || endpoint.is_writable(id), Ready::WRITABLE)
                | flag(has_hung_up, Ready::WRITE_CLOSED);
        }
        if interest.is_error() {
            ready |= flag(endpoint.error(id).is_some() && !self.error_was_taken, Ready::ERROR);
        }
        ready - self.cleared
    }

    /// Records what a call has shown: that `ready` held, or that it no longer does.
    pub(crate) fn assume(&mut self, ready: Ready, holds: bool) {
        let ready = ready & (Ready::READABLE | Ready::WRITABLE);
        self.assumed = if holds { self.assumed | ready } else { self.assumed - ready };
    }

    /// The stream counts as not `ready`, whatever is true, until something happens to it.
    pub(crate) fn clear(&mut self, ready: Ready) {
        self.assume(ready, false);
        self.cleared |= ready - Ready::READ_CLOSED - Ready::WRITE_CLOSED;
    }

    /// Empties the entry of a stream that has been dropped, but for what its last packets need. A
    /// program may give up on a stream before it is plain that the network has, so a watch goes on.
    pub(crate) fn release(&mut self) -> Self {
        let mut old: Self = std::mem::take(self);
        self.settings.ttl = old.settings.ttl;
        self.dialled = old.dialled.take_if(|dialled| matches!(**dialled, Dialled::Watched(..)));
        old
    }

    pub(super) fn on_event(&mut self) {
        self.cleared = Ready::EMPTY;
    }

    pub(crate) fn error_was_taken(&self) -> bool {
        self.error_was_taken
    }

    pub(crate) fn take_error(&mut self) {
        self.error_was_taken = true;
    }
}

/// Indexed by [`StreamId::index`].
#[derive(Default)]
pub(super) struct Streams(Vec<StreamEntry>);

impl Streams {
    pub(super) fn get(&self, id: StreamId) -> Option<&StreamEntry> {
        self.0.get(id.index())
    }

    pub(super) fn entry(&mut self, id: StreamId) -> &mut StreamEntry {
        if self.0.len() <= id.index() {
            self.grow(id.index() + 1);
        }
        &mut self.0[id.index()]
    }

    #[cold]
    fn grow(&mut self, len: usize) {
        // Growing by an eighth, not doubling, keeps the cost of an idle connection steady.
        if self.0.capacity() < len {
            self.0.reserve_exact(len - self.0.len() + len / 8);
        }
        self.0.resize_with(len, StreamEntry::default);
    }
}
