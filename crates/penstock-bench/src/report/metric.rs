//! The figures that a trial can give.

use serde::{Deserialize, Serialize};

/// In the order of the tables' columns. The names, with their units, are the keys in the JSON.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[cfg_attr(test, derive(clap::ValueEnum))]
#[serde(rename_all = "snake_case")]
pub enum Metric {
    /// A simulation's real time.
    RealS,
    /// Its virtual time over that.
    TimesRealTime,
    /// The simulated clients that finished.
    HostsFinished,
    /// From the end of an outage to new data, in steps of 100 ms.
    RecoveryS,
    DatagramsPerS,
    ExchangesPerS,
    /// Of all flows together, as are the other rates.
    GoodputMbitS,
    UploadMbitS,
    /// The competing flow's.
    RivalGoodputMbitS,
    /// Our part of the sum of the two.
    SharePercent,
    /// The slowest flow's work over the mean.
    SlowestOfMean,
    /// Fairness between flows; 1 is equal shares.
    JainIndex,
    /// A host's goodput over its link's rate, as is the next.
    SlowLinkPercent,
    FastLinkPercent,
    /// The mean queue.
    QueueRoundTrips,
    /// The time for an exchange, from before any `connect` until its stream is dropped.
    MeanUs,
    P50Us,
    P95Us,
    P99Us,
    MaxUs,
    /// How many exchanges were timed.
    Samples,
    /// The time to open each idle connection.
    OpenUs,
    /// Idle connections that echoed before and after their rest.
    ConnectionsHeld,
    /// The listener's memory for each, as is the next.
    HeapBytesEach,
    ResidentBytesEach,
    /// Bytes that the interfaces sent both ways. Those still under way add about 1% to 10 s.
    WirePerPayload,
    PacketsPerExchange,
    WireBytesPerExchange,
    /// Of one core, without the thread that samples it.
    ClientCpuPercent,
    ServerCpuPercent,
    /// Both sides' CPU time for 10⁹ bytes.
    CpuSPerGb,
    /// The whole machine's, less its load at rest. Absent if that is over 10% of a core.
    MachineCpuSPerGb,
    /// The same difference, in cores.
    MachineCores,
    /// The whole machine's in the window.
    MachineCpuPercent,
    /// The same before and after it.
    RestingCpuPercent,
    /// Both sides' growth in a transfer, with the benchmark's own tasks.
    ResidentMib,
    /// The time for which a signal had a side stopped, while the kernel's TCP went on.
    StoppedPercent,
    /// Packets that found the queue full.
    QueueDropPercent,
    /// Packets that were delivered more than 2 ms late.
    EmulatorLatePercent,
    /// Work on the machine that was not part of the trial.
    OtherCpuPercent,
}

impl Metric {
    /// A column's heading and unit.
    pub fn heading(self) -> (&'static str, &'static str) {
        match self {
            Self::RealS => ("real time", "s"),
            Self::TimesRealTime => ("speed", "x real time"),
            Self::HostsFinished => ("hosts", "finished"),
            Self::RecoveryS => ("recovery", "s"),
            Self::DatagramsPerS => ("datagrams", "a second"),
            Self::ExchangesPerS => ("exchanges", "a second"),
            Self::GoodputMbitS => ("goodput", "Mbit/s"),
            Self::UploadMbitS => ("upload", "Mbit/s"),
            Self::RivalGoodputMbitS => ("rival", "Mbit/s"),
            Self::SharePercent => ("share", "%"),
            Self::SlowestOfMean => ("slowest", "/ mean"),
            Self::JainIndex => ("Jain's", "index"),
            Self::SlowLinkPercent => ("slow link", "% used"),
            Self::FastLinkPercent => ("fast link", "% used"),
            Self::QueueRoundTrips => ("queue", "round trips"),
            Self::MeanUs => ("mean", "µs"),
            Self::P50Us => ("p50", "µs"),
            Self::P95Us => ("p95", "µs"),
            Self::P99Us => ("p99", "µs"),
            Self::MaxUs => ("max", "µs"),
            Self::Samples => ("samples", "a round"),
            Self::OpenUs => ("open", "µs each"),
            Self::ConnectionsHeld => ("held", ""),
            Self::HeapBytesEach => ("heap", "B each"),
            Self::ResidentBytesEach => ("resident", "B each"),
            Self::WirePerPayload => ("wire", "/ payload"),
            Self::PacketsPerExchange => ("packets", "each"),
            Self::WireBytesPerExchange => ("wire", "B each"),
            Self::ClientCpuPercent => ("client", "CPU %"),
            Self::ServerCpuPercent => ("server", "CPU %"),
            Self::CpuSPerGb => ("CPU", "s/GB"),
            Self::MachineCpuSPerGb => ("machine", "s/GB"),
            Self::MachineCores => ("machine", "cores"),
            Self::MachineCpuPercent => ("machine", "CPU %"),
            Self::RestingCpuPercent => ("at rest", "CPU %"),
            Self::ResidentMib => ("memory", "MiB"),
            Self::StoppedPercent => ("stopped", "%"),
            Self::QueueDropPercent => ("queue", "drop %"),
            Self::EmulatorLatePercent => ("emulator", "late %"),
            Self::OtherCpuPercent => ("others", "CPU %"),
        }
    }
}

/// Three or four significant digits, with thousands separated.
pub fn number(value: f64) -> String {
    match value.abs() {
        0.0 => "0".to_owned(),
        ..2.0 => format!("{value:.3}"),
        ..10.0 => format!("{value:.2}"),
        ..1000.0 => format!("{value:.1}"),
        _ => indicatif::HumanCount(value.round() as u64).to_string(),
    }
}
