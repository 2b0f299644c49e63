//! A good link, where the cost is CPU time and memory.

use std::time::Duration;

use super::definition::{Group, Scenario};
use super::target::{Target, median};
use crate::job::Transport::*;
use crate::job::{Runtime, Workload};
use crate::path::{ETHERNET_MTU, LOOPBACK_MTU, Path};
use crate::pattern::MESSAGE;
use crate::report::Metric::*;
use crate::trial::{Cores, Setup};

/// Ten times the work may cost this much more for each unit before it counts as growing faster.
pub const GROWTH_ALLOWANCE: f64 = 1.25;

pub const BULK: Setup = Setup {
    workload: Workload::uploads(1),
    path: Path::Loopback { mtu: LOOPBACK_MTU },
    cores: Cores::OneEach,
    runtime: Runtime::CurrentThread,
    warm_up: Duration::from_millis(300),
    rival: None,
    outage: None,
    measured_link: None,
    stops: None,
    socket_buffer: None,
    barrier: None,
    has_many_addresses: false,
    busy_threads: 0,
};
const ECHO: Setup =
    Setup { workload: Workload::Echo { connections: 1 }, cores: Cores::OneForBoth, ..BULK };

pub fn group() -> Group {
    let scenarios = [throughput(), exchanges(), idle()].into_iter().flatten().collect();
    let targets = [speed_targets(), scale_targets()].into_iter().flatten().collect();
    Group { name: "loopback", scenarios, targets }
}

fn throughput() -> Vec<Scenario> {
    let threaded = Setup { runtime: Runtime::MultiThread, ..BULK };
    let crowded =
        Setup { workload: Workload::uploads(100), warm_up: Duration::from_secs(1), ..BULK };
    vec![
        Scenario::new("bulk", "One stream at MTU 65536, a core a side", BULK)
            .over(&[Penstock, TcpCubic, TcpBbr, QuinnCubic, QuinnJumbo, Kcp, BareUdp])
            .quick(0.7),
        Scenario::new(
            "bulk-1500",
            "One stream at MTU 1500, a core a side",
            Setup { path: Path::Loopback { mtu: ETHERNET_MTU }, ..BULK },
        )
        .over(&[Penstock, TcpCubic, TcpBbr, QuinnCubic, Kcp, BareUdp])
        .quick(0.7),
        Scenario::new("bulk-threads", "One stream, multi-thread runtime, a core a side", threaded)
            .over(&[Penstock, TcpCubic, QuinnCubic]),
        Scenario::new(
            "bulk-unpinned",
            "One stream, multi-thread runtime, on any core",
            Setup { cores: Cores::Unpinned, ..threaded },
        )
        .over(&[Penstock, TcpCubic, QuinnCubic]),
        Scenario::new("streams-100", "100 busy streams, a core a side", crowded).over(&[
            Penstock,
            PenstockShared,
            TcpCubic,
            QuinnCubic,
        ]),
        Scenario::new(
            "streams-100-one-core",
            "100 busy streams, both sides on one core",
            Setup { cores: Cores::OneForBoth, ..crowded },
        )
        .over(&[Penstock, PenstockShared, TcpCubic, QuinnCubic]),
        Scenario::new(
            "datagrams",
            "1,200-byte datagrams one way, a core a side",
            Setup { workload: Workload::Datagrams, ..BULK },
        )
        .over(&[PenstockUdp, PenstockUdpBatch, TokioUdp])
        .quick(0.5),
    ]
}

fn exchanges() -> Vec<Scenario> {
    let threaded = Setup { runtime: Runtime::MultiThread, ..ECHO };
    vec![
        Scenario::new("echo", "64-byte echo, both sides on one core", ECHO)
            .over(&[Penstock, TcpCubic, TcpBbr, QuinnCubic, Kcp])
            .quick(0.5),
        Scenario::new("echo-threads", "64-byte echo, multi-thread runtime, on one core", threaded)
            .over(&[Penstock, TcpCubic, QuinnCubic]),
        Scenario::new(
            "echo-unpinned",
            "64-byte echo, multi-thread runtime, on any core",
            Setup { cores: Cores::Unpinned, ..threaded },
        )
        .over(&[Penstock, TcpCubic, QuinnCubic]),
        Scenario::new(
            "connect",
            "Connect, exchange 64 bytes, close, on one core",
            Setup {
                workload: Workload::Transaction { request: MESSAGE, half_close: false },
                ..ECHO
            },
        )
        .over(&[Penstock, PenstockShared, PenstockEarly, TcpCubic, QuinnCubic])
        .quick(0.5),
    ]
}

