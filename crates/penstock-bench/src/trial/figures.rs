//! From what the sides observed to the figures in the report.

use std::time::Duration;

use anyhow::{Context, Result, ensure};

use crate::control::Observed;
use crate::job::{Direction, Workload};
use crate::report::{Measurement, Metric};
use crate::workload::datagram;

pub struct Pair {
    pub server: Observed,
    pub client: Observed,
}

impl Pair {
    /// The side that counts the work, and then the other.
    pub fn counter_first(&self, workload: Workload) -> (&Observed, &Observed) {
        match workload.direction() {
            Some(Direction::Upload) => (&self.server, &self.client),
            Some(Direction::Download) | None => (&self.client, &self.server),
        }
    }
}

pub fn of_workload(workload: Workload, pair: &Pair, time_to_open: Duration) -> Result<Measurement> {
    let mut figures = Measurement::default();
    let (counter, other) = pair.counter_first(workload);
    match workload {
        Workload::Bulk { .. } => add_transfer(&mut figures, counter, other)?,
        Workload::EchoBesideBulk { .. } => {
            add_transfer(&mut figures, counter, other)?;
            add_latency(&mut figures, pair)?;
        }
        Workload::BothWays => {
            ensure!(total(counter) + total(other) > 0.0, "hung: no data arrived either way");
            figures.set(Metric::GoodputMbitS, per_second(&pair.client) * 8.0 / 1e6);
            figures.set(Metric::UploadMbitS, per_second(&pair.server) * 8.0 / 1e6);
        }
        Workload::Datagrams => {
            add_transfer(&mut figures, counter, other)?;
            figures.set(Metric::DatagramsPerS, per_second(counter) / datagram::SIZE as f64);
        }
        Workload::Echo { connections: 2.. } => {
            add_latency(&mut figures, pair)?;
            figures.set(Metric::ExchangesPerS, per_second(counter));
            // A starved connection begins few exchanges, so the percentiles hardly show it.
            add_fairness(&mut figures, &counter.counts);
        }
        Workload::Echo { .. }
        | Workload::Paced { .. }
        | Workload::Transaction { .. }
        | Workload::Storm { .. }
        | Workload::Fetch { .. }
        | Workload::FetchAfterWarmUp { .. } => add_latency(&mut figures, pair)?,
        Workload::Requests(work) => {
            add_latency(&mut figures, pair)?;
            // From the mean time, since the last exchanges end after the window.
            let period: f64 = pair.client.mean_latency_micros + work.pause.as_secs_f64() * 1e6;
            let per_micro: f64 = work.streams as f64 / period;
            figures.set(Metric::ExchangesPerS, per_micro * 1e6);
            figures.set(Metric::GoodputMbitS, per_micro * (work.request + work.reply) as f64 * 8.0);
        }
        Workload::Idle { connections } => {
            let each = |total: f64| total / connections as f64;
            let memory = pair.server.memory;
            figures.set(Metric::ConnectionsHeld, connections as f64);
            figures.set(Metric::OpenUs, each(time_to_open.as_secs_f64() * 1e6));
            if let Some(resident) = memory.resident_bytes {
                figures.set(Metric::ResidentBytesEach, each(resident as f64));
            }
            if let Some(heap) = memory.heap_bytes {
                figures.set(Metric::HeapBytesEach, each(heap as f64));
            }
        }
    }
    figures.set(Metric::ClientCpuPercent, cores_used(&pair.client) * 100.0);
    figures.set(Metric::ServerCpuPercent, cores_used(&pair.server) * 100.0);
    Ok(figures)
}

fn add_transfer(figures: &mut Measurement, receiver: &Observed, sender: &Observed) -> Result<()> {
    ensure!(total(receiver) > 0.0, "hung: no data arrived in {:.1} s", receiver.seconds);
    figures.set(Metric::GoodputMbitS, per_second(receiver) * 8.0 / 1e6);
    let cores = cores_used(receiver) + cores_used(sender);
    figures.set(Metric::CpuSPerGb, cores / per_second(receiver) * 1e9);
    if let Some((ours, theirs)) = receiver.memory.resident_bytes.zip(sender.memory.resident_bytes) {
        figures.set(Metric::ResidentMib, (ours as f64 + theirs as f64) / f64::from(1 << 20));
    }
    figures.rate_over_time = rate_over_time(receiver);

    if receiver.counts.len() > 1 {
        add_fairness(figures, &receiver.counts);
    }
    Ok(())
}

pub fn add_fairness(figures: &mut Measurement, counts: &[u64]) {
    let flows = || counts.iter().map(|&count| count as f64);
    let sum: f64 = flows().sum();
    let mean: f64 = sum / counts.len() as f64;
    figures.set(Metric::SlowestOfMean, flows().fold(f64::INFINITY, f64::min) / mean);
    let squares: f64 = flows().map(|count| count * count).sum();
    figures.set(Metric::JainIndex, mean * sum / squares);
}

