//! Encrypted connections that are opened ahead, so that a caller waits for no handshake.
//!
//! The far end leaves its destination alone until a connection's first byte, which is [`BEGIN`].

use std::cell::RefCell;
use std::collections::VecDeque;
use std::io;
use std::time::Duration;

use anyhow::Result;
use futures::FutureExt;
use tokio::io::AsyncWriteExt;
use tokio::sync::Notify;
use tokio::time::{sleep, timeout};

use super::log::Log;
use crate::key::Sealed;

const BEGIN: u8 = 1;
const WANTED: usize = 4;
/// How often spares are looked at, and the first wait after a failure.
const REVIEW: Duration = Duration::from_secs(1);
const LONGEST_WAIT: Duration = Duration::from_secs(16);

#[derive(Default)]
pub struct Spares {
    ready: RefCell<VecDeque<Sealed>>,
    was_taken: Notify,
}

impl Spares {
    pub fn take(&self) -> Option<Sealed> {
        self.was_taken.notify_one();
        self.drop_ended();
        self.ready.borrow_mut().pop_back()
    }

    pub fn clear(&self) {
        self.ready.take();
    }

    /// A far end says nothing on a spare, unless to end it.
    fn drop_ended(&self) {
        self.ready.borrow_mut().retain(|spare| spare.read(1).now_or_never().is_none());
    }

    pub async fn keep_ready<Never>(
        &self,
        open: impl AsyncFn() -> Result<Sealed>,
        log: &Log,
    ) -> Never {
        let mut wait: Duration = REVIEW;
        loop {
            self.drop_ended();
            if self.ready.borrow().len() >= WANTED {
                let _ = timeout(REVIEW, self.was_taken.notified()).await;
                continue;
            }
            match open().await {
                Ok(spare) => {
                    self.ready.borrow_mut().push_front(spare);
                    wait = REVIEW;
                }
                Err(error) => {
                    if wait == REVIEW {
                        log.error(format_args!("the far end is not ready: {error:#}"));
                    }
                    sleep(wait).await;
                    wait = (wait * 2).min(LONGEST_WAIT);
                }
            }
        }
    }
}

pub async fn begin(mut stream: &Sealed) -> io::Result<()> {
    stream.write_all(&[BEGIN]).await
}

/// False if the spare ended unused.
pub async fn begun(stream: &Sealed) -> bool {
    stream.read(1).await.is_ok_and(|first| first == [BEGIN])
}
