//! `penstock-bench custom`. The bounds are those that the link sets, on a machine of any speed.
#![cfg(target_os = "linux")]

use std::process::{Command, Output};

use serde_json::Value;

const PROGRAM: &str = env!("CARGO_BIN_EXE_penstock-bench");

/// Runs in a user namespace, so that it needs no privilege. `None` if this machine cannot.
fn scenario(arguments: &str) -> Option<Value> {
    let out = tempfile::tempdir().unwrap();
    let can_unshare =
        Command::new("unshare").args(["-Urn", "true"]).status().is_ok_and(|it| it.success());
    let mut command = Command::new(if can_unshare { "unshare" } else { PROGRAM });
    if can_unshare {
        command.args(["-Urn", PROGRAM]);
    }
    command.args(["custom", "-r1", "--skip-emulator-check", "-o"]).arg(out.path());
    let output: Output = command.args(arguments.split(' ')).output().unwrap();
    let json: Vec<u8> = std::fs::read(out.path().join("report.json")).expect(arguments);
    let scenario: Value = serde_json::from_slice::<Value>(&json).unwrap()["scenarios"][0].take();
    if let Some(reason) = scenario["skipped"].as_str() {
        penstock_skip::skip(reason);
        return None;
    }
    assert!(output.status.success(), "{output:?}");
    Some(scenario)
}

#[track_caller]
fn assert_each_row(scenario: &Value, metric: &str, bounds: std::ops::Range<f64>) {
    for row in scenario["rows"].as_array().unwrap() {
        let median: Option<f64> = row["summary"][metric]["median"].as_f64();
        assert!(median.is_some_and(|median| bounds.contains(&median)), "{metric}: {row}");
    }
}

#[test]
fn penstock_runs_beside_both_kernel_controllers_given_the_privilege() {
    let Some(scenario) = scenario("--seconds 0.5 --rate 5Mbits/sec --loss 1% --queue 50kB") else {
        return;
    };
    let rows = scenario["rows"].as_array().unwrap().iter();
    assert!(rows.map(|row| &row["transport"]).eq(["penstock", "tcp-cubic", "tcp-bbr"]));
    let description = "Download with no end; 5 Mbit/s, RTT 40 ms, queue 50 kB, loss 1%";
    assert_eq!(scenario["description"], description);
}

#[test]
fn each_direction_has_its_own_rate_given_the_privilege() {
    for (direction, rates) in
        [("--download", "1 Mbit/s down, 50 Mbit/s up"), ("--upload", "50 Mbit/s down, 1 Mbit/s up")]
    {
        let arguments = "-d1 -tpenstock --rate 1M --return-rate 50M --streams 3";
        let Some(scenario) = scenario(&format!("{arguments} {direction}")) else { return };
        assert!(scenario["description"].as_str().unwrap().contains(rates), "{scenario}");
        assert_each_row(&scenario, "goodput_mbit_s", 0.1..1.0);
        assert_each_row(&scenario, "jain_index", 0.0..1.01);
    }
    let Some(scenario) = scenario("-d0.1 -tpenstock --return-rate 1M --request 50kB") else {
        return;
    };
    assert_each_row(&scenario, "mean_us", 400e3..30e6);
}

#[test]
fn a_trace_or_a_policer_sets_the_rate_given_the_privilege() {
    let trace = tempfile::NamedTempFile::new().unwrap();
    // 1,500 bytes every 10 ms.
    std::fs::write(&trace, "10\n").unwrap();
    for link in [format!("--trace {}", trace.path().display()), "--police 1M --bucket 15kB".into()]
    {
        let Some(scenario) = scenario(&format!("-d1 -ttcp-cubic --rate 50M {link}")) else {
            return;
        };
        assert_each_row(&scenario, "goodput_mbit_s", 0.01..1.25);
    }
}

#[test]
fn a_transfer_is_timed_though_it_outlasts_the_window_given_the_privilege() {
    for link in ["--rate 4M --return-rate 100M", "--upload --rate 4M --return-rate 100M"] {
        let arguments = format!("-d0.2 -tpenstock,tcp-cubic --bytes 400kB {link}");
        let Some(scenario) = scenario(&arguments) else { return };
        assert_each_row(&scenario, "mean_us", 800e3..30e6);
        assert_each_row(&scenario, "goodput_mbit_s", 0.1..4.0);
    }
}

#[test]
fn a_request_takes_a_round_trip_and_a_new_connection_another_given_the_privilege() {
    for (flag, bounds) in [("--streams 4", 200e3..400e3), ("--reconnect", 400e3..30e6)] {
        let arguments = "-d1 -tpenstock,tcp-cubic --rtt 200ms --request 1 --reply 2kB";
        let Some(scenario) = scenario(&format!("{arguments} {flag}")) else { return };
        assert_each_row(&scenario, "p50_us", bounds);
    }
}

#[test]
fn a_flag_that_will_not_do_is_named() {
    for (arguments, cause) in [
        ("--rate 100", "write 100M"),
        ("--trace /dev/null", "a trace needs a time"),
        ("--streams 1000 --rtt 1s", "open one by one"),
        ("--return-rate 100MB", "may mean bytes"),
        ("--rate 1000G", "at most 10 Gbit/s"),
        ("--rtt 40", "needs a unit"),
        ("--loss 2", "ambiguous"),
        ("--queue 100", "do not hold a packet"),
        ("--streams 0", "1..=1000"),
        ("--bytes 1MB --reply 5", "cannot be used with"),
        ("--upload --download", "cannot be used with"),
        ("-t bare-udp", "runs bare-udp"),
    ] {
        let output =
            Command::new(PROGRAM).arg("custom").args(arguments.split(' ')).output().unwrap();
        let message = String::from_utf8_lossy(&output.stderr);
        assert!(!output.status.success() && message.contains(cause), "{arguments}: {message}");
    }
}

#[test]
fn requests_show_their_cost_and_only_percentiles_that_their_samples_support_given_the_privilege() {
    let Some(scenario) = scenario("-d0.5 --reply 5kB --pause 200ms --clients 3") else { return };
    assert_each_row(&scenario, "samples", 1.0..10.0);
    assert_each_row(&scenario, "wire_per_payload", 1.0..3.0);
    for row in scenario["rows"].as_array().unwrap() {
        assert!(
            row["summary"]["p50_us"].is_object() && row["summary"]["p95_us"].is_null(),
            "{row}"
        );
    }
}

#[cfg(feature = "peers")]
#[test]
fn tls_adds_its_round_trips_given_the_privilege() {
    for (transport, bounds) in [("penstock-tls", 400e3..600e3), ("tcp-tls", 600e3..30e6)] {
        let arguments = "-d1 --rtt 200ms --tls --reconnect --reply 1kB";
        let Some(scenario) = scenario(&format!("{arguments} -t{transport}")) else { return };
        assert_each_row(&scenario, "p50_us", bounds);
    }
}

#[cfg(not(feature = "peers"))]
#[test]
fn tls_names_the_feature_that_it_needs() {
    let output = Command::new(PROGRAM).args(["custom", "--tls"]).output().unwrap();
    let message = String::from_utf8_lossy(&output.stderr);
    assert!(!output.status.success() && message.contains("peers"), "{message}");
}
