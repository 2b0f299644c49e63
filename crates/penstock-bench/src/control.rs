//! What the coordinator and a side say to each other, as lines of JSON.
//!
//! The coordinator sends a [`Job`], waits for `Ready`, sends `Start` and `Measure`, and waits for
//! `Observed`. A side may say `Failed` at any time, and exits when its input closes.

use std::io::{self, BufRead, Read, Write};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::job::Job;

pub const LONGEST_WINDOW: Duration = Duration::from_secs(3600);
const LONGEST_LINE: u64 = 4 << 20;

#[derive(Debug, Serialize, Deserialize)]
pub enum Order {
    Prepare(Job),
    Start,
    Measure(Duration),
}

#[derive(Debug, Serialize, Deserialize)]
pub enum Reply {
    Ready(Ready),
    Observed(Observed),
    Failed(String),
}

/// A server is listening, or a client has opened its connections.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Ready {
    pub port: u16,
    pub certificate: Vec<u8>,
    pub took: Duration,
}

/// What one side saw during the measured window.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Observed {
    pub seconds: f64,
    pub cpu_seconds: f64,
    /// Of every process and core, with what a hypervisor took.
    pub machine_cpu_seconds: Option<f64>,
    /// For each flow: bytes checked by a receiver, or exchanges finished by a client.
    pub counts: Vec<u64>,
    /// Seconds into the window, and the sum of `counts` by then.
    pub timeline: Vec<(f64, u64)>,
    /// Percentile, and microseconds.
    pub latency: Vec<(f64, f64)>,
    pub mean_latency_micros: f64,
    /// The exchanges that were timed.
    #[serde(default)]
    pub samples: u64,
    /// Growth since before the first connection.
    pub memory: Memory,
    /// What the interfaces in this side's network namespace sent.
    pub sent: Traffic,
}

#[derive(Debug, Default, Clone, Copy, Serialize, Deserialize)]
pub struct Memory {
    pub heap_bytes: Option<u64>,
    pub resident_bytes: Option<u64>,
}

#[derive(Debug, Default, Clone, Copy, Serialize, Deserialize)]
pub struct Traffic {
    pub bytes: u64,
    pub packets: u64,
    pub dropped: u64,
}

pub fn send(output: &mut impl Write, message: &impl Serialize) -> io::Result<()> {
    let mut line = serde_json::to_vec(message)?;
    line.push(b'\n');
    output.write_all(&line)?;
    output.flush()
}

/// Reads one message, or `None` at the end of the input.
pub fn receive<T: DeserializeOwned>(input: &mut impl BufRead) -> Result<Option<T>> {
    let mut line = Vec::new();
    if input.take(LONGEST_LINE).read_until(b'\n', &mut line)? == 0 {
        return Ok(None);
    }
    ensure!(line.ends_with(b"\n"), "a control message was cut short or too long");
    serde_json::from_slice(&line)
        .context("not a control message; do both ends run the same build of penstock-bench?")
}
