//! Attempts that run side by side. Dropping the race closes those that are left.

use std::pin::Pin;
use std::task::{Context, Poll};

use penstock_proto::Instant;

use crate::driver::{Alarm, Host};

pub(super) struct Race<K, F> {
    running: Vec<(K, Pin<Box<F>>)>,
    alarm: Alarm,
}

impl<K, F: Future> Race<K, F> {
    pub(super) fn new(host: &Host) -> Self {
        Self { running: Vec::new(), alarm: host.alarm() }
    }

    pub(super) fn start(&mut self, key: K, attempt: F) {
        self.running.push((key, Box::pin(attempt)));
    }

    pub(super) fn is_empty(&self) -> bool {
        self.running.is_empty()
    }

    /// The oldest attempt that has ended, or `None` at the deadline.
    pub(super) fn poll_next(
        &mut self,
        cx: &mut Context<'_>,
        deadline: Option<Instant>,
    ) -> Poll<Option<(K, F::Output)>> {
        for index in 0..self.running.len() {
            if let Poll::Ready(outcome) = self.running[index].1.as_mut().poll(cx) {
                return Poll::Ready(Some((self.running.remove(index).0, outcome)));
            }
        }
        self.alarm.poll_until(cx, deadline).map(|()| None)
    }
}
