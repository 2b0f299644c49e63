//! Timers that epoll can wait for. They keep to our clock through a suspend.

#![allow(unsafe_code, reason = "this is the boundary with the OS")]

use std::io;
use std::os::fd::{AsRawFd, OwnedFd, RawFd};
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

use super::epoll::owned;

pub(super) struct TimerFd(OwnedFd);

impl TimerFd {
    pub(super) fn new() -> io::Result<Self> {
        // SAFETY: the call takes no pointer.
        owned(unsafe { libc::timerfd_create(libc::CLOCK_BOOTTIME, libc::TFD_CLOEXEC) }).map(Self)
    }

    /// Makes it readable after `delay`, or never, and not before.
    pub(super) fn set(&self, delay: Option<Duration>) {
        // Zero turns the timer off.
        let delay = delay.map_or(Duration::ZERO, |delay| delay.max(Duration::from_nanos(1)));
        // SAFETY: an `itimerspec` is integers, for which all zeros are valid.
        let mut setting: libc::itimerspec = unsafe { std::mem::zeroed() };
        setting.it_value.tv_sec = delay.as_secs().min(i32::MAX as u64) as _;
        setting.it_value.tv_nsec = delay.subsec_nanos() as _;
        // SAFETY: the pointer is to `setting`, which outlives the call.
        unsafe { libc::timerfd_settime(self.as_raw_fd(), 0, &setting, std::ptr::null_mut()) };
    }
}

impl AsRawFd for TimerFd {
    fn as_raw_fd(&self) -> RawFd {
        self.0.as_raw_fd()
    }
}

/// Wakes a task through tokio's reactor. tokio's own timers count whole milliseconds, and may be
/// paused or left out of the runtime.
pub(crate) struct ReactorTimer(AsyncFd<TimerFd>);

impl ReactorTimer {
    pub(crate) fn new() -> io::Result<Self> {
        let timer = TimerFd::new()?;
        // SAFETY: the registration owns the descriptor, so that stays open and the same.
        Ok(Self(unsafe { AsyncFd::register_with_interest(timer, Interest::READABLE) }?))
    }

    pub(crate) fn set(&self, delay: Duration) {
        self.0.get_ref().set(Some(delay));
    }

    pub(crate) fn poll_expiry(&self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.0.poll_read_ready(cx).map_ok(|mut guard| guard.clear_ready())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A test cannot suspend the machine, so it asks the kernel which clock the timer keeps.
    #[test]
    fn the_timer_runs_on_during_a_suspend_as_deadlines_do() {
        let timer = TimerFd::new().unwrap();
        let path = format!("/proc/self/fdinfo/{}", timer.as_raw_fd());
        let info = std::fs::read_to_string(path).unwrap();
        assert!(info.contains(&format!("clockid: {}\n", libc::CLOCK_BOOTTIME)), "{info}");
    }
}