fn idle() -> Vec<Scenario> {
    let idle = |connections| Setup {
        workload: Workload::Idle { connections },
        warm_up: Duration::from_secs(1),
        ..BULK
    };
    vec![
        // Long enough for liveness probes to show in the CPU time.
        Scenario::new("idle-5k", "5,000 idle connections on one listener", idle(5000))
            .over(&[Penstock, PenstockShared, TcpCubic])
            .seconds(30),
        Scenario::new("idle-10k", "10,000 idle connections on one listener", idle(10_000))
            .over(&[PenstockShared])
            .seconds(30),
        Scenario::new("idle-100k", "100,000 idle connections on one listener", idle(100_000))
            .over(&[PenstockShared])
            .seconds(30),
    ]
}

fn speed_targets() -> Vec<Target> {
    let ratio = |scenario, ours, theirs, metric| {
        median(scenario, ours, metric) / median(scenario, theirs, metric)
    };
    let goodput = |scenario, theirs| ratio(scenario, Penstock, theirs, GoodputMbitS);
    let time = |scenario, ours| ratio(scenario, ours, TcpCubic, MeanUs);
    let datagrams = |ours| ratio("datagrams", ours, TokioUdp, DatagramsPerS);
    vec![
        Target::new("bulk: goodput / tcp-cubic", goodput("bulk", TcpCubic)).at_least(0.55),
        Target::new("bulk: goodput / quinn-cubic", goodput("bulk", QuinnCubic)).at_least(3.5),
        Target::new("bulk-1500: goodput / tcp-cubic", goodput("bulk-1500", TcpCubic))
            .at_least(0.55),
        Target::new("bulk-1500: goodput / quinn-cubic", goodput("bulk-1500", QuinnCubic))
            .at_least(3.5),
        Target::new("echo: time / tcp-cubic", time("echo", Penstock)).at_most(1.1),
        // Two, give or take the exchanges that straddle the window's edges.
        Target::new("echo: packets an exchange", median("echo", Penstock, PacketsPerExchange))
            .at_most(2.02),
        Target::new("connect: time / tcp-cubic", time("connect", Penstock)).at_most(1.0),
        Target::new("connect: shared endpoint's time / tcp-cubic", time("connect", PenstockShared))
            .at_most(0.6),
        Target::new(
            "bulk-threads: ratio to tcp-cubic / the same in bulk",
            goodput("bulk-threads", TcpCubic) / goodput("bulk", TcpCubic),
        )
        .at_least(0.75),
        Target::new(
            "echo-threads: ratio to tcp-cubic / the same in echo",
            time("echo-threads", Penstock) / time("echo", Penstock),
        )
        .at_most(1.25),
        Target::new("datagrams: rate / tokio-udp", datagrams(PenstockUdp)).at_least(0.95),
        Target::new("datagrams: batched rate / tokio-udp", datagrams(PenstockUdpBatch))
            .at_least(3.0),
    ]
}

fn scale_targets() -> Vec<Target> {
    let streams = |metric| median("streams-100", Penstock, metric);
    let idle = |metric| median("idle-5k", Penstock, metric);
    let many = |metric| median("idle-100k", PenstockShared, metric);
    let growth = |metric| many(metric) / median("idle-10k", PenstockShared, metric);
    vec![
        Target::new(
            "streams-100: goodput / one stream's",
            streams(GoodputMbitS) / median("bulk", Penstock, GoodputMbitS),
        )
        .at_least(0.8),
        Target::new("streams-100: slowest stream / mean", streams(SlowestOfMean)).at_least(0.25),
        Target::new("idle-5k: listener's heap bytes each", idle(HeapBytesEach)).at_most(4096.0),
        Target::new("idle-5k: listener's resident bytes each", idle(ResidentBytesEach))
            .at_most(4096.0),
        Target::new("idle-5k: listener's CPU, % of a core", idle(ServerCpuPercent)).at_most(1.0),
        Target::new("idle-100k: connections held", many(ConnectionsHeld)).at_least(100_000.0),
        Target::new("idle-100k: time to open each / idle-10k", growth(OpenUs))
            .at_most(GROWTH_ALLOWANCE),
        Target::new("idle-100k: resident bytes each / idle-10k", growth(ResidentBytesEach))
            .at_most(GROWTH_ALLOWANCE),
    ]
}
