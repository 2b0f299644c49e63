//! Lets the background thread wait for sockets and for a deadline. Any thread can move the deadline
//! without waking it.

use std::io;

use penstock_proto::Instant;

use super::calls::since_boot;
use super::epoll::Epoll;
use super::timer::TimerFd;

/// No port is at this address.
const TIMER: u64 = 0;

pub(crate) struct Watcher {
    epoll: Epoll,
    timer: TimerFd,
}

impl Watcher {
    pub(crate) fn new() -> io::Result<Self> {
        let (epoll, timer) = (Epoll::new()?, TimerFd::new()?);
        epoll.control(libc::EPOLL_CTL_ADD, &timer, libc::EPOLLIN, TIMER)?;
        Ok(Self { epoll, timer })
    }

    /// Reports `key` once, when `socket` is next readable.
    pub(crate) fn watch_once(
        &self,
        socket: &socket2::Socket,
        key: usize,
        is_known: bool,
    ) -> io::Result<()> {
        let operation = if is_known { libc::EPOLL_CTL_MOD } else { libc::EPOLL_CTL_ADD };
        self.epoll.control(operation, socket, libc::EPOLLIN | libc::EPOLLONESHOT, key as u64)
    }

    pub(crate) fn forget(&self, socket: &socket2::Socket) {
        let _ = self.epoll.control(libc::EPOLL_CTL_DEL, socket, 0, 0);
    }

    /// When the present or next wait is to end.
    pub(crate) fn set_deadline(&self, deadline: Option<Instant>) {
        self.timer.set(deadline.map(|at| at - (Instant::ZERO + since_boot())));
    }

    /// Gives the keys of the sockets that are readable.
    pub(crate) fn wait(&self, keys: &mut Vec<usize>) -> io::Result<()> {
        keys.clear();
        keys.extend(
            self.epoll
                .ready::<64>(true)?
                .filter(|&(key, _)| key != TIMER)
                .map(|(key, _)| key as usize),
        );
        Ok(())
    }
}
