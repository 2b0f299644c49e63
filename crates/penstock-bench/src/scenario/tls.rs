//! Encrypted transfers: TLS over Penstock and over TCP, beside QUIC. They need the feature `peers`.

use std::time::Duration;

use super::definition::{Group, Scenario};
use super::emulated::{bulk, link};
use super::loopback::BULK;
use super::target::{Target, median};
use crate::job::Transport::{self, *};
use crate::job::Workload;
use crate::path::{ETHERNET_MTU, Path};
use crate::report::Metric::{GoodputMbitS, P50Us};
use crate::trial::Setup;

const RTT_MS: u64 = 80;
const PAUSE: Duration = Duration::from_millis(200);
const FIRST: &[Transport] = &[PenstockTls, TcpTls, QuinnCubic, QuinnBbr];
const AGAIN: &[Transport] =
    &[PenstockTls, PenstockTlsEarly, TcpTls, QuinnCubic, QuinnEarly, QuinnBbr];

pub fn group() -> Group {
    let fetch = |name: &'static str, reply: usize, pause: Option<Duration>| {
        let (when, transports, seconds): (&str, &[Transport], u64) = match pause {
            None => ("at first contact", FIRST, 1),
            Some(_) => ("200 ms after the last time", AGAIN, 3),
        };
        let kilobytes: usize = reply / 1000;
        let description =
            format!("Connect with TLS, ask and read {kilobytes} KB, {when}; 100 Mbit/s, 80 ms");
        let (workload, warm_up) = (Workload::Fetch { reply, pause }, pause.unwrap_or_default());
        let setup = Setup { workload, warm_up, ..bulk(link(100, RTT_MS)) };
        Scenario::new(name, description, setup).over(transports).seconds(seconds)
    };
    let download = Setup {
        workload: Workload::downloads(1),
        path: Path::Loopback { mtu: ETHERNET_MTU },
        ..BULK
    };
    let scenarios: Vec<Scenario> = vec![
        fetch("tls-first-1k", 1000, None),
        fetch("tls-again-1k", 1000, Some(PAUSE)),
        fetch("tls-first-100k", 100_000, None),
        fetch("tls-again-100k", 100_000, Some(PAUSE)),
        Scenario::new("tls-download", "A download under TLS; loopback, MTU 1500", download)
            .over(&[PenstockTls, TcpTls, QuinnCubic]),
    ];

    let within = |name: &'static str, transport: Transport, round_trips: f64| {
        let description = format!("{name}: {transport} in µs, against {round_trips} round trips");
        Target::new(description, median(name, transport, P50Us))
            .at_most(round_trips * RTT_MS as f64 * 1000.0)
    };
    let first = |transport: Transport| median("tls-first-100k", transport, P50Us);
    let rate = |transport: Transport| median("tls-download", transport, GoodputMbitS);
    let targets: Vec<Target> = vec![
        within("tls-first-1k", PenstockTls, 2.25),
        within("tls-again-1k", PenstockTls, 2.2),
        within("tls-again-1k", PenstockTlsEarly, 1.2),
        Target::new("tls-first-100k: time / quinn-cubic", first(PenstockTls) / first(QuinnCubic))
            .at_most(0.75),
        within("tls-again-100k", PenstockTlsEarly, 2.4),
        Target::new("tls-download: goodput / tcp-tls", rate(PenstockTls) / rate(TcpTls))
            .at_least(0.8),
    ];
    Group { name: "tls", scenarios, targets }
}
