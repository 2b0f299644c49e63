//! `penstock-bench custom`: one scenario, from a link and a workload that the user describes.

mod link;
mod work;

use std::time::Duration;

use anyhow::{Result, bail, ensure};
use clap::Args;

use self::link::{LinkFlags, Links};
use self::work::WorkFlags;
use crate::job::Transport::{self, *};
use crate::job::{Runtime, Workload};
use crate::options::Options;
use crate::path::Path;
use crate::run;
use crate::scenario::{Group, Scenario};
use crate::trial::{Cores, Setup};

const WINDOW: Duration = Duration::from_secs(10);
const QUICK_WINDOW: Duration = Duration::from_secs(3);
/// A side waits only so long for its next order.
const LONGEST_OPENING: Duration = Duration::from_secs(60);
const BY_DEFAULT: [Transport; 3] = [Penstock, TcpCubic, TcpBbr];
const WITH_TLS: [Transport; 4] = [PenstockTls, TcpTls, TcpBbrTls, QuinnCubic];
const ON_REQUEST: [Transport; 6] =
    [PenstockShared, PenstockEarly, TcpCubicTuned, TcpBbrTuned, QuinnCubic, QuinnBbr];

#[derive(Args)]
#[command(mut_arg("scenarios", |scenarios| scenarios.hide(true)))]
#[command(mut_arg("trace_down", |trace| trace.hide(true)), mut_arg("trace_up", |trace| trace.hide(true)))]
#[command(mut_arg("quick", |quick| quick.help("One round of 3 seconds")))]
#[command(mut_arg("duration", |duration| {
    duration.visible_alias("seconds").help("Seconds to measure in each trial [default: 10]")
}))]
pub struct CustomFlags {
    #[command(flatten)]
    options: Options,
    #[command(flatten)]
    link: LinkFlags,
    #[command(flatten)]
    work: WorkFlags,
}

pub fn run(flags: &CustomFlags) -> Result<()> {
    let CustomFlags { options, link, work } = flags;
    ensure!(
        options.trace_down.or(options.trace_up).is_none(),
        "`custom` takes its traces from --trace and --return-trace"
    );
    let links: Links = link.links(work.direction())?;
    let workload: Workload = work.workload(&links);
    work.check()?;
    workload.validate()?;
    let (streams, rtt) = (work.streams(), link.rtt);
    ensure!(
        !matches!(workload, Workload::Bulk { .. }) || rtt * streams.into() <= LONGEST_OPENING,
        "streams open one by one, and {streams} round trips of {rtt:?} take over {LONGEST_OPENING:?}"
    );
    let setup = Setup {
        workload,
        path: Path::Emulated { down: links.down, up: links.up },
        cores: Cores::Unpinned,
        runtime: Runtime::CurrentThread,
        warm_up: Duration::ZERO,
        rival: None,
        outage: None,
        measured_link: None,
        stops: None,
        socket_buffer: None,
        barrier: None,
        has_many_addresses: work.clients.is_some(),
        busy_threads: 0,
    };
    let mut transports: Vec<Transport> = if work.tls { WITH_TLS.into() } else { BY_DEFAULT.into() };
    if let Some(lack) = transports.first().and_then(|transport| transport.lack()) {
        bail!("--tls needs {lack}");
    }
    match (options.transports.is_empty(), work.tls) {
        (true, _) => {}
        (false, true) => transports.extend([PenstockTlsEarly, QuinnEarly, QuinnBbr]),
        (false, false) if work.clients.is_some() => transports.extend([TcpCubicTuned, TcpBbrTuned]),
        (false, false) => {
            transports.extend(ON_REQUEST);
            // It has no handshake or close.
            transports.extend((!work.reconnects()).then_some(Kcp));
        }
    }
    let description: String = format!("{}; {}", work.describe(), links.description);
    let window: Duration =
        options.duration.unwrap_or(if options.quick { QUICK_WINDOW } else { WINDOW });
    let scenario = Scenario::new("custom", description, setup).over(&transports);
    let scenario = Scenario { window, quick_window: Some(window), is_custom: true, ..scenario };
    run::run(
        vec![Group { name: "custom", scenarios: vec![scenario], targets: Vec::new() }],
        options,
    )
}
