//! Runs the state machines on a socket. Each layer uses only those below it:
//!
//! | Layer | Job |
//! |---|---|
//! | [`handles`] | Turns a poll into an operation on a port |
//! | [`host`] | Opens ports, and gives each its runners |
//! | [`runners`] | Decide when a port runs: a tokio task, the background thread, the exit hook |
//! | [`port`] | Receives, runs the state machines, sends, and wakes those who can go on |
//!
//! A byte's way:
//!
//! 1. `handles/stream/writing.rs` copies it into a block, and hands that to the state machine.
//! 2. `port/run` ends every operation alike: it sends what is due, sets the next alarm, and wakes
//!    tasks. So a write usually sends from the caller's own task.
//! 3. `port/outbox.rs` lays up to 64 packets side by side, and sends them in one system call.
//! 4. `port/inbound.rs`, in the peer's port task, receives a batch and verifies it.
//! 5. `handles/stream/reading.rs` copies it out. A port's only stream skips the task while data
//!    flows: its read receives for itself, straight into the caller's buffer.

mod handles;
mod host;
mod port;
mod runners;

pub(crate) use handles::{Binding, DatagramHandle, StreamHandle, dial, dial_with_hello};
pub(crate) use host::Alarm;
pub use host::{Host, HostGuard};
pub(crate) use port::{Contest, Permit, Permits, Presets, in_family, reachable_form};
