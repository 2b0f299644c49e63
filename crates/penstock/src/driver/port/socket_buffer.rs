//! Measures how much the socket's receive buffer holds, and can hold, so that windows fit it.

use penstock_proto::Endpoint;

use super::socket::PortSocket;
use crate::warnings::RateLimit;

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
    /// As last counted.
    drops: u64,
}

impl SocketBuffer {
    pub(super) fn set_capacity(&mut self, capacity: u64, endpoint: &mut Endpoint) {
        (self.capacity, self.relies_on_batches) = (Some(capacity), false);
        endpoint.set_socket_capacity(capacity);
    }

    /// Says whether the OS tells.
    pub(super) fn count_drops(&mut self, socket: &PortSocket, endpoint: &mut Endpoint) -> bool {
        static WARNING: RateLimit = RateLimit::new();
        let Some(drops) = socket.with(|socket| socket.drops()).flatten() else { return false };
        // The kernel's count has 32 bits.
        let more: u64 = (drops as u32).wrapping_sub(self.drops as u32).into();
        self.drops += more;
        endpoint.totals_mut().socket_drops += more;
        if more > 0 && WARNING.allows() {
            tracing::warn!(
                datagrams = more,
                "a socket's buffer overflowed: the program is short of CPU time, or socket_buffer is too small"
            );
        }
        true
    }

    pub(super) fn warn_if_small(&self, asked: usize) {
        static WARNING: RateLimit = RateLimit::new();
        if let Some(granted) = self.capacity.filter(|&granted| granted < asked as u64)
            && WARNING.allows()
        {
            tracing::warn!(
                asked,
                granted,
                "the OS granted less than socket_buffer; on Linux, raise net.core.rmem_max and wmem_max"
            );
        }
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
        let is_unsure: bool = comes_in_batches && !self.relies_on_batches && self.drops == 0;
        let is_uncounted: bool = (has_more || is_unsure) && !self.count_drops(socket, endpoint);
        self.relies_on_batches = comes_in_batches && self.drops == 0 && !is_uncounted;
        endpoint.set_socket_capacity(if self.relies_on_batches {
            capacity / 4 * 7
        } else {
            capacity
        });
    }
}
