//! Users' code on simulated hosts.

mod addresses;
#[cfg(feature = "capture")]
mod capture;
mod clocks;
mod datagrams;
mod determinism;
mod dialling;
mod failures;
mod faults;
mod groups;
mod links;
mod lookups;
mod nat;
mod pair;
#[cfg(target_os = "linux")]
mod processes;
mod rebinding;
mod rig;
