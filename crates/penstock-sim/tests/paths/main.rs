//! The transport on simulated paths, with late timers. Every figure is in virtual time.

#[macro_use]
#[path = "../support/assert_in.rs"]
mod assert_in;

mod access;
mod alone;
mod bottleneck;
mod cases;
mod changes;
mod ecn;
mod exchanges;
mod mtu;
mod overload;
mod sharing;
mod short;
mod stalled;
mod streams;
mod thin;
