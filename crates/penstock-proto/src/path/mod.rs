//! The way to one peer, which all of a process's streams to it can share (RFC 3124).

mod delivery;
mod divergence;
mod episode;
mod flight;
mod inbox;
mod losses;
mod members;
mod mtu;
mod pacer;
mod rtt;
mod scheduler;
mod skips;
mod state;
mod table;
mod way_back;

pub(crate) use delivery::Stamp;
pub(crate) use divergence::Divergence;
pub(crate) use flight::Delivered;
pub(crate) use inbox::{Notice, Notifier};
pub(crate) use mtu::{BASE_MTU, LEAST_MTU, Passage};
pub(crate) use rtt::{INITIAL_RTT, RttEstimator};
pub(crate) use scheduler::Place;
pub(crate) use state::Path;
pub use table::SharedPaths;
pub(crate) use table::{Membership, PathHandle, Peer};
