//! Copies between two connections, so that each sees the other's bytes and the way that it ended.

use std::cell::Cell;
use std::io::{self, ErrorKind};
use std::time::Duration;

use anyhow::{Error, Result};
use tokio::io::AsyncWriteExt;
use tokio::sync::SetOnce;

use super::stream::{Reader, Stream, Writer};
use crate::key::KEY_NEEDED;

/// How long the bytes that a side sent before it failed have to get through, before the reset
/// overtakes them. They often say what went wrong.
const LAST_WORDS: Duration = Duration::from_secs(2);

/// The bytes that were passed on.
#[derive(Default)]
pub struct Traffic {
    pub to_destination: Cell<u64>,
    pub to_caller: Cell<u64>,
}

struct Side<'a> {
    name: &'static str,
    reader: Reader<'a>,
    failure: SetOnce<io::Error>,
}

/// Closes both cleanly if both directions end cleanly. If it fails or is dropped, both are reset.
pub async fn relay(mut caller: Stream, mut destination: Stream, traffic: &Traffic) -> Result<()> {
    let (near, mut near_writer) = Side::of("the caller", &mut caller);
    let (far, mut far_writer) = Side::of("the destination", &mut destination);
    let outward = carry(&near, &far, &mut far_writer, &traffic.to_destination);
    let back = carry(&far, &near, &mut near_writer, &traffic.to_caller);
    {
        let (mut outward, mut back) = (std::pin::pin!(outward), std::pin::pin!(back));
        let (mut outward_ended, mut back_ended) = (false, false);
        let failed: Option<&Side<'_>> = loop {
            tokio::select! {
                biased;
                () = near.fails() => break Some(&near),
                () = far.fails() => break Some(&far),
                () = &mut outward, if !outward_ended => outward_ended = true,
                () = &mut back, if !back_ended => back_ended = true,
            }
            if outward_ended && back_ended {
                break [&near, &far].into_iter().find(|side| side.failure.initialized());
            }
        };
        if let Some(side) = failed {
            let (from_it, has_ended) = if std::ptr::eq(side, &near) {
                (outward, outward_ended)
            } else {
                (back, back_ended)
            };
            if !has_ended {
                let _ = tokio::time::timeout(LAST_WORDS, from_it).await;
            }
            let cause: &io::Error = side.failure.wait().await;
            // An early opening that is in doubt has met silence, or a successor.
            let is_silence: bool = penstock::is_maybe_delivered(cause);
            let kind: ErrorKind = if is_silence { ErrorKind::TimedOut } else { cause.kind() };
            return Err(Error::new(io::Error::new(kind, cause.to_string())).context(side.name));
        }
    }
    caller.close();
    destination.close();
    Ok(())
}

impl<'a> Side<'a> {
    fn of(name: &'static str, stream: &'a mut Stream) -> (Self, Writer<'a>) {
        let (reader, writer) = stream.split();
        (Self { name, reader, failure: SetOnce::new() }, writer)
    }

    /// Keeps the first error.
    fn check<T>(&self, result: io::Result<T>) -> Option<T> {
        result.map_err(|error| self.failure.set(error)).ok()
    }

    /// Ends even if this side has half-closed, or the other is too slow for it to be read.
    async fn fails(&self) {
        tokio::select! {
            biased;
            _ = self.failure.wait() => {}
            error = self.reader.failure() => drop(self.failure.set(error)),
        }
    }
}

/// One direction, until `to` has all that `from` sent. A failure is left with its side.
async fn carry(from: &Side<'_>, to: &Side<'_>, writer: &mut Writer<'_>, count: &Cell<u64>) {
    while let Some(chunk) = from.check(from.reader.read().await) {
        if chunk.is_empty() {
            // Linux reports a reset once. If a write has met it, a read gives a false end.
            if !from.failure.initialized() {
                to.check(writer.shutdown().await);
            }
            break;
        }
        if count.get() == 0 && chunk == KEY_NEEDED && from.reader.is_plain_penstock() {
            let _ = from.failure.set(io::Error::other("the far end needs --key"));
            return;
        }
        let write = async { writer.write_all(&chunk).await.and(writer.flush().await) };
        if to.check(write.await).is_none() {
            return;
        }
        count.set(count.get() + chunk.len() as u64);
    }
    to.check(to.reader.acknowledged().await);
}
