//! Lines for standard error. A thread writes them, so that a stalled log stalls no connection.

use std::cell::Cell;
use std::fmt::Display;
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::time::{Duration, SystemTime};
use std::{io, thread};

use crate::output;

const QUEUED_LINES: usize = 16_384;
const LAST_FLUSH: Duration = Duration::from_secs(1);

pub struct Log {
    lines: SyncSender<String>,
    dropped: Cell<u64>,
    is_quiet: bool,
    /// Hangs up when the thread ends.
    ended: Receiver<()>,
}

impl Log {
    pub fn start(is_quiet: bool) -> io::Result<Self> {
        let (lines, queue) = mpsc::sync_channel::<String>(QUEUED_LINES);
        let (running, ended) = mpsc::channel::<()>();
        thread::Builder::new().name("log".to_owned()).spawn(move || {
            queue.into_iter().for_each(output::tell);
            drop(running);
        })?;
        Ok(Self { lines, dropped: Cell::new(0), is_quiet, ended })
    }

    pub fn note(&self, line: impl Display) {
        if !self.is_quiet {
            self.error(line);
        }
    }

    pub fn error(&self, line: impl Display) {
        let dropped: u64 = self.dropped.get();
        let time = humantime::format_rfc3339_millis(SystemTime::now());
        let line: String = match dropped {
            0 => format!("{time} {line}"),
            _ => {
                format!("{time} {line} (the log fell behind, and lost {dropped} lines before this)")
            }
        };
        self.dropped.set(if self.lines.try_send(line).is_ok() { 0 } else { dropped + 1 });
    }

    pub fn finish(self) {
        drop(self.lines);
        let _ = self.ended.recv_timeout(LAST_FLUSH);
    }
}
