//! A forwarder whose host changes address, in a network namespace that needs no privilege.

use std::io::Read;
use std::process::Command;

use super::rig::*;
use crate::support::text;

const INSIDE: &str = "PENSTOCK_TEST_IN_NAMESPACE";

fn ip(arguments: &str) {
    assert!(
        Command::new("ip").args(arguments.split(' ')).status().unwrap().success(),
        "{arguments}"
    );
}

/// Gives the host `address`, and has it reach the far end from there.
fn move_to(address: &str) {
    ip(&format!("address add {address}/32 dev lo"));
    ip(&format!("route replace local 192.0.2.1 dev lo table local src {address}"));
}

#[test]
fn connections_outlive_a_change_of_the_near_ends_address() {
    if std::env::var_os(INSIDE).is_none() {
        return run_in_namespace("connections_outlive_a_change_of_the_near_ends_address");
    }
    ip("link set lo up");
    move_to("198.51.100.1");
    let server = listener();
    let far =
        Forwarder::start(&format!("penstock://192.0.2.1:0 tcp://{}", server.local_addr().unwrap()));
    let near = Forwarder::start(&format!("tcp://127.0.0.1:0 penstock://{}", far.address));
    let tunnel = Tunnel { near, far };
    let [mut client, accepted] = tunnel.connect(&server);

    // With no address at all for a moment, as between two networks.
    ip("address del 198.51.100.1/32 dev lo");
    std::io::Write::write_all(&mut client, b"!").unwrap();
    std::thread::sleep(std::time::Duration::from_millis(200));
    move_to("203.0.113.1");
    (&accepted).read_exact(&mut [0]).unwrap();
    pass(&accepted, &client, &pattern(50_000));

    drop(tunnel.connect(&server));
    tunnel.far.logs(&["warning: with no --key"]);
    tunnel.far.logs(&["203.0.113.1:", "closed after"]);
    drop((client, accepted));
    tunnel.far.logs(&["198.51.100.1:", "closed after"]);
}

fn run_in_namespace(test: &str) {
    let probe = Command::new("unshare").args(["-Urn", "ip", "link"]).output();
    if !probe.is_ok_and(|probe| probe.status.success()) {
        return penstock_skip::skip("`unshare -Urn ip link` does not work here");
    }
    let mut command = Command::new("unshare");
    command.arg("-Urn").arg(std::env::current_exe().unwrap()).env(INSIDE, "1");
    let output = command.args(["--exact", &format!("forward::moving::{test}")]).output().unwrap();
    let printed: String = text(&output.stdout) + &text(&output.stderr);
    assert!(output.status.success() && printed.contains("1 passed"), "{printed}");
}
