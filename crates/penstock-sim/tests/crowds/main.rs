//! Many users on one bottleneck, and cases drawn at random. Every figure is in virtual time.

#[macro_use]
#[path = "../support/assert_in.rs"]
mod assert_in;

mod case;
mod comparison;
mod crowd;
mod fairness;
mod near;
mod overload;
mod resuming;
mod rig;
mod sample;
mod turns;
