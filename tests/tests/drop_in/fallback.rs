//! Penstock's cases again with the fallback on, in a process and a network of their own.

use penstock::Config;

const MARK: &str = "PENSTOCK_TEST_FALLS_BACK";

/// Every case calls this first.
pub fn configure() {
    if std::env::var_os(MARK).is_some() {
        penstock::set_default_config(Config::new().tcp_fallback(true)).expect("it is in range");
    }
}

#[cfg(target_os = "linux")]
fn run_cases_behind(rule: &str) {
    use std::process::{Command, Output};

    let run = |command: &str| -> Output {
        let script = format!(
            "PATH=$PATH:/usr/sbin:/sbin; ip link set lo up
             nft 'add table inet f; add chain inet f in {{ type filter hook input priority 0; }}'
             nft add rule inet f in {rule}; {command}"
        );
        let mut shell = Command::new("sh");
        shell.args(["-c", "exec unshare -Urn sh -ec \"$@\"", "sh", &script]);
        let binary = std::env::current_exe().expect("the test binary has a path");
        shell.arg(binary).env(MARK, "1").output().expect("there is a shell")
    };
    if !run("true").status.success() {
        return penstock_skip::skip("this needs `unshare -Urn`, `ip` and `nft`");
    }
    // One at a time: a case holds its port for only one transport, and another could take the other.
    let output: Output = run("exec \"$0\" over_penstock:: --test-threads 1");
    let said = String::from_utf8_lossy(&output.stdout) + String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success() && said.matches("... ok").count() > 100, "{said}");
}

/// The firewall refuses Penstock's packets by their magic, so every stream is TCP and datagrams pass.
#[cfg(target_os = "linux")]
#[test]
fn every_case_holds_over_tcp() {
    run_cases_behind("meta l4proto udp @th,64,24 0x0bf750 reject");
}

#[cfg(target_os = "linux")]
#[test]
fn every_case_holds_with_both_transports_open() {
    run_cases_behind("accept");
}
