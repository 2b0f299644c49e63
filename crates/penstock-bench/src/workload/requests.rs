//! Requests and replies of any size, timed by the client.

use std::time::Instant;

use anyhow::{Context, Result, ensure};
use futures::future::try_join_all;
use futures::{StreamExt, TryStreamExt, stream};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::bulk;
use super::stream::{Dialer, Stream};
use super::task::{spawn, wait_for_start};
use crate::job::Requests;
use crate::pattern::{self, CHUNK};
use crate::tally::Tally;

/// Few enough for any listener's backlog.
const OPENED_AT_ONCE: usize = 64;
/// Where a reply starts in the pattern, so that an echo of the request does not match.
const REPLY_OFFSET: u64 = 4099;

pub async fn ask<D: Dialer>(dialer: D, work: Requests, tally: &'static Tally) -> Result<()> {
    let dialer: &'static D = Box::leak(Box::new(dialer));
    let open = async |_| if work.reconnects { Ok(None) } else { dialer.connect().await.map(Some) };
    let kept: Vec<Option<D::Stream>> =
        stream::iter(0..work.streams).map(open).buffered(OPENED_AT_ONCE).try_collect().await?;
    wait_for_start(tally).await;
    // The first exchange may outlast the window, so it must be one that counts.
    tally.measuring().await;
    let flows = kept.into_iter().enumerate();
    try_join_all(flows.map(|(flow, kept)| spawn(keep_asking(dialer, kept, flow, work, tally))))
        .await?;
    Ok(())
}

async fn keep_asking<D: Dialer>(
    dialer: &D,
    mut kept: Option<D::Stream>,
    flow: usize,
    work: Requests,
    tally: &Tally,
) -> Result<()> {
    // Independent clients do not ask in step.
    if flow > 0 && !work.pause.is_zero() {
        tokio::time::sleep(work.pause.mul_f64(flow as f64 / work.streams as f64)).await;
    }
    while let Some(exchange) = tally.begin(Instant::now()) {
        let mut stream: D::Stream = match kept.take() {
            Some(stream) => stream,
            None => dialer.connect().await?,
        };
        send(&mut stream, 0, work.request).await?;
        let received: u64 = receive(&mut stream, REPLY_OFFSET, work.reply).await?;
        ensure!(received == work.reply, "a reply had {received} of {} bytes", work.reply);
        tally.complete(exchange, Some(flow));
        kept = (!work.reconnects).then_some(stream);
        if !work.pause.is_zero() {
            tokio::time::sleep(work.pause).await;
        }
    }
    Ok(())
}

pub async fn answer(mut stream: impl Stream, work: Requests) -> Result<()> {
    let mut first: [u8; 1] = [0];
    // Between requests any ending is the client's close, which QUIC reports as an error.
    while let Ok(1) = stream.read(&mut first).await {
        pattern::check(0, &first)?;
        let received: u64 = 1 + receive(&mut stream, 1, work.request - 1).await?;
        ensure!(received == work.request, "a request had {received} of {} bytes", work.request);
        send(&mut stream, REPLY_OFFSET, work.reply).await?;
    }
    Ok(())
}

async fn send(stream: &mut impl Stream, offset: u64, len: u64) -> Result<()> {
    for sent in (0..len).step_by(CHUNK) {
        let piece: &[u8] = pattern::at(offset + sent, (len - sent).min(CHUNK as u64) as usize);
        stream.write_all(piece).await.context("write")?;
    }
    stream.flush().await.context("write")
}

/// Checks what arrives until there are `len` bytes or the stream ends, and returns how many came.
async fn receive(stream: &mut impl Stream, offset: u64, len: u64) -> Result<u64> {
    let mut received: u64 = 0;
    while received < len
        && let more @ 1.. = bulk::read_and_check(stream, offset + received).await?
    {
        received += more as u64;
    }
    Ok(received)
}
