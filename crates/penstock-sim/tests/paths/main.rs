//! The transport on simulated paths, with late timers. Every figure is in virtual time.

/// Asserts that a measurement is in a range, and says what it was if not.
macro_rules! assert_in {
    ($value:expr, $range:expr $(, $($context:tt)+)?) => {{
        let (value, range) = ($value, $range);
        let context = String::new() $(+ &format!($($context)+))?;
        assert!(range.contains(&value), "{} is {value:?}, not {range:?} {context}", stringify!($value));
    }};
}

mod access;
mod alone;
mod bottleneck;
mod cases;
mod changes;
mod coalescing;
mod ecn;
mod exchanges;
mod mtu;
mod sharing;
mod short;
mod stalled;
mod streams;
mod thin;
