//! Off Linux, tokio's reactor can wait for no timer of ours.

use std::io;
use std::task::{Context, Poll};
use std::time::Duration;

pub(crate) enum ReactorTimer {}

impl ReactorTimer {
    pub(crate) fn new() -> io::Result<Self> {
        Err(io::ErrorKind::Unsupported.into())
    }

    pub(crate) fn set(&self, _: Duration) {
        match *self {}
    }

    pub(crate) fn poll_expiry(&self, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        match *self {}
    }
}
