//! `penstock::tls`, on real sockets and on simulated links.

mod credentials;
mod early;
mod frameworks;
mod listener;
mod opening;
#[path = "../frameworks/rig.rs"]
mod rig;
mod streams;
