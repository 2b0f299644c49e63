//! Connection management on the simulated network. Rules are those of `docs/protocol.md`.

mod at_most_once;
mod early;
mod flood;
mod forgery;
mod hello;
mod limits;
mod migration;
mod net;
mod packets;
mod reflection;
mod rendezvous;
mod repair;
mod shares;
mod successors;
mod tokens;
