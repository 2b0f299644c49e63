//! Linux: segmentation and receive offload, batched receives, ECN, source addresses, receive times
//! and ICMP errors that name their packet. quinn-udp, which serves other systems, lacks the last two,
//! and makes set-up calls that a short connection does not use.

pub(super) mod batches;
mod calls;
mod control;
mod epoll;
mod group;
mod pinning;
mod socket;
pub(super) mod tcp;
#[cfg(test)]
mod tests;
mod timer;
mod watcher;

use std::io;

pub(super) use self::calls::since_boot;
pub(crate) use self::group::{Group, allow_successor};
use self::pinning::PinningSocket;
use self::socket::LinuxSocket;
pub(crate) use self::timer::ReactorTimer;
pub(crate) use self::watcher::Watcher;
use crate::network::{Open, Socket};

pub(super) fn open(request: &Open) -> io::Result<Box<dyn Socket>> {
    let socket = LinuxSocket::open(request)?;
    Ok(if request.reuse_port {
        Box::new(PinningSocket::new(socket, request)?)
    } else {
        Box::new(socket)
    })
}
