//! The flags that describe the workload.

use std::time::Duration;

use clap::{ArgGroup, Args, value_parser};
use penstock_sim::Link;
use penstock_sim::units::{self, show_size};

use super::link::Links;
use crate::control::LONGEST_WINDOW;
use crate::job::{Direction, Requests, Workload};
use crate::pattern::MESSAGE;

/// The request for a download, the answer to an upload, and a size that was not given.
const SMALL: u64 = MESSAGE as u64;
const LEAST_PATIENCE: Duration = Duration::from_secs(60);
/// How many times slower than the link an exchange may be. CUBIC under loss comes near to this.
const TOLERATED_SLOWNESS: f64 = 100.0;

#[derive(Args)]
#[command(next_help_heading = "Workload")]
#[command(group = ArgGroup::new("exchange").multiple(true).conflicts_with_all(["upload", "download", "bytes"]))]
pub struct WorkFlags {
    /// The server sends. This is the default
    #[arg(long, conflicts_with = "upload")]
    download: bool,
    /// The client sends
    #[arg(long)]
    upload: bool,
    /// Time transfers of this size, each on a new connection [default: one with no end]
    #[arg(long, value_name = "SIZE", allow_hyphen_values = true, value_parser = units::size)]
    bytes: Option<u64>,
    /// Time requests of this size, one after another [default: 64, if --reply is given]
    #[arg(long, value_name = "SIZE", group = "exchange", allow_hyphen_values = true,
        value_parser = units::size)]
    request: Option<u64>,
    /// The size of each request's reply [default: 64, if --request is given]
    #[arg(long, value_name = "SIZE", group = "exchange", allow_hyphen_values = true,
        value_parser = units::size)]
    reply: Option<u64>,
    /// Open a new connection for each request
    #[arg(long, group = "exchange")]
    reconnect: bool,
    /// Streams that do this at once
    #[arg(long, value_name = "N", default_value_t = 1, allow_hyphen_values = true,
        value_parser = value_parser!(u16).range(1..=1000))]
    streams: u16,
    /// Clients that do this at once, each from an IP address of its own
    #[arg(long, value_name = "N", conflicts_with_all = ["streams", "tls"], allow_hyphen_values = true,
        value_parser = value_parser!(u16).range(1..=1000))]
    pub clients: Option<u16>,
    /// Wait this long after each request or transfer, up to a minute
    #[arg(long, value_name = "TIME", allow_hyphen_values = true, value_parser = pause)]
    pause: Option<Duration>,
    /// Encrypt: penstock::tls beside rustls on kernel TCP, and quinn
    #[arg(long)]
    pub tls: bool,
}

fn pause(text: &str) -> Result<Duration, String> {
    let pause: Duration = units::duration(text)?;
    if pause <= LEAST_PATIENCE { Ok(pause) } else { Err("it may be a minute at most".into()) }
}

impl WorkFlags {
    pub fn streams(&self) -> u16 {
        self.clients.unwrap_or(self.streams)
    }

    pub fn check(&self) -> anyhow::Result<()> {
        let has_no_end: bool = self.pause.is_some() && self.sizes().is_none();
        anyhow::ensure!(!has_no_end, "--pause needs --bytes, --request or --reply");
        Ok(())
    }

    /// The way of the data, or of the replies.
    pub fn direction(&self) -> Direction {
        if self.upload { Direction::Upload } else { Direction::Download }
    }

    pub fn reconnects(&self) -> bool {
        self.reconnect || self.bytes.is_some()
    }

    /// Of a request and its reply; `None` for a transfer with no end.
    fn sizes(&self) -> Option<(u64, u64)> {
        match (self.bytes, self.request, self.reply) {
            (Some(bytes), ..) if self.upload => Some((bytes, SMALL)),
            (Some(bytes), ..) => Some((SMALL, bytes)),
            (None, None, None) if !self.reconnect => None,
            (None, request, reply) => Some((request.unwrap_or(SMALL), reply.unwrap_or(SMALL))),
        }
    }

    pub fn workload(&self, links: &Links) -> Workload {
        let streams: usize = self.streams().into();
        let Some((request, reply)) = self.sizes() else {
            return Workload::Bulk { flows: streams, direction: self.direction() };
        };
        let seconds = |bytes: u64, link: &Link| {
            bytes as f64 * 8.0 * streams as f64 / link.bits_per_second() as f64
                + link.one_way_delay().as_secs_f64()
        };
        let ideal: f64 = seconds(request, &links.up) + seconds(reply, &links.down);
        let patience: f64 = (ideal * TOLERATED_SLOWNESS).min(LONGEST_WINDOW.as_secs_f64());
        let patience: Duration = Duration::from_secs(patience as u64).max(LEAST_PATIENCE);
        let pause: Duration = self.pause.unwrap_or_default();
        Workload::Requests(Requests {
            streams,
            request,
            reply,
            reconnects: self.reconnects(),
            pause,
            patience: patience + pause,
        })
    }

    pub fn describe(&self) -> String {
        let transfer: &str = if self.upload { "Upload" } else { "Download" };
        let mut text: String = match (self.bytes, self.sizes()) {
            (Some(bytes), _) => format!("{transfer} {}", show_size(bytes)),
            (None, Some((request, reply))) => {
                format!("Send {} and get {}", show_size(request), show_size(reply))
            }
            (None, None) => format!("{transfer} with no end"),
        };
        if self.reconnects() {
            text += " on each new connection";
        }
        if self.streams > 1 {
            text += &format!(", {} streams at once", self.streams);
        }
        text.extend(self.clients.map(|clients| format!(", {clients} clients")));
        text.extend(self.pause.map(|pause| format!(", pausing {}", units::show_time(pause))));
        text + if self.tls { ", with TLS" } else { "" }
    }
}
