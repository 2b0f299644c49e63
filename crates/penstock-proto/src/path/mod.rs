//! The way to one peer, which all of a process's streams to it can share (RFC 3124).
//!
//! A stream can read its [`Path`], but changes it only through its [`Membership`].

mod closed_port;
mod divergence;
mod episode;
mod flight;
mod inbox;
mod members;
mod membership;
mod mtu;
mod pacer;
mod probes;
mod scheduler;
mod skips;
mod state;
mod table;

pub(crate) use flight::{Answer, Losses};
pub(crate) use inbox::{Notice, Notifier};
pub(crate) use membership::{Fates, Membership, Request, Sent};
pub(crate) use mtu::{BASE_MTU, LEAST_MTU, Passage};
pub(crate) use scheduler::Backlog;
pub(crate) use state::Path;
pub use table::SharedPaths;
pub(crate) use table::{PathHandle, Peer};
