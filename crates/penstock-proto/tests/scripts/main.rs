//! Packet scripts: from this state, inject this, and expect that at this time.
//!
//! Rule numbers are those of `docs/protocol.md`.

mod acks;
mod bad_input;
mod budget;
mod closing;
mod config;
mod flow_control;
mod idling;
mod liveness;
mod mishaps;
mod nagle;
mod opening;
mod pair;
mod paths;
mod peer;
mod progress;
mod recovery;
mod script;
mod timers;
mod unlocked;
mod wraps;
