//! Runs the state machines on a socket. Each layer uses only those below it:
//!
//! | Layer | Job |
//! |---|---|
//! | [`handles`] | Turns a poll into an operation on a port |
//! | [`host`] | Opens ports, and gives each its runners |
//! | [`runners`] | Decide when a port runs: a tokio task, the background thread, the exit hook |
//! | [`port`] | Receives, runs the state machines, sends, and wakes those who can go on |

mod handles;
mod host;
mod port;
mod runners;

pub(crate) use handles::{Binding, DatagramHandle, StreamHandle, dial, dial_with_hello};
pub(crate) use host::Alarm;
pub use host::{Host, HostGuard};
pub(crate) use port::{Contest, Permit, Permits, Presets, in_family, reachable_form};
