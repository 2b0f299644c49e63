//! One round of one scenario over one transport.

mod busy;
mod cores;
mod experiment;
mod figures;
mod machine;
mod setup;
mod sides;
mod stops;
#[cfg(test)]
mod tests;

pub use cores::Cores;
pub use experiment::{Experiment, Trial, Wrapper};
pub use figures::add_fairness;
pub use machine::MOST_RESTING_PERCENT;
pub use setup::{Barrier, Setup};
pub use sides::this_program;
pub use stops::Stops;
