//! Runs the `penstock` binary as a user would.

mod capture;
mod dissector;
mod dump;
mod forward;
mod frames;
#[cfg(target_os = "linux")]
mod names;
mod pipe;
mod sim;
mod support;
mod units;
