//! Measures how much the socket's receive buffer holds, and can hold, so that windows fit it.

use penstock_proto::Endpoint;

use super::socket::PortSocket;

/// The socket is looked at after this many bytes.
const INTERVAL: usize = 512 * 1024;

#[derive(Default)]
pub(super) struct SocketBuffer {
    unmeasured: usize,
    /// The part of that which came in large batches.
    batched: usize,
    /// The payload that fits when packets come singly, and the kernel's bookkeeping takes as much again.
    pub(super) capacity: Option<u64>,
    /// Whether windows rely on packets that come in batches, which need little bookkeeping.
    relies_on_batches: bool,
    has_overflowed: bool,
}

impl SocketBuffer {
    pub(super) fn set_capacity(&mut self, capacity: u64, endpoint: &mut Endpoint) {
        (self.capacity, self.relies_on_batches) = (Some(capacity), false);
        endpoint.set_socket_capacity(capacity);
    }

    /// Counts what was received, and says whether it is time to [`measure`](Self::measure).
    pub(super) fn count(&mut self, bytes: usize, has_batches: bool) -> bool {
        self.unmeasured += bytes;
        self.batched += if has_batches { bytes } else { 0 };
        self.unmeasured >= INTERVAL
    }

    pub(super) fn measure(&mut self, has_more: bool, socket: &PortSocket, endpoint: &mut Endpoint) {
        let comes_in_batches = self.batched >= self.unmeasured / 8 * 7;
        (self.unmeasured, self.batched) = (0, 0);
        let backlog =
            has_more.then(|| socket.with(|socket| socket.backlog())?).flatten().unwrap_or(0);
        endpoint.handle_socket_backlog(backlog);
        let Some(capacity) = self.capacity else { return };
        if comes_in_batches
            && !self.has_overflowed
            && (!self.relies_on_batches || backlog > capacity / 2)
        {
            self.has_overflowed = socket.with(|socket| socket.may_have_overflowed()) != Some(false);
        }
        self.relies_on_batches = comes_in_batches && !self.has_overflowed;
        endpoint.set_socket_capacity(if self.relies_on_batches {
            capacity / 4 * 7
        } else {
            capacity
        });
    }
}
