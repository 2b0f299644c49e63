//! `penstock sim`.

use std::collections::BTreeSet;

use serde_json::Value;

use crate::support::{Folder, text};

fn json(flags: &str) -> Value {
    serde_json::from_str(&Folder::new().succeed(&format!("sim --json {flags}"))).unwrap()
}

fn number(flags: &str, field: &str) -> f64 {
    json(flags)[field].as_f64().unwrap()
}

#[track_caller]
fn assert_goodput(flags: &str, expected: f64, tolerance: f64) {
    let measured = number(flags, "goodput_bps");
    assert!((measured / expected - 1.0).abs() <= tolerance, "{flags}: {measured}, not {expected}");
}

#[test]
fn goodput_follows_the_formulas() {
    // With its acknowledgement, a packet has 151 bytes of headers on the link.
    let one =
        |payload: f64, rate: f64, rtt: f64| payload * 8.0 / (rtt + (payload + 151.0) * 8.0 / rate);
    let slow = "--arq stop-and-wait --payload 1024 --rate 1.5M --rtt 45ms";
    assert_goodput(slow, one(1024.0, 1.5e6, 0.045), 0.005);
    let fast = "--window 3 --payload 1000 --rate 1Gbps --rtt 0.03s";
    assert_goodput(fast, 3.0 * one(1000.0, 1e9, 0.03), 0.005);
    assert_goodput("--window 64 --payload 1KiB --rate 1G --rtt 10ms --seconds 2", 52.4e6, 0.01);
    let tcps = "--window 10 --payload 1460 --rate 100mbit --rtt 20ms";
    assert_goodput(tcps, 10.0 * one(1460.0, 100e6, 0.02), 0.01);
    let lossy = "--cc reno --payload 1000 --rate 1G --rtt 50ms --lose-every 400 --seconds 40";
    assert_goodput(lossy, 1.22 * 8000.0 / 0.05 * 20.0, 0.15);
}

#[test]
fn a_window_alone_limits_the_sender_unless_a_controller_is_named() {
    let flags = "--window 40 --payload 1000 --rate 100M --lose-every 50";
    assert_eq!(json(flags)["cc"], "none");
    assert!(
        number(flags, "goodput_bps") > 2.0 * number(&format!("{flags} --cc reno"), "goodput_bps")
    );
    assert_eq!(json("--seconds 1")["cc"], "bbr");
}

#[test]
fn every_algorithm_gives_a_run_of_its_own() {
    let controllers = ["bbr", "cubic", "tahoe", "reno", "newreno", "vegas", "compound"];
    let flags = controllers.map(|name| format!("--cc {name}"));
    let policies = ["--arq go-back-n", "--arq stop-and-wait"];
    let delivered: BTreeSet<u64> = (flags.iter().map(String::as_str).chain(policies))
        .map(|flag| {
            number(&format!("{flag} --rate 20M --loss 0.05% --seconds 4"), "bytes_delivered") as u64
        })
        .collect();
    assert_eq!(delivered.len(), 9);
}

#[test]
fn each_flag_of_the_link_has_its_effect() {
    let with = |flags: &str, field| number(&format!("--cc newreno --seconds 2 {flags}"), field);
    assert!(with("--queue 10kB", "peak_queue_bytes") <= 10_000.0);
    assert!(with("", "peak_queue_bytes") > 40_000.0);
    assert!(with("--queue 1MB --ecn 20kB", "ecn_marks") > 0.0);
    assert_eq!(with("--queue 1MB --ecn 20kB", "bytes_resent"), 0.0);
    assert!(with("--jitter 20ms", "handshake_seconds") > with("", "handshake_seconds"));
    let packets = |mtu| number(&format!("--bytes 1MB --window 8 --mtu {mtu}"), "packets_sent");
    assert!(packets(1280) > 1.1 * packets(1500));
    let lost = number("--window 4 --payload 1000 --bytes 95kB --lose-every 10", "bytes_resent");
    assert_eq!(lost, 10_000.0);
}

#[test]
fn periodic_loss_in_step_with_the_window_does_not_stop_a_transfer() {
    for sender in ["--arq go-back-n --window 4", "--cc reno"] {
        for period in [2, 4] {
            let flags = format!("{sender} --lose-every {period} --bytes 50kB --seconds 60");
            assert_eq!(json(&flags)["bytes_delivered"], 50_000, "{flags}");
        }
    }
}

#[test]
fn the_seed_decides_the_run() {
    let run = |seed| number(&format!("--loss 5% --seconds 2 --seed {seed}"), "bytes_delivered");
    assert_eq!(run(7), run(7));
    assert_ne!(run(7), run(8));
}

#[test]
fn a_transfer_of_a_given_size_is_summed_up_in_words() {
    let summary = Folder::new().succeed("sim --bytes 250kB --rate 100Mbps");
    assert!(
        summary.contains("100 Mbit/s, RTT 40 ms") && summary.contains("250 kB in"),
        "{summary}"
    );
}

