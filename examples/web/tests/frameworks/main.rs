//! The frameworks over Penstock, each on real sockets and on a simulated link.

mod grpc;
mod http;
mod listener;
mod reach;
mod rig;
mod stopping;
