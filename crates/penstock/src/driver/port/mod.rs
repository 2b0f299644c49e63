//! One socket and its endpoint.
//!
//! The state is behind one lock, which is held only to run the state machines. System calls,
//! checksums and large copies happen outside it, so streams on different threads do them at once.

mod addresses;
mod contest;
mod datagrams;
mod inbound;
mod outbox;
mod permits;
mod pins;
mod presets;
mod registry;
mod retries;
mod run;
mod schedule;
mod socket;
mod socket_buffer;
mod state;
mod steady_flow;
mod stray;
mod streams;
mod waiters;

pub(super) use addresses::{SocketKind, covers};
pub(crate) use addresses::{in_family, reachable_form};
pub(crate) use contest::Contest;
pub(super) use datagrams::{DatagramQueue, Marks};
pub(crate) use permits::{Permit, Permits};
pub(crate) use presets::{Presets, StreamSettings};
pub(super) use run::{Locked, Machine, Port};
pub(super) use schedule::AlarmClock;
pub(super) use state::State;
pub(super) use streams::Watch;
pub(super) use waiters::{Caller, Want};
