//! Runs the real command. Nothing here judges a speed.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::process::{Child, Command, Output, Stdio};

use serde_json::Value;

const PROGRAM: &str = env!("CARGO_BIN_EXE_penstock-bench");

fn bench(arguments: &[&str]) -> (Output, Value) {
    let out = tempfile::tempdir().unwrap();
    let mut command = Command::new(PROGRAM);
    let output = command.args(arguments).args(["-r1", "-o"]).arg(out.path()).output().unwrap();
    let json = std::fs::read(out.path().join("report.json"));
    (output, json.map_or(Value::Null, |json| serde_json::from_slice(&json).unwrap()))
}

#[cfg(unix)]
fn first_round(report: &Value) -> &Value {
    &report["scenarios"][0]["rows"][0]["rounds"][0]
}

#[track_caller]
fn assert_all_measured((output, report): &(Output, Value), trials: usize) {
    assert!(output.status.success(), "{output:?}");
    assert_eq!((&report["version"], &report["complete"]), (&1.into(), &true.into()));
    let scenarios = report["scenarios"].as_array().unwrap();
    let rows: Vec<_> = scenarios.iter().flat_map(|it| it["rows"].as_array().unwrap()).collect();
    assert_eq!(rows.len(), trials);
    for row in rows {
        assert_eq!(row["rounds"][0]["outcome"], "measured", "{row}");
    }
}

struct Server(Child, String);

impl Server {
    fn start() -> Self {
        let mut command = Command::new(PROGRAM);
        let mut child =
            command.args(["serve", "127.0.0.1:0"]).stdout(Stdio::piped()).spawn().unwrap();
        let mut line = String::new();
        BufReader::new(child.stdout.take().unwrap()).read_line(&mut line).unwrap();
        Self(child, line.trim().rsplit(' ').next().unwrap().to_owned())
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.0.kill().and_then(|()| self.0.wait()).ok();
    }
}

#[test]
fn loopback_workloads_run_between_two_processes() {
    let scenarios = ["bulk-unpinned", "echo", "connect"];
    let run = bench(&[&["run", "-d1", "-t", "penstock,penstock-early"][..], &scenarios].concat());
    assert_all_measured(&run, 4);
}

#[test]
fn a_run_whose_output_is_closed_still_saves_its_report() {
    let out = tempfile::tempdir().unwrap();
    let mut command = Command::new(PROGRAM);
    command.args(["run", "sim-idle", "-r1", "-o"]).arg(out.path());
    let (reader, writer) = std::io::pipe().unwrap();
    drop(reader);
    assert!(command.stdout(writer).status().unwrap().success());
    assert!(out.path().join("report.json").exists());
}

#[test]
fn datagrams_and_the_bare_ceiling_run_given_two_cores() {
    let transports = "bare-udp,penstock-udp,penstock-udp-batch,tokio-udp";
    let run = bench(&["run", "bulk", "datagrams", "-d0.5", "-t", transports]);
    match run.1["scenarios"][0]["skipped"].as_str() {
        Some(reason) => {
            assert_eq!(reason, "it needs two cores");
            penstock_skip::skip(reason);
        }
        None => assert_all_measured(&run, 4),
    }
}

#[cfg(target_os = "linux")]
#[test]
fn the_emulated_path_delays_packets_given_the_privilege() {
    let run = bench(&["run", "paced", "-d1", "-t", "tcp-cubic", "--skip-emulator-check"]);
    match run.1["scenarios"][0]["skipped"].as_str() {
        Some(reason) => {
            let causes = ["CAP_SYS_ADMIN", "/dev/net/tun", "iproute2", "/proc/sys", "ip: "];
            assert!(causes.iter().any(|cause| reason.contains(cause)), "{reason}");
            penstock_skip::skip(reason);
        }
        None => {
            assert_all_measured(&run, 1);
            assert!(first_round(&run.1)["latency"][0][1].as_f64().unwrap() >= 40_000.0);
        }
    }
}

/// Checks that each scenario was measured, or was skipped for a reason that the machine explains.
#[cfg(target_os = "linux")]
#[track_caller]
fn measured_or_excused(arguments: &[&str]) -> Vec<Value> {
    let (output, report) = bench(&[&["run", "--skip-emulator-check"], arguments].concat());
    let causes = [
        "CAP_SYS_ADMIN",
        "/dev/net/tun",
        "/proc/sys",
        "cannot run `",
        "two cores",
        "Unknown",
        "unknown",
    ];
    let mut metrics = Vec::new();
    for scenario in report["scenarios"].as_array().unwrap_or_else(|| panic!("{output:?}")) {
        if let Some(reason) = scenario["skipped"].as_str() {
            assert!(causes.iter().any(|cause| reason.contains(cause)), "{reason}");
        }
        for row in scenario["rows"].as_array().unwrap() {
            assert_eq!(row["rounds"][0]["outcome"], "measured", "{row}");
            metrics.push(row["rounds"][0]["metrics"].clone());
        }
    }
    metrics
}

