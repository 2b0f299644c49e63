//! Short exchanges over plain `penstock::net`, on paths that lose packets. Times are virtual.

#[macro_use]
#[path = "../support/assert_in.rs"]
mod assert_in;
mod handshakes;
mod overhead;
mod rig;
mod tails;
