//! Connect, ask, and time a reply of some size.

use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::exchange::expect;
use super::stream::{Dialer, Stream};
use crate::pattern::{self, CHUNK, MESSAGE};
use crate::tally::Tally;

/// Fetches again after each `pause`, until the window ends.
pub async fn repeatedly(
    dialer: &impl Dialer,
    reply: usize,
    pause: Duration,
    tally: &Tally,
) -> Result<()> {
    while timed(dialer, reply, tally).await? {
        tokio::time::sleep(pause).await;
    }
    Ok(())
}

/// Fetches as the window opens.
pub async fn once(dialer: &impl Dialer, reply: usize, tally: &Tally) -> Result<()> {
    tally.measuring().await;
    timed(dialer, reply, tally).await.map(drop)
}

/// Returns false, having done nothing, once the window is over.
pub async fn timed(dialer: &impl Dialer, reply: usize, tally: &Tally) -> Result<bool> {
    let Some(exchange) = tally.begin(Instant::now()) else { return Ok(false) };
    let mut stream = dialer.connect().await?;
    stream.write_all(pattern::at(0, MESSAGE)).await.context("write")?;
    expect(&mut stream, 0, reply).await?;
    tally.complete(exchange, Some(0));
    Ok(true)
}

pub async fn answer(mut stream: impl Stream, reply: usize) -> Result<()> {
    expect(&mut stream, 0, MESSAGE).await?;
    for offset in (0..reply).step_by(CHUNK) {
        let piece: &[u8] = pattern::at(offset as u64, CHUNK.min(reply - offset));
        stream.write_all(piece).await.context("write")?;
    }
    stream.flush().await.context("write")?;
    // Waits for the client's close, which QUIC reports as an error.
    stream.read_u8().await.ok();
    Ok(())
}
