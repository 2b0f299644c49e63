//! The client's half of each stream workload.

use std::time::Duration;

use anyhow::{Result, bail};
use futures::future::try_join_all;

use super::stream::{Dialer, Stream};
use super::task::{spawn, wait_for_start};
use super::{bulk, exchange, fetch, idle, requests};
use crate::job::Workload;
use crate::tally::Tally;

pub async fn drive(workload: Workload, dialer: impl Dialer, tally: &'static Tally) -> Result<()> {
    match workload {
        Workload::Bulk { .. } | Workload::BothWays => {
            open_flows(&dialer, workload, tally).await?;
            wait_for_start(tally).await;
            std::future::pending().await
        }
        Workload::EchoBesideBulk { flows, interval, .. } => {
            open_flows(&dialer, workload, tally).await?;
            pace(bulk::open(&dialer, flows).await?, interval, None, tally).await
        }
        Workload::Echo { connections } => echo(&dialer, connections, tally).await,
        Workload::Paced { interval } => {
            pace(dialer.connect().await?, interval, Some(0), tally).await
        }
        Workload::Transaction { request, half_close } => {
            wait_for_start(tally).await;
            exchange::transact(&dialer, request, half_close, tally).await
        }
        Workload::Fetch { reply, pause } => {
            wait_for_start(tally).await;
            match pause {
                Some(pause) => fetch::repeatedly(&dialer, reply, pause, tally).await,
                None => fetch::once(&dialer, reply, tally).await,
            }
        }
        Workload::FetchAfterWarmUp { reply } => {
            wait_for_start(tally).await;
            fetch::timed(&dialer, reply, tally).await?;
            fetch::once(&dialer, reply, tally).await
        }
        Workload::Requests(work) => requests::ask(dialer, work, tally).await,
        Workload::Idle { connections } => idle::hold(&dialer, connections, tally).await,
        Workload::Storm { connections } => idle::storm(&dialer, connections, tally).await,
        Workload::Datagrams => bail!("a stream transport cannot carry datagrams"),
    }
}

async fn open_flows(dialer: &impl Dialer, workload: Workload, tally: &'static Tally) -> Result<()> {
    for flow in 0..workload.flows() {
        let stream = bulk::open(dialer, flow).await?;
        spawn(bulk::carry(stream, flow, !workload.is_download(flow), tally));
    }
    Ok(())
}

async fn pace(
    mut stream: impl Stream,
    interval: Duration,
    flow: Option<usize>,
    tally: &Tally,
) -> Result<()> {
    // Whatever the handshake has left to do is not charged to the first message.
    exchange::echo_once(&mut stream, 0).await?;
    wait_for_start(tally).await;
    exchange::paced(stream, interval, flow, tally).await
}

async fn echo<D: Dialer>(dialer: &D, connections: usize, tally: &'static Tally) -> Result<()> {
    let mut streams: Vec<D::Stream> = Vec::new();
    for _ in 0..connections {
        streams.push(dialer.connect().await?);
    }
    wait_for_start(tally).await;
    // A task each, so that the runtime can spread them over its workers.
    let tasks = streams
        .into_iter()
        .enumerate()
        .map(|(flow, stream)| spawn(exchange::echo(stream, flow, tally)));
    try_join_all(tasks).await?;
    Ok(())
}
