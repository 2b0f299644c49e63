//! Users' datagrams that have arrived at a port.

use std::collections::VecDeque;
use std::io;
use std::net::SocketAddr;

use bytes::Bytes;
use penstock_proto::Instant;
use tokio::io::{Interest, Ready};

use super::retries::next_try;

/// What a queued datagram costs beside its bytes, so that empty ones are bounded too.
const BOOKKEEPING: usize = 96;
/// The entries that an emptied queue keeps.
const SPARE_PLACES: usize = 64;

/// The IP header's fields for users' datagrams, which streams on the port do not share.
#[derive(Clone, Copy, Default)]
pub(crate) struct Marks {
    pub(crate) ttl: Option<u8>,
    pub(crate) tos: u8,
    pub(crate) traffic_class: u8,
}

#[derive(Default)]
pub(crate) struct DatagramQueue {
    queue: VecDeque<(Bytes, SocketAddr)>,
    cost: usize,
    is_beside_streams: bool,
    pub(crate) peer: Option<SocketAddr>,
    pub(crate) marks: Marks,
    /// As on a plain socket, only a connected one hears of ICMP errors, and each once.
    error: Option<io::Error>,
    /// `try_io` has cleared the readiness to receive, until something next arrives.
    is_cleared: bool,
    /// Since when the socket has had no room, and until when it is not tried again.
    full_since: Option<Instant>,
    pub(super) blocked_until: Option<Instant>,
}

impl DatagramQueue {
    pub(crate) fn new(is_beside_streams: bool) -> Self {
        Self { is_beside_streams, ..Self::default() }
    }

    pub(crate) fn is_beside_streams(&self) -> bool {
        self.is_beside_streams
    }

    /// Returns false if the datagram was wanted, but the queue is at its `limit`.
    pub(super) fn push(&mut self, from: SocketAddr, bytes: &[u8], limit: usize) -> bool {
        if self.peer.is_some_and(|peer| peer != from) {
            return true;
        }
        let fits = self.cost < limit;
        if fits {
            self.is_cleared = false;
            self.cost += bytes.len() + BOOKKEEPING;
            self.queue.push_back((Bytes::copy_from_slice(bytes), from));
        }
        fits
    }

    pub(crate) fn peek(&self) -> Option<(Bytes, SocketAddr)> {
        self.queue.front().cloned()
    }

    pub(crate) fn pop(&mut self) -> Option<(Bytes, SocketAddr)> {
        let next = self.queue.pop_front()?;
        self.cost -= next.0.len() + BOOKKEEPING;
        if self.queue.is_empty() {
            self.queue.shrink_to(SPARE_PLACES);
        }
        Some(next)
    }

    pub(crate) fn len(&self) -> usize {
        self.queue.len()
    }

    pub(super) fn on_error(&mut self, destination: SocketAddr, error: io::Error) {
        if self.peer == Some(destination) {
            (self.is_cleared, self.error) = (false, Some(error));
        }
    }

    pub(crate) fn take_error(&mut self) -> Option<io::Error> {
        self.error.take()
    }

    pub(crate) fn clear_readiness(&mut self) {
        self.is_cleared = true;
    }

    pub(crate) fn on_full(&mut self, now: Instant) {
        self.blocked_until = Some(next_try(now, *self.full_since.get_or_insert(now)));
    }

    pub(crate) fn on_sent(&mut self) {
        self.full_since = None;
    }

    pub(crate) fn is_blocked(&self) -> bool {
        self.blocked_until.is_some()
    }

    /// A failed socket is ready for everything, so that every waiting call gets its error.
    pub(super) fn readiness(&self, interest: Interest, has_failed: bool) -> Ready {
        let flag = |is_set: bool, ready: Ready| if is_set { ready } else { Ready::EMPTY };
        let has_error = has_failed || (!self.is_cleared && self.error.is_some());
        let has_data = !self.is_cleared && !self.queue.is_empty();
        flag(interest.is_readable() && (has_data || has_error), Ready::READABLE)
            | flag(interest.is_writable() && (has_failed || !self.is_blocked()), Ready::WRITABLE)
            | flag(interest.is_error() && has_error, Ready::ERROR)
    }
}
