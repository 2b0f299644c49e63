//! Time as the state machines see it.

use std::fmt;
use std::num::NonZeroU64;
use std::ops::{Add, Sub};
use std::time::Duration;

/// The finest delay that the state machines expect a timer to keep.
pub(crate) const GRANULARITY: Duration = Duration::from_millis(1);

/// A round trip below this may be the hosts' own delay.
pub(crate) const HOST_DELAY: Duration = Duration::from_millis(4);

/// The longest that an acknowledgement waits for data to ride on.
pub(crate) const MAX_ACK_DELAY: Duration = Duration::from_millis(10);

/// A point on a monotonic clock, in nanoseconds from an origin that the caller chooses.
// Stored as one more, so that an absent deadline takes no extra room.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Instant(NonZeroU64);

impl Instant {
    /// The origin.
    pub const ZERO: Self = Self(NonZeroU64::MIN);

    /// The instant this many nanoseconds after the origin. Time ends at `u64::MAX - 1`.
    #[inline]
    pub const fn from_nanos(nanos: u64) -> Self {
        Self(NonZeroU64::MIN.saturating_add(nanos))
    }

    /// Nanoseconds since the origin.
    #[inline]
    pub const fn as_nanos(self) -> u64 {
        self.0.get() - 1
    }

    #[inline]
    pub(crate) fn plus_nanos(self, nanos: u64) -> Self {
        Self(self.0.saturating_add(nanos))
    }

    /// Zero if `earlier` is later.
    #[inline]
    pub(crate) fn nanos_since(self, earlier: Self) -> u64 {
        self.0.get().saturating_sub(earlier.0.get())
    }

    /// The earliest of some deadlines.
    #[doc(hidden)]
    #[inline]
    pub fn earliest<const N: usize>(deadlines: [Option<Self>; N]) -> Option<Self> {
        earliest(deadlines)
    }

    /// The first multiple of `step` that is not before `self`.
    #[doc(hidden)]
    pub fn round_up(self, step: Duration) -> Self {
        self.as_nanos().checked_next_multiple_of(nanos(step)).map_or(self, Self::from_nanos)
    }
}

impl Default for Instant {
    fn default() -> Self {
        Self::ZERO
    }
}

impl fmt::Debug for Instant {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Instant").field(&self.as_nanos()).finish()
    }
}

impl Add<Duration> for Instant {
    type Output = Self;
    #[inline]
    fn add(self, duration: Duration) -> Self {
        self.plus_nanos(nanos(duration))
    }
}

/// The time since `earlier`; zero if that is later.
impl Sub for Instant {
    type Output = Duration;
    #[inline]
    fn sub(self, earlier: Self) -> Duration {
        Duration::from_nanos(self.nanos_since(earlier))
    }
}

#[inline]
pub(crate) const fn nanos(duration: Duration) -> u64 {
    duration.as_secs().saturating_mul(1_000_000_000).saturating_add(duration.subsec_nanos() as u64)
}

pub(crate) fn micros(duration: Duration) -> u64 {
    nanos(duration) / 1000
}

/// Bytes moved in `duration` at `rate` bytes a second.
#[inline]
pub(crate) fn bytes_in(rate: u64, duration: Duration) -> u64 {
    (rate as f64 * (nanos(duration) as f64 / 1e9)) as u64
}

/// Bytes a second, if `bytes` took `duration`.
#[inline]
pub(crate) fn rate_of(bytes: u64, duration: Duration) -> u64 {
    (bytes as f64 * 1e9 / nanos(duration).max(1) as f64) as u64
}

/// The earliest of some deadlines.
#[inline]
pub(crate) fn earliest<const N: usize>(deadlines: [Option<Instant>; N]) -> Option<Instant> {
    // Without branches, because this runs after every packet.
    let rank = |at: &Option<Instant>| at.map_or(0, |at| at.0.get()).wrapping_sub(1);
    NonZeroU64::new(deadlines.iter().map(rank).fold(u64::MAX, u64::min).wrapping_add(1))
        .map(Instant)
}

/// Clears a deadline that has passed, and says whether it had.
pub(crate) fn expire(deadline: &mut Option<Instant>, now: Instant) -> bool {
    deadline.take_if(|at| *at <= now).is_some()
}
