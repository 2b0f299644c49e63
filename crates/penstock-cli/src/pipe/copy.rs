//! Copies standard input to a stream, and the stream to standard output.

use std::cell::Cell;
use std::io::{self, ErrorKind, IsTerminal};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use clap::Args;
use penstock::net::TcpStream;
use tokio::io::{AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::sync::Notify;
use tokio_util::either::Either;

use super::progress::Progress;
use crate::key::Sealed;
use crate::output::stdout_error;

/// Large, because each read and write of a standard stream is a trip to another thread.
const CHUNK: usize = 1 << 20;
const REDRAW: Duration = Duration::from_millis(100);
/// How long nothing moves, with one direction ended, before the user is told what is awaited.
const PATIENCE: Duration = Duration::from_secs(2);
const NOT_SENT: &str = "not everything was delivered";
const AWAITING_INPUT: &str = "the peer has finished sending; waiting for standard input to end \
    (--recv-only does not wait)";
const AWAITING_PEER: &str = "all of the input was delivered; waiting for the peer to finish \
    sending (--send-only does not wait)";

#[derive(Args, Clone, Copy, Debug)]
pub struct Directions {
    /// Send nothing and leave standard input unread; exit at the end of the peer's stream
    #[arg(long, visible_alias = "receive-only", conflicts_with = "send_only")]
    recv_only: bool,
    /// Discard what the peer sends; exit once it has acknowledged all of the input
    #[arg(long)]
    send_only: bool,
}

pub enum Stream {
    Plain(TcpStream),
    Sealed(Sealed),
}

impl Stream {
    pub fn socket(&self) -> &TcpStream {
        match self {
            Self::Plain(stream) => stream,
            Self::Sealed(sealed) => sealed.socket(),
        }
    }
}

/// Succeeds once the peer has acknowledged all of the input, and all of its stream is written out.
pub async fn copy(stream: &mut Stream, directions: Directions, quiet: bool) -> Result<()> {
    let reader;
    let (stream, sealed, mut writer): (&TcpStream, Option<&Sealed>, _) = match stream {
        Stream::Sealed(sealed) => (sealed.socket(), Some(sealed), Either::Right(&*sealed)),
        Stream::Plain(stream) => {
            let writer;
            (reader, writer) = stream.split();
            (reader.as_ref(), None, Either::Left(writer))
        }
    };
    let stop_sending = Notify::new();
    let (input_ended, delivered, output_ended) = <(Cell<bool>, Cell<bool>, Cell<bool>)>::default();
    let sending = async {
        if !directions.recv_only {
            tokio::select! {
                sent = send_input(&mut writer) => sent?,
                () = stop_sending.notified() => {}
            }
        }
        input_ended.set(true);
        writer.shutdown().await.context(NOT_SENT)?;
        stream.acknowledged().await.context(NOT_SENT)?;
        delivered.set(true);
        Ok(())
    };
    let receiving = async {
        if directions.send_only {
            // Left unread, it would stall a peer that writes before it reads.
            write_output(stream, sealed, tokio::io::sink()).await?;
            return std::future::pending().await;
        }
        write_output(stream, sealed, tokio::io::stdout()).await?;
        output_ended.set(true);
        // Whoever typed `listen > file` does not expect to have to press Ctrl-D as well.
        if io::stdin().is_terminal() && !io::stdout().is_terminal() {
            stop_sending.notify_one();
        }
        Ok(())
    };
    let copying = async {
        if directions.send_only {
            tokio::select! {
                biased;
                sent = sending => sent,
                failed = receiving => failed,
            }
        } else {
            tokio::try_join!(sending, receiving).map(drop)
        }
    };
    let awaited = || match (input_ended.get(), delivered.get(), output_ended.get()) {
        _ if quiet || directions.recv_only => None,
        (false, _, true) => Some(AWAITING_INPUT),
        (_, true, false) => Some(AWAITING_PEER),
        _ => None,
    };
    let mut progress = Progress::new(quiet, !directions.recv_only);
    let outcome: Result<()> = tokio::select! {
        outcome = copying => outcome,
        never = keep_user_informed(stream, &mut progress, awaited) => never,
    };
    progress.show(&stream.stats());
    outcome
}

async fn keep_user_informed<Never>(
    stream: &TcpStream,
    progress: &mut Progress,
    awaited: impl Fn() -> Option<&'static str>,
) -> Never {
    let (mut moved, mut still_since, mut has_told) = (0, Instant::now(), false);
    loop {
        let stats = stream.stats();
        progress.show(&stats);
        let total: u64 = stats.bytes_written + stats.bytes_received;
        let is_busy: bool =
            stats.bytes_unread > 0 || stats.bytes_acknowledged < stats.bytes_written;
        let has_moved: bool = std::mem::replace(&mut moved, total) != total;
        match awaited().filter(|_| !has_moved && !is_busy && !has_told) {
            Some(message) if still_since.elapsed() >= PATIENCE => {
                progress.tell(message);
                has_told = true;
            }
            Some(_) => {}
            None => still_since = Instant::now(),
        }
        tokio::time::sleep(REDRAW).await;
    }
}

async fn send_input(writer: &mut (impl AsyncWrite + Unpin)) -> Result<()> {
    let (mut stdin, mut chunk) = (tokio::io::stdin(), vec![0; CHUNK]);
    loop {
        match stdin.read(&mut chunk).await.context("cannot read standard input")? {
            0 => return Ok(()),
            len => writer.write_all(&chunk[..len]).await.context(NOT_SENT)?,
        }
    }
}

async fn write_output(
    stream: &TcpStream,
    sealed: Option<&Sealed>,
    mut output: impl AsyncWrite + Unpin,
) -> Result<()> {
    const CUT_SHORT: &str = "the peer's stream was cut short";
    let mut chunk = vec![0; CHUNK];
    loop {
        let read: io::Result<usize> = match sealed {
            Some(sealed) => sealed.read(CHUNK).await.map(|bytes| {
                chunk = bytes;
                chunk.len()
            }),
            None => stream.readable().await.and_then(|()| stream.try_read(&mut chunk)),
        };
        let len = match read {
            Ok(0) => return Ok(()),
            Err(error) if error.kind() == ErrorKind::WouldBlock => continue,
            other => other.context(CUT_SHORT)?,
        };
        output.write_all(&chunk[..len]).await.map_err(stdout_error)?;
        output.flush().await.map_err(stdout_error)?;
    }
}