#[cfg(target_os = "linux")]
#[test]
fn a_server_sends_and_echoes_on_many_streams() {
    for metrics in measured_or_excused(&["downloads-8", "echoes-256-unpinned", "-d1", "-tpenstock"])
    {
        assert!(metrics["slowest_of_mean"].is_number(), "{metrics}");
    }
}

#[cfg(target_os = "linux")]
#[test]
fn an_echo_beside_downloads_crosses_the_emulated_path() {
    for metrics in measured_or_excused(&["beside-8-downloads", "-d2", "-ttcp-cubic"]) {
        assert!(metrics["p95_us"].as_f64().unwrap() >= 40_000.0, "{metrics}");
        assert!(metrics["goodput_mbit_s"].is_number(), "{metrics}");
    }
}

#[cfg(target_os = "linux")]
#[test]
fn stopped_sides_go_on_even_under_a_wrapper() {
    let arguments = ["stops", "-d2", "-ttcp-cubic", "--wrap-server", "sh -c '\"$@\"; exit' sh"];
    for metrics in measured_or_excused(&arguments) {
        assert!(metrics["stopped_percent"].is_number(), "{metrics}");
    }
}

#[cfg(target_os = "linux")]
#[test]
fn veth_pairs_carry_a_download() {
    measured_or_excused(&["veth-no-offload", "veth-100m", "-d1", "-ttcp-cubic"]);
}

#[test]
fn a_scenario_without_its_tools_is_skipped_and_meets_no_target() {
    let out = tempfile::tempdir().unwrap();
    let mut command = Command::new(PROGRAM);
    command.args(["run", "veth", "-o"]).arg(out.path()).env("PATH", out.path());
    let output = command.output().unwrap();
    let text = String::from_utf8_lossy(&output.stdout);
    assert!(!output.status.success() && !text.contains("Targets"), "{output:?}");
    assert_eq!(text.matches("skipped: ").count(), 4, "{text}");
}

#[test]
fn simulated_hosts_stay_within_their_links() {
    let run = bench(&["run", "sim-nat", "sim-12-flows", "-d1"]);
    assert_all_measured(&run, 2);
    let figure = |scenario: usize, metric: &str| {
        run.1["scenarios"][scenario]["rows"][0]["summary"][metric]["median"].as_f64().unwrap()
    };
    assert!((1.0..100.0).contains(&figure(0, "slow_link_percent")));
    assert!((1.0..100.0).contains(&figure(0, "fast_link_percent")));
    assert!((0.0..=10.0).contains(&figure(1, "queue_round_trips")));
}

#[test]
fn a_server_refuses_nonsense_and_then_serves_a_client() {
    let server = Server::start();
    let mut stranger = TcpStream::connect(&server.1).unwrap();
    stranger.write_all(b"hello\n").unwrap();
    let mut answer = String::new();
    stranger.read_to_string(&mut answer).unwrap();
    assert!(answer.contains("not a control message"), "{answer}");

    let run = bench(&["client", &server.1, "remote-bulk", "remote-paced", "-d1", "-tpenstock"]);
    assert_all_measured(&run, 2);
}

#[cfg(unix)]
#[test]
fn a_side_that_dies_is_reported_and_fails_the_run() {
    let (output, report) = bench(&["run", "echo", "-tpenstock", "--wrap-server", "false"]);
    assert!(!output.status.success());
    assert_eq!(first_round(&report)["reason"], "server: it ended unasked");
    let targets = report["targets"].as_array().unwrap();
    assert!(targets.iter().any(|target| target["verdict"] == "failed"));
    assert!(targets.iter().all(|target| target["verdict"] != "met"));
}

#[test]
fn bad_arguments_are_named() {
    for (arguments, expected) in [
        (&["run", "nonesuch"][..], "`nonesuch`"),
        (&["run", "echo", "-t", "bare-udp"], "no chosen scenario runs bare-udp"),
        (&["run", "-d", "NaN"], "seconds from 0.1 to 3600"),
        (&["run", "--wrap-client", "'"], "every quote closed"),
    ] {
        let (output, _) = bench(arguments);
        let message = String::from_utf8_lossy(&output.stderr);
        assert!(!output.status.success() && message.contains(expected), "{message}");
    }
}

#[cfg(not(target_os = "linux"))]
#[test]
fn what_needs_linux_says_so() {
    let (_, report) = bench(&["run", "paced", "stops", "veth-100m", "bulk-1500", "-tpenstock"]);
    for scenario in report["scenarios"].as_array().unwrap() {
        assert_eq!(scenario["skipped"], "it needs Linux", "{scenario}");
    }
    let (output, _) = bench(&["run", "-ttcp-bbr"]);
    assert!(String::from_utf8_lossy(&output.stderr).contains("tcp-bbr needs Linux"));
}
