//! The figures that a trial can give.

use serde::{Deserialize, Serialize};

/// In the order of the tables' columns. The names, with their units, are the keys in the JSON.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[cfg_attr(test, derive(clap::ValueEnum))]
#[serde(rename_all = "snake_case")]
pub enum Metric {
    RealS,
    TimesRealTime,
    HostsFinished,
    RecoveryS,
    DatagramsPerS,
    ExchangesPerS,
    GoodputMbitS,
    UploadMbitS,
    RivalGoodputMbitS,
    SharePercent,
    SlowestOfMean,
    JainIndex,
    SlowLinkPercent,
    FastLinkPercent,
    QueueRoundTrips,
    MeanUs,
    P50Us,
    P95Us,
    P99Us,
    MaxUs,
    Samples,
    OpenUs,
    ConnectionsHeld,
    HeapBytesEach,
    ResidentBytesEach,
    WirePerPayload,
    PacketsPerExchange,
    WireBytesPerExchange,
    ClientCpuPercent,
    ServerCpuPercent,
    CpuSPerGb,
    MachineCpuSPerGb,
    MachineCores,
    MachineCpuPercent,
    RestingCpuPercent,
    ResidentMib,
    StoppedPercent,
    QueueDropPercent,
    EmulatorLatePercent,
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
