//! `penstock forward`, as a pair between kernel TCP sockets.

mod arguments;
mod endings;
mod keys;
mod lifetime;
#[cfg(unix)]
mod lossy;
#[cfg(target_os = "linux")]
mod moving;
mod operating;
#[cfg(unix)]
mod programs;
mod rig;
