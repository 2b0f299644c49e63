//! Decide when a port runs, if no call of the application's is running it.

mod background;
mod exit;
mod paused;
mod task;
mod wake_mode;
mod watchdog;

pub(super) use background::{RealTimer, register};
pub(super) use task::spawn_task;
