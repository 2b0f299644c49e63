//! The kinds of work, and their limits.

use std::time::Duration;

use anyhow::{Result, ensure};
use serde::{Deserialize, Serialize};

use crate::pattern;

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub enum Workload {
    /// One side writes to each connection as fast as it can.
    Bulk { flows: usize, direction: Direction },
    /// `Bulk`, and `Paced` on one more connection between the same two processes.
    EchoBesideBulk { flows: usize, direction: Direction, interval: Duration },
    /// A download and an upload, on a connection each.
    BothWays,
    /// On each connection, one message at a time, there and back.
    Echo { connections: usize },
    /// Messages on a schedule, whether or not the earlier ones have come back.
    Paced { interval: Duration },
    /// Connect, send a request, read the answer, close; one after another.
    Transaction { request: usize, half_close: bool },
    /// Connect, ask, and read a reply of this size; again after each `pause`, or only once.
    Fetch { reply: usize, pause: Option<Duration> },
    /// One `Fetch` in the warm-up, and one that is timed.
    FetchAfterWarmUp { reply: usize },
    /// On each stream, a request and its reply; one after another.
    Requests(Requests),
    /// Connections that echo once, rest for the whole window, and echo again.
    Idle { connections: usize },
    /// Connections that echo once, and as the window opens all echo again at the same moment.
    Storm { connections: usize },
    /// The client sends datagrams as fast as it can.
    Datagrams,
}

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct Requests {
    pub streams: usize,
    pub request: u64,
    pub reply: u64,
    /// Each request opens a connection, and the handshake is timed too.
    pub reconnects: bool,
    /// The wait after each reply.
    #[serde(default)]
    pub pause: Duration,
    /// How long a reply may take after the window.
    pub patience: Duration,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Direction {
    /// The client sends.
    Upload,
    /// The side that accepted the connection sends.
    Download,
}

impl Workload {
    pub const fn uploads(flows: usize) -> Self {
        Self::Bulk { flows, direction: Direction::Upload }
    }

    pub const fn downloads(flows: usize) -> Self {
        Self::Bulk { flows, direction: Direction::Download }
    }

    /// A job may come from another host, so its sizes are checked before anything is allocated.
    pub fn validate(self) -> Result<()> {
        ensure!((1..=1000).contains(&self.flows()), "{} flows: must be 1 to 1000", self.flows());
        if let Self::Transaction { request, .. } = self {
            ensure!(request <= pattern::CHUNK, "a request of {request} bytes is too long");
        }
        if let Self::Requests(Requests { request, reply, .. }) = self {
            ensure!(request > 0 && reply > 0, "a request and a reply need a byte each");
        }
        Ok(())
    }

    /// The connections whose work is counted separately.
    pub fn flows(self) -> usize {
        match self {
            Self::Bulk { flows, .. } | Self::EchoBesideBulk { flows, .. } => flows,
            Self::Echo { connections } => connections,
            Self::Requests(requests) => requests.streams,
            Self::BothWays => 2,
            _ => 1,
        }
    }

    /// Which way the payload goes; `None` if the work is not a transfer.
    pub fn direction(self) -> Option<Direction> {
        match self {
            Self::Bulk { direction, .. } | Self::EchoBesideBulk { direction, .. } => {
                Some(direction)
            }
            Self::Datagrams => Some(Direction::Upload),
            _ => None,
        }
    }

    /// Whether the server sends on a transfer's numbered `flow`.
    pub fn is_download(self, flow: usize) -> bool {
        self.direction().map_or(flow == 0, |direction| direction == Direction::Download)
    }

    pub fn time_to_connect(self) -> Duration {
        let are_many: bool = matches!(self, Self::Idle { .. } | Self::Storm { .. });
        Duration::from_secs(if are_many { 90 } else { 15 })
    }

    /// How long the client may take to finish after the window; `None` if it never finishes.
    pub fn time_to_finish(self) -> Option<Duration> {
        if let Self::Requests(requests) = self {
            return Some(requests.patience);
        }
        (!matches!(self, Self::Bulk { .. } | Self::BothWays | Self::Datagrams))
            .then(|| self.time_to_connect())
    }
}
