//! The user's own path, of which nothing is known, so there are no targets.

use std::net::SocketAddr;
use std::time::Duration;

use super::definition::{Group, Scenario};
use crate::job::Transport::*;
use crate::job::{Runtime, Workload};
use crate::path::Path;
use crate::trial::{Cores, Setup};

pub fn group(server: SocketAddr) -> Group {
    let scenario = |name, description, workload| {
        let is_transaction = matches!(workload, Workload::Transaction { .. });
        let setup = Setup {
            workload,
            path: Path::Remote(server),
            cores: Cores::Unpinned,
            runtime: Runtime::CurrentThread,
            // Time for the first contact.
            warm_up: Duration::from_millis(if is_transaction { 500 } else { 0 }),
            rival: None,
            outage: None,
            measured_link: None,
            stops: None,
            socket_buffer: None,
            barrier: None,
            has_many_addresses: false,
            busy_threads: 0,
        };
        Scenario::new(name, description, setup)
            .over(&[Penstock, TcpCubic, TcpBbr, QuinnCubic, QuinnBbr, Kcp])
            .seconds(10)
            .quick(3.0)
    };
    let scenarios = vec![
        scenario("remote-bulk", "One stream to the server", Workload::uploads(1)),
        scenario("remote-four-flows", "Four streams to the server", Workload::uploads(4)),
        scenario("remote-echo", "64-byte echo", Workload::Echo { connections: 1 }),
        scenario(
            "remote-paced",
            "64-byte echo every 20 ms",
            Workload::Paced { interval: Duration::from_millis(20) },
        ),
        scenario(
            "remote-repeat",
            "Connect to a known server, send 5,000 bytes, get 64",
            Workload::Transaction { request: 5000, half_close: true },
        )
        .over(&[PenstockEarly, Penstock, TcpCubic, QuinnCubic]),
    ];
    Group { name: "remote", scenarios, targets: Vec::new() }
}
