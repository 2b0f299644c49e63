//! Many connections that do nothing, until they all wake.

use std::time::Instant;

use anyhow::{Context, Result};
use futures::future::try_join_all;

use super::exchange::echo_once;
use super::stream::Dialer;
use super::task::spawn;
use crate::control::Ready;
use crate::reply;
use crate::tally::{Exchange, Tally};

/// Connections opened or checked at a time; well within any listener's backlog.
const AT_ONCE: usize = 25;

async fn open<D: Dialer>(dialer: &D, connections: usize) -> Result<Vec<D::Stream>> {
    let began = Instant::now();
    let mut streams = Vec::with_capacity(connections);
    while streams.len() < connections {
        let opened = streams.len();
        let batch = (opened..connections.min(opened + AT_ONCE)).map(|number| async move {
            let mut stream = dialer.connect().await?;
            echo_once(&mut stream, number as u64).await.map(|()| stream)
        });
        let batch = try_join_all(batch).await;
        streams.extend(batch.with_context(|| format!("after {opened} connections"))?);
    }
    reply::ready(Ready { took: began.elapsed(), ..Ready::default() });
    Ok(streams)
}

pub async fn storm(dialer: &impl Dialer, connections: usize, tally: &'static Tally) -> Result<()> {
    let streams = open(dialer, connections).await?;
    tally.measuring().await;
    let began = Instant::now();
    let exchanges: Option<Vec<Exchange>> = streams.iter().map(|_| tally.begin(began)).collect();
    let exchanges: Vec<Exchange> = exchanges.context("the window ended before the storm began")?;
    let tasks = streams.into_iter().zip(exchanges).map(|(mut stream, exchange)| {
        spawn(async move {
            echo_once(&mut stream, 0).await?;
            tally.complete(exchange, Some(0));
            std::mem::forget(stream);
            Ok(())
        })
    });
    try_join_all(tasks).await?;
    Ok(())
}

pub async fn hold(dialer: &impl Dialer, connections: usize, tally: &Tally) -> Result<()> {
    let mut streams = open(dialer, connections).await?;
    tally.over().await;
    for batch in streams.chunks_mut(AT_ONCE) {
        let echoes = batch.iter_mut().zip(0..).map(|(stream, offset)| echo_once(stream, offset));
        try_join_all(echoes).await.context("a connection did not survive its rest")?;
    }
    // Closing them is no part of the measurement, and the process is about to end.
    std::mem::forget(streams);
    Ok(())
}