#[test]
fn a_wrong_value_gets_a_message_that_names_its_flag() {
    let folder = Folder::new();
    let wrong = "--rate 100MB, --rate 0, --rate fast, --rtt 45, --rtt -5ms, --loss 5, --loss 101%, \
        --window 0, --window -1, --payload 0, --payload 70000, --lose-every 1, --seconds 0, \
        --seed x, --arq tcp, --cc fast, --mtu 500, --ecn 1MB, --queue 0, --bytes 1.5, \
        --window 2 --arq stop-and-wait, --mtu 1500 --payload 2000, --plot a.png, \
        --plot no/a.svg, --capture no/a.pcap, --diagram-from 1s, --plot a.svg --diagram a.svg, \
        --plot b.svg --capture b.svg";
    for flags in wrong.split(", ") {
        let message = folder.fail(&format!("sim {flags}"));
        assert!(message.contains(flags.split(' ').next().unwrap()), "{flags}: {message}");
    }
}

#[test]
fn a_link_that_loses_everything_is_an_error_and_is_still_drawn() {
    let folder = Folder::new();
    let message = folder.fail("sim --loss 100% --plot p.svg --diagram d.svg");
    assert!(message.contains("did not open"), "{message}");
    assert!(folder.svg_texts("d.svg").contains(&"REQUEST #1".into()));
    assert!(folder.svg_texts("p.svg").iter().any(|text| text.contains("loss 100%")));
}

#[test]
fn the_plot_has_its_three_charts_and_stays_small() {
    let folder = Folder::new();
    folder.succeed("sim --cc reno --seconds 20 --plot p.svg");
    let texts = folder.svg_texts("p.svg");
    for label in ["sequence (MB)", "window (kB)", "RTT (ms)", "resent", "congestion window"] {
        assert!(texts.contains(&label.into()), "{label} is not in {texts:?}");
    }
    assert!(folder.read("p.svg").len() < 200_000);
}

#[test]
fn the_diagram_shows_what_each_policy_resends() {
    let folder = Folder::new();
    let resent = |policy: &str| -> Vec<String> {
        let link = "--window 4 --payload 100 --bytes 800 --lose-every 6";
        folder.succeed(&format!("sim {link} --arq {policy} --diagram d.svg"));
        let labels = folder.svg_texts("d.svg").into_iter().filter(|text| text.ends_with("again"));
        labels.map(|label| label.split(' ').nth(1).unwrap().to_owned()).collect()
    };
    assert_eq!(resent("selective-repeat"), ["500:600"]);
    assert_eq!(resent("go-back-n"), ["500:600", "600:700", "700:800"]);

    folder.succeed("sim --seconds 2 --diagram d.svg --diagram-from 1s --diagram-packets 5");
    let texts = folder.svg_texts("d.svg");
    assert_eq!(texts.iter().filter(|text| text.contains('#')).count(), 5);
    let times: Vec<f64> = texts.iter().filter_map(|text| text.parse().ok()).collect();
    assert!(times.len() == 10 && times.iter().all(|&millis| millis >= 1000.0), "{times:?}");
}

#[test]
fn a_closed_pipe_ends_it_quietly() {
    let (reader, writer) = std::io::pipe().unwrap();
    drop(reader);
    let output = Folder::new().command("sim --seconds 1").stdout(writer).output().unwrap();
    assert_eq!((output.status.code(), text(&output.stderr)), (Some(0), String::new()));
}

#[cfg(target_os = "linux")]
#[test]
fn a_full_disk_is_reported() {
    for flag in ["--capture", "--plot"] {
        let message = Folder::new().fail(&format!("sim --seconds 1 {flag} /dev/full"));
        assert!(message.contains(flag) && message.contains("space"), "{message}");
    }
}

#[test]
fn a_trace_sets_the_rate_however_it_was_saved_and_a_bad_line_is_named() {
    let folder = Folder::new();
    folder.write("plain", "2\n4\n");
    folder.write("windows", "\u{feff}2\r\n\r\n4\r\n");
    folder.write("bad", "2\n\nsoon\n");
    let output: String = folder.succeed("sim --json --trace plain");
    assert_eq!(output, folder.succeed("sim --json --trace windows"));
    let goodput = serde_json::from_str::<Value>(&output).unwrap()["goodput_bps"].as_f64().unwrap();
    assert!((5.4e6..5.8e6).contains(&goodput), "{goodput}");
    assert!(folder.fail("sim --trace bad").contains("line 3"));
}

#[test]
fn each_shape_of_link_has_its_effect() {
    assert_goodput("--police 2M --bucket 20k", 1.9e6, 0.05);
    assert!(number("--return-rate 30k", "goodput_bps") < 9e6);
    assert!(number("--aggregate 100ms", "smoothed_rtt_seconds") > 0.1);
    let rtt = |queue: &str| {
        number(&format!("--cc cubic --queue 1M --discipline {queue}"), "smoothed_rtt_seconds")
    };
    assert!(rtt("drop-tail") > 0.3 && rtt("codel") < 0.06 && rtt("fq-codel") < 0.06);
}

#[test]
fn utilisation_is_of_what_a_trace_offered_during_the_run() {
    let folder = Folder::new();
    for (first, later) in [(1, 10), (10, 1)] {
        let times = (1..11_000).step_by(first).chain((11_000..60_000).step_by(later));
        folder.write("trace", times.map(|time| format!("{time}\n")).collect::<String>());
        let run: Value = serde_json::from_str(&folder.succeed("sim --json --trace trace")).unwrap();
        assert!((0.8..0.97).contains(&run["utilisation"].as_f64().unwrap()), "{run}");
    }
}
