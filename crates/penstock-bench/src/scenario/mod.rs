//! The catalogue: what is measured, over which transports, against which targets.
//!
//! A group is a file with a `group()` function, listed in [`local`]. A scenario that is not a
//! workload between two processes brings its own [`Experiment`](crate::trial::Experiment).

mod access;
mod bottleneck;
mod definition;
mod downloads;
mod emulated;
mod loopback;
mod peers;
mod reach;
mod remote;
mod serving;
mod short;
mod simulated;
mod target;
#[cfg(test)]
mod tests;
mod tls;
mod veth;

use std::io::{self, Write};
use std::net::{Ipv4Addr, SocketAddr};

use crate::job::Transport;
pub use definition::{Group, Scenario};

/// The groups that need no other host.
pub fn local() -> Vec<Group> {
    vec![
        loopback::group(),
        serving::group(),
        veth::group(),
        peers::group(),
        emulated::group(),
        access::group(),
        short::group(),
        tls::group(),
        reach::group(),
        simulated::group(),
    ]
}

pub fn remote(server: SocketAddr) -> Vec<Group> {
    vec![remote::group(server)]
}

pub fn list(output: &mut impl Write) -> io::Result<()> {
    for group in local().into_iter().chain(remote((Ipv4Addr::LOCALHOST, 0).into())) {
        writeln!(output, "{}", group.name)?;
        for scenario in group.scenarios {
            let transports = scenario.transports.iter().filter(|transport| transport.is_built_in());
            let transports: Vec<String> = transports.map(Transport::to_string).collect();
            writeln!(output, "  {:<24}{}", scenario.name, scenario.description)?;
            writeln!(output, "  {:<24}{:?}: {}", "", scenario.window, transports.join(", "))?;
        }
    }
    Ok(())
}
