//! How much early data a client can send and still survive its refusal.
//!
//! A server that refuses early data skips it, and fails the handshake once it has skipped more than
//! its limit. rustls counts whole records, and counts each again at every read before the client's
//! Finished. So a single write may use half of the limit, and several less.

/// rustls's read buffer must hold all that it skips.
const MOST: usize = 16 << 10;
/// A content type and a tag (RFC 8446 §5.2).
const RECORD_OVERHEAD: usize = 17;
/// Each read brings at least this much of a record, or its end.
const LEAST_READ: usize = 1000;

#[derive(Default)]
pub(super) struct EarlyRoom {
    /// The bytes of the records so far.
    sent: usize,
    /// What the server will have counted once it has them all.
    counted: usize,
}

impl EarlyRoom {
    /// Takes room for as much of `wanted` as fits under the server's `limit`.
    pub(super) fn take(&mut self, wanted: usize, limit: usize) -> usize {
        let spare: usize = limit.saturating_sub(self.counted + 2 * self.sent);
        let by_limit: u64 = spare as u64 * LEAST_READ as u64 / (2 * LEAST_READ + self.sent) as u64;
        let largest: usize = by_limit.min((MOST - self.sent) as u64) as usize;
        let len: usize = wanted.min(largest.saturating_sub(RECORD_OVERHEAD));
        if len > 0 {
            let record: usize = len + RECORD_OVERHEAD;
            self.counted += self.sent * record.div_ceil(LEAST_READ) + record;
            self.sent += record;
        }
        len
    }
}
