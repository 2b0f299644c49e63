//! The frameworks over Penstock, each on real sockets and on a simulated link.

mod grpc;
mod http;
mod listener;
mod monitor;
mod reach;
mod rig;
mod stopping;
