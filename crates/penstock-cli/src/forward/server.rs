//! Accepts connections and carries each, until a signal; then lets them finish.

use std::net::SocketAddr;
use std::pin::pin;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, ensure};
use futures::StreamExt;
use futures::stream::{self, FuturesUnordered};
use tokio::sync::SetOnce;
use tokio::time::{sleep, timeout};

use super::dialer::Dialer;
use super::listener::{Caller, Listener};
use super::log::Log;
use super::relay::{Traffic, relay};
use super::stream::Stream;
use crate::key::Key;
use crate::signals::Interruptions;
use crate::units::{show_size, show_time};

/// The usual cause is a lack of descriptors, which lasts until a connection ends.
const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(500);
/// The longest wait, once all connections have ended, for the peers to hear of it.
const FAREWELL: Duration = Duration::from_secs(5);

pub async fn serve(
    (listener, key): (Listener, Option<&Key>),
    dialer: Dialer,
    mut interruptions: Interruptions,
    drain: Duration,
    log: &Log,
) -> Result<()> {
    let cut_off: SetOnce<()> = SetOnce::new();
    let mut open = FuturesUnordered::new();
    {
        let mut callers = pin!(stream::repeat(()).then(|()| accept(&listener, log)));
        let (mut admitting, mut spares) = (FuturesUnordered::new(), pin!(dialer.keep_spares(log)));
        let mut number: u64 = 0;
        loop {
            tokio::select! {
                biased;
                Some(()) = open.next() => {}
                Some((peer, admitted)) = admitting.next() => match admitted {
                    Ok(None) => {}
                    Ok(Some(caller)) => {
                        number += 1;
                        open.push(carry(caller, format!("#{number} {peer}"), &dialer, &cut_off, log));
                    }
                    Err(error) => log.error(format_args!("{peer} refused: {error}")),
                },
                () = interruptions.next() => break,
                () = &mut spares => {}
                Some((caller, peer)) = callers.next() => {
                    admitting.push(async move { (peer, caller.admit(key).await) });
                }
            }
        }
    }

    let closing = listener.close();
    log.note(format_args!("draining: {} open, for up to {}", open.len(), show_time(drain)));
    tokio::select! {
        biased;
        () = open.by_ref().collect() => {}
        () = sleep(drain) => {}
        () = interruptions.next() => {}
    }
    let unfinished: usize = open.len();
    let _ = cut_off.set(());
    open.collect::<()>().await;
    let _ = timeout(FAREWELL, async { tokio::join!(closing, dialer.close()) }).await;
    ensure!(unfinished == 0, "stopped with {unfinished} open, and reset them");
    Ok(())
}

async fn accept(listener: &Listener, log: &Log) -> (Caller, SocketAddr) {
    loop {
        match listener.accept().await {
            Ok(accepted) => return accepted,
            Err(error) => log.error(format_args!("cannot accept a connection: {error}")),
        }
        sleep(PAUSE_AFTER_ERROR).await;
    }
}

/// One connection, from its acceptance to its line in the log.
async fn carry(caller: Stream, peer: String, dialer: &Dialer, cut_off: &SetOnce<()>, log: &Log) {
    let (began, traffic) = (Instant::now(), Traffic::default());
    let outcome: Result<()> = tokio::select! {
        outcome = async { relay(caller, dialer.connect().await?, &traffic).await } => outcome,
        _ = cut_off.wait() => Err(anyhow!("the forwarder stopped")),
    };
    if let Err(error) = &outcome {
        error.downcast_ref().into_iter().for_each(|error| dialer.on_failure(error));
        if traffic.to_caller.get() == 0 {
            dialer.on_unanswered();
        }
    }
    let summary: String = format!(
        "after {}, {} sent, {} received",
        show_time(began.elapsed()),
        show_size(traffic.to_destination.get()),
        show_size(traffic.to_caller.get()),
    );
    match outcome {
        Ok(()) => log.note(format_args!("{peer} closed {summary}")),
        Err(error) => log.error(format_args!("{peer} reset {summary}: {error:#}")),
    }
}
