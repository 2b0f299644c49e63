//! `penstock-bench compare`, on the release's reports and on changed copies of them.

use std::path::{Path, PathBuf};
use std::process::{Command, Output};

use serde_json::{Value, json};

const PROGRAM: &str = env!("CARGO_BIN_EXE_penstock-bench");

fn records() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../../compatibility/records")
}

fn compare(old: &Path, new: &Path, flags: &[&str]) -> Output {
    Command::new(PROGRAM).arg("compare").args([old, new]).args(flags).output().unwrap()
}

/// The lines of a comparison that must succeed, with single spaces.
#[track_caller]
fn lines(output: Output) -> Vec<String> {
    assert!(output.status.success(), "{output:?}");
    let text = String::from_utf8(output.stdout).unwrap();
    text.lines().map(|line| line.split_whitespace().collect::<Vec<_>>().join(" ")).collect()
}

fn compare_values(old: &Value, new: &Value, flags: &[&str]) -> Output {
    let folder = tempfile::tempdir().unwrap();
    let [old, new] = [("old", old), ("new", new)].map(|(name, report)| {
        std::fs::write(folder.path().join(name), report.to_string()).unwrap();
        folder.path().join(name)
    });
    compare(&old, &new, flags)
}

/// A released report whose one scenario has one row of three rounds.
fn report(summary: Value) -> Value {
    let file = std::fs::read(records().join("f2711aa/reports/failed.json")).unwrap();
    let mut report: Value = serde_json::from_slice(&file).unwrap();
    let row: &mut Value = &mut report["scenarios"][0]["rows"][0];
    (row["summary"], row["rounds"]) = (summary, vec![json!({"outcome": "measured"}); 3].into());
    report
}

fn around(median: f64) -> Value {
    json!({"median": median, "min": median - 1.0, "max": median + 1.0})
}

#[track_caller]
fn assert_has(lines: &[String], expected: &[&str]) {
    for words in expected {
        assert!(lines.iter().any(|line| line.contains(words)), "no {words:?} in {lines:#?}");
    }
}

#[test]
fn every_released_report_is_read() {
    let releases = std::fs::read_dir(records()).unwrap();
    let files =
        releases.flat_map(|it| std::fs::read_dir(it.unwrap().path().join("reports")).unwrap());
    let compared: Vec<Vec<String>> = files
        .map(|it| it.unwrap().path())
        .map(|file| lines(compare(&file, &file, &["--all"])))
        .collect();
    assert_has(
        &compared.concat(),
        &["goodput Mbit/s", "+0.0%", "FAILED penstock in the old, 1 of 1"],
    );
}

#[test]
fn a_fresh_report_is_set_beside_the_releases() {
    let out = tempfile::tempdir().unwrap();
    let mut run = Command::new(PROGRAM);
    let run = run.args(["run", "echo", "-tpenstock", "-r1", "-d0.3", "-o"]).arg(out.path());
    let printed = lines(run.output().unwrap());
    let compared =
        lines(compare(&records().join("f2711aa/reports/measured.json"), out.path(), &[]));
    assert_has(&compared, &["echo: ", "penstock mean µs", "one round", "Only in the old: "]);

    let files =
        ["report.json", "report.html"].map(|name| std::fs::read_to_string(out.path().join(name)));
    for text in [printed.concat(), compared.concat()].into_iter().chain(files.map(Result::unwrap)) {
        assert!(text.contains("Kernel TCP's memory is not counted"), "{text}");
    }
}

#[test]
fn a_change_is_judged_by_its_direction_and_the_spread() {
    let old = report(json!({
        "goodput_mbit_s": around(50.0), "p99_us": around(100.0), "p50_us": around(80.0),
        "share_percent": around(0.0), "from_the_future": around(5.0),
    }));
    let new = report(json!({
        "goodput_mbit_s": around(75.0), "p99_us": around(110.0), "p50_us": around(78.4),
        "share_percent": around(30.0), "from_the_future": around(-5000.0),
    }));
    let brief = lines(compare_values(&old, &new, &[]));
    assert_has(
        &brief,
        &["penstock goodput Mbit/s 50.0 75.0 +50.0% better", "100.0 110.0 +10.0% WORSE"],
    );
    assert!(!brief.concat().contains("p50") && !brief.concat().contains("differ"), "{brief:#?}");
    assert_has(
        &lines(compare_values(&old, &new, &["--all"])),
        &[
            "p50 µs 80.0 78.4 -2.0% within the spread",
            "0 30.0 - higher",
            "from_the_future 5.00 -5,000",
        ],
    );
}

#[test]
fn what_else_differs_is_said_and_stays_text() {
    let old = report(json!({"mean_us": around(10.0)}));
    let mut new: Value = old.clone();
    (new["complete"], new["machine"]["cpu"]) = (false.into(), "evil\x1b[2J\nchip".into());
    (new["targets"][0]["verdict"], new["targets"][0]["measured"]) = ("met".into(), 1.05.into());
    new["scenarios"][0]["seconds"] = 9.into();
    new["scenarios"][0]["rows"][0]["transport"] = "pigeon".into();
    assert_has(
        &lines(compare_values(&old, &new, &[])),
        &[
            "evil [2J chip",
            "had not finished",
            "machines or their settings differ",
            "the old one was 64-byte echo, both sides on one core (3 s)",
            "Only in the new: pigeon",
            "echo: time / tcp-cubic: failed before, met (1.050) now",
        ],
    );
}

#[test]
fn a_file_that_will_not_do_is_named_with_the_cause() {
    let good = report(json!({}));
    let with = |pointer: &str, value: Value| {
        let mut changed: Value = good.clone();
        *changed.pointer_mut(pointer).unwrap() = value;
        compare_values(&good, &changed, &[])
    };
    let manifest = Path::new(env!("CARGO_MANIFEST_DIR")).join("Cargo.toml");
    for (output, cause) in [
        (with("/format", "other".into()), "new: it is not a report"),
        (with("/version", 2.into()), "its version is 2"),
        (with("/scenarios/0/rows", 1.into()), "it is damaged"),
        (with("/scenarios/0/name", "other".into()), "no scenario in common"),
        (compare(&manifest, &manifest, &[]), "Cargo.toml: it is not JSON"),
        (compare(&records(), &records(), &[]), "report.json: "),
    ] {
        let message = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.code() == Some(1) && message.contains(cause), "{message}");
    }
}

#[test]
fn a_version_is_read_as_a_number_however_it_is_written() {
    let old = report(json!({"mean_us": around(10.0)}));
    let mut new: Value = old.clone();
    new["version"] = 1.0.into();
    assert_eq!(new["version"].to_string(), "1.0");
    assert_has(&lines(compare_values(&old, &new, &[])), &["mean µs 10.0 10.0"]);
    new["version"] = 1.5.into();
    assert_eq!(compare_values(&old, &new, &[]).status.code(), Some(1));
}
