//! Downloads through a network device, where the kernel does more of what it does for a real link.

use std::time::Duration;

use super::definition::{Group, Scenario};
use super::serving::DOWNLOAD;
use super::target::{Target, ratio};
use crate::job::Transport::*;
use crate::path::{Path, Veth};
use crate::report::Metric::*;
use crate::trial::Setup;

pub fn group() -> Group {
    let mut scenarios: Vec<Scenario> = vec![
        Scenario::new(
            "veth-no-offload",
            "One download over veth with segmentation offload off, a core a side",
            Setup { path: Path::Veth(Veth::WithoutOffload), ..DOWNLOAD },
        )
        .over(&[Penstock, TcpCubic]),
    ];
    let mut targets: Vec<Target> =
        vec![ratio("veth-no-offload", "goodput", GoodputMbitS, TcpCubic).at_least(0.9)];
    let shapes = [("veth-100m", 100, false), ("veth-1g", 1000, false), ("veth-packets", 100, true)];
    for (name, megabits, splits_batches) in shapes {
        let manner: &str = if splits_batches { ", packet by packet" } else { "" };
        let description: String =
            format!("One download over veth shaped to {megabits} Mbit/s{manner}, a core a side");
        let path = Path::Veth(Veth::Shaped { megabits, splits_batches });
        let setup = Setup { path, warm_up: Duration::from_secs(1), ..DOWNLOAD };
        scenarios
            .push(Scenario::new(name, description, setup).over(&[Penstock, TcpCubic]).seconds(10));
        targets.push(
            ratio(name, "machine's CPU for each byte", MachineCpuSPerGb, TcpCubic).at_most(1.5),
        );
        targets.push(ratio(name, "goodput", GoodputMbitS, TcpCubic).at_least(0.97));
    }
    Group { name: "veth", scenarios, targets }
}