fn add_latency(figures: &mut Measurement, pair: &Pair) -> Result<()> {
    let latency = &pair.client.latency;
    ensure!(!latency.is_empty(), "no exchange began in the window");
    for &(percentile, micros) in latency {
        match percentile {
            50.0 => figures.set(Metric::P50Us, micros),
            95.0 => figures.set(Metric::P95Us, micros),
            99.0 => figures.set(Metric::P99Us, micros),
            100.0 => figures.set(Metric::MaxUs, micros),
            _ => {}
        }
    }
    figures.set(Metric::MeanUs, pair.client.mean_latency_micros);
    figures.set(Metric::Samples, pair.client.samples as f64);
    figures.latency.clone_from(latency);
    Ok(())
}

pub fn add_share(figures: &mut Measurement, workload: Workload, ours: &Pair, rival: &Pair) {
    let [our_rate, rival_rate]: [f64; 2] =
        [ours, rival].map(|pair| per_second(pair.counter_first(workload).0));
    figures.set(Metric::RivalGoodputMbitS, rival_rate * 8.0 / 1e6);
    figures.set(Metric::SharePercent, our_rate / (our_rate + rival_rate) * 100.0);
}

/// Adds the cost on the wire, both directions together.
pub fn add_wire(figures: &mut Measurement, workload: Workload, pair: &Pair, has_two_hosts: bool) {
    // On loopback either side sees all the traffic, so ask the one that counts the work.
    let (counter, other) = pair.counter_first(workload);
    let (mut bytes, mut packets) = (counter.sent.bytes as f64, counter.sent.packets as f64);
    if has_two_hosts {
        bytes += other.sent.bytes as f64;
        packets += other.sent.packets as f64;
    }
    if matches!(workload, Workload::Requests(work) if total(counter) < 50.0 * work.streams as f64) {
        // The packets of unfinished exchanges would add over 2%.
    } else if workload.direction().is_some() {
        figures.set(Metric::WirePerPayload, bytes / total(counter));
    } else if matches!(workload, Workload::BothWays) {
        figures.set(Metric::WirePerPayload, bytes / (total(counter) + total(other)));
    } else if total(counter) > 0.0 {
        figures.set(Metric::PacketsPerExchange, packets / total(counter));
        figures.set(Metric::WireBytesPerExchange, bytes / total(counter));
    }
}

/// Fails if a device that should carry single packets carried batches.
pub fn check_packet_size(pair: &Pair, mtu: usize) -> Result<()> {
    for sent in [pair.server.sent, pair.client.sent] {
        // Twice the size, since the two counters are not read at one instant.
        let most: u64 = sent.packets * 2 * mtu as u64;
        ensure!(sent.bytes <= most, "segmentation offload is still on");
    }
    Ok(())
}

/// The percentage of a core that went to neither the sides nor the coordinator.
pub fn other_load(sides: &[Observed], coordinator: Duration) -> Option<f64> {
    let ours = sides.iter().map(|side| side.cpu_seconds).sum::<f64>() + coordinator.as_secs_f64();
    Some((sides[0].machine_cpu_seconds? - ours).max(0.0) / sides[0].seconds * 100.0)
}

/// Seconds from the repair to the first sample that shows new data.
pub fn recovery(receiver: &Observed, repair: Duration) -> Result<f64> {
    let repair = repair.as_secs_f64();
    let samples = || receiver.timeline.iter().copied();
    let before = samples().take_while(|&(at, _)| at <= repair).last().map_or(0, |(_, sum)| sum);
    let (resumed, _) = samples().find(|&(_, sum)| sum > before).with_context(|| {
        format!("hung: no data in the {:.1} s after the repair", receiver.seconds - repair)
    })?;
    Ok(resumed - repair)
}

fn rate_over_time(receiver: &Observed) -> Vec<(f64, f64)> {
    let starts = [(0.0, 0)].into_iter().chain(receiver.timeline.iter().copied());
    let steps = starts.zip(&receiver.timeline).filter(|((from, _), (to, _))| to > from);
    steps
        .map(|((from, before), &(to, after))| {
            (to, after.saturating_sub(before) as f64 * 8.0 / 1e6 / (to - from))
        })
        .collect()
}

fn total(side: &Observed) -> f64 {
    side.counts.iter().map(|&count| count as f64).sum()
}

fn per_second(side: &Observed) -> f64 {
    total(side) / side.seconds
}

fn cores_used(side: &Observed) -> f64 {
    side.cpu_seconds / side.seconds
}
