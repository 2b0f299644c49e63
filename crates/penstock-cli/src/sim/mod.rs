//! `penstock sim`: a transfer on a described link, in virtual time.

mod experiment;
mod link;
mod periodic_loss;
mod recorder;
mod summary;

use std::cell::RefCell;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::rc::Rc;
use std::time::Duration;

use anyhow::{Context, Result};
use clap::Args;
use penstock_sim::Link;

use self::experiment::{Experiment, Measurement};
use self::link::LinkFlags;
use self::recorder::Recorder;
use self::summary::Summary;
use crate::algorithm::AlgorithmFlags;
use crate::plot::PlotFlags;
use crate::{output, units};

const SENDER: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::new(192, 0, 2, 1)), 50_000);
const RECEIVER: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::new(192, 0, 2, 2)), 50_001);
const DEFAULT_TIME: Duration = Duration::from_secs(10);

#[derive(Args, Debug)]
pub struct SimFlags {
    /// Virtual time to send for, after the handshake [default: 10, or as long as --bytes takes]
    #[arg(long, allow_hyphen_values = true, value_parser = units::seconds)]
    seconds: Option<Duration>,
    /// Send this much and close
    #[arg(long, allow_hyphen_values = true, value_parser = units::size)]
    bytes: Option<u64>,
    /// The same seed gives the same run
    #[arg(long, default_value_t = 1, allow_hyphen_values = true)]
    seed: u64,
    /// Print the summary as a JSON object
    #[arg(long)]
    json: bool,
    /// Write the packets that leave and reach the sender
    #[arg(long, alias = "pcap", value_name = "FILE.pcap")]
    capture: Option<PathBuf>,
    #[command(flatten)]
    link: LinkFlags,
    #[command(flatten)]
    algorithm: AlgorithmFlags,
    #[command(flatten)]
    plots: PlotFlags,
}

pub fn run(flags: &SimFlags) -> Result<()> {
    let SimFlags { algorithm, plots, .. } = flags;
    let config = algorithm.config()?;
    let link = flags.link.link(algorithm.payload, algorithm.window())?;
    let capture = flags.capture.as_deref().map(|path| output::create("--capture", path));
    let recorder = Recorder::new(plots.new_diagram(), capture.transpose()?, link.one_way_delay());
    let recorder = Rc::new(RefCell::new(recorder));
    flags.capture.iter().try_for_each(|path| plots.refuse_to_overwrite(path))?;
    let pictures = plots.create()?;

    let (len, lose_every) = (flags.bytes.unwrap_or(u64::MAX), flags.link.lose_every);
    let time = flags.seconds.unwrap_or(flags.bytes.map_or(DEFAULT_TIME, |_| Duration::MAX));
    let mut experiment = Experiment::new(
        flags.seed,
        &config,
        [link, flags.link.way_back(link)],
        lose_every,
        len,
        Rc::clone(&recorder),
    )?;
    let measurement = experiment.run(time, algorithm.has_congestion_control());
    experiment.wind_down();

    // A failed run is drawn too: that is when the pictures are wanted most.
    let mut recorder = recorder.borrow_mut();
    recorder.finish_capture().context("--capture")?;
    let title = format!("{}; {}", algorithm.describe(), flags.link.describe(&link));
    pictures.draw(&title, &recorder.timeline, &recorder.diagram, ["sender", "receiver"])?;

    if !measurement.as_ref().is_ok_and(|measured| measured.delivered > 0) {
        units::slow_rate_advice(link.bits_per_second()).into_iter().for_each(output::tell);
    }
    let summary = summarise(flags, &link, &measurement?);
    if flags.json {
        output::print(serde_json::to_string_pretty(&summary)? + "\n")
    } else {
        output::print(summary)
    }
}

fn summarise(flags: &SimFlags, link: &Link, measured: &Measurement) -> Summary {
    let seconds = measured.elapsed.as_secs_f64();
    let goodput_bps = measured.delivered as f64 * 8.0 / seconds.max(1e-9);
    Summary {
        link: flags.link.describe(link),
        sender: flags.algorithm.describe(),
        arq: flags.algorithm.arq_name(),
        cc: flags.algorithm.congestion_name(),
        seed: flags.seed,
        handshake_seconds: measured.handshake.as_secs_f64(),
        seconds,
        bytes_delivered: measured.delivered,
        goodput_bps,
        utilisation: goodput_bps
            / link.bits_per_second_in(measured.handshake..measured.handshake + measured.elapsed),
        packets_sent: measured.sender.packets_sent,
        packets_lost: measured.sender.packets_lost,
        bytes_resent: measured.sender.bytes_resent,
        probe_timeouts: measured.sender.probe_timeouts,
        ecn_marks: measured.sender.ecn_marks,
        min_rtt_seconds: measured.lowest_rtt.as_secs_f64(),
        smoothed_rtt_seconds: measured.sender.rtt.as_secs_f64(),
        peak_queue_bytes: measured.forward.peak_queue_bytes as u64,
        queue_drops: measured.forward.queue_full + measured.forward.dropped_early,
    }
}
