//! `penstock-bench compare`: two saved reports, side by side.

mod figure;
mod saved;

use std::path::PathBuf;

use anyhow::{Result, ensure};
use clap::Args;

use self::figure::Figure;
use self::saved::{Machine, Report, Row, Scenario, Target};
use crate::report::{MEMORY_NOTE, Metric, number, printable, table};

const SIDES: [&str; 2] = ["old", "new"];

#[derive(Args)]
pub struct CompareFlags {
    /// A report.json, or the directory that holds one
    old: PathBuf,
    /// The report to set beside it
    new: PathBuf,
    /// Show every figure, and not only each row's main one and its 99th percentile
    #[arg(short, long)]
    all: bool,
}

pub fn run(flags: &CompareFlags) -> Result<()> {
    let (old, new) = (Report::read(&flags.old)?, Report::read(&flags.new)?);
    let mut lines: Vec<String> = preamble(&old, &new);
    let scenarios = Pairs::of(&old.scenarios, &new.scenarios, |scenario| &scenario.name);
    ensure!(!scenarios.shared.is_empty(), "the two reports have no scenario in common");
    for &[old, new] in &scenarios.shared {
        lines.push(String::new());
        lines.extend(scenario(old, new, flags.all));
    }
    lines.extend(changed_verdicts(&old.targets, &new.targets));
    lines.extend(scenarios.leftovers().flat_map(|line| [String::new(), line]));

    // Every word in a file is a stranger's.
    let text: String = lines.iter().map(|line| printable(line) + "\n").collect();
    Ok(table::show(&text)?)
}

fn preamble(old: &Report, new: &Report) -> Vec<String> {
    let mut lines: Vec<String> = Vec::new();
    for (side, report) in SIDES.into_iter().zip([old, new]) {
        let Report { penstock_version, rounds, .. } = report;
        let Machine { kernel, cpu, cores, .. } = &report.machine;
        lines.push(format!(
            "{side}: Penstock {penstock_version} on Linux {kernel}, {cores} cores of {cpu}. \
             Rounds: {rounds}."
        ));
        let unfinished: Option<&str> = (!report.complete).then_some("The run had not finished.");
        let warnings = report.warnings.iter().map(String::as_str).chain(unfinished);
        lines.extend(warnings.map(|warning| format!("  Warning: {warning}")));
    }
    if old.machine != new.machine {
        lines.push(
            "Warning: The machines or their settings differ. See how TCP's rows moved.".into(),
        );
    }
    lines.push(format!("Note: {MEMORY_NOTE}"));
    lines
}

fn scenario(old: &Scenario, new: &Scenario, shows_all: bool) -> Vec<String> {
    let [before, after] = [old, new].map(|it| format!("{} ({} s)", it.description, it.seconds));
    let mut lines: Vec<String> = vec![format!("{}: {after}", new.name)];
    if before != after {
        lines.push(format!("  Warning: the old one was {before}"));
    }
    for (side, scenario) in SIDES.into_iter().zip([old, new]) {
        lines.extend(scenario.skipped.iter().map(|why| format!("  skipped in the {side}: {why}")));
    }
    let rows = Pairs::of(&old.rows, &new.rows, |row| &row.transport);
    let mut cells: Vec<Vec<String>> =
        vec![["", "", "old", "new", "change", ""].map(String::from).into()];
    for &[old, new] in &rows.shared {
        for (index, figure) in Figure::shared_by(old, new).iter().enumerate() {
            if shows_all || index == 0 || figure.metric == Some(Metric::P99Us) {
                let transport: &str = if index == 0 { &new.transport } else { "" };
                let labels: [String; 2] = [printable(transport), printable(&figure.label())];
                cells.push(labels.into_iter().chain(figure.cells()).collect());
            }
        }
    }
    if cells.len() > 1 {
        lines.extend(table::align(&cells).lines().map(|line| line.trim_end().to_owned()));
    }
    for (side, scenario) in SIDES.into_iter().zip([old, new]) {
        lines.extend(scenario.rows.iter().filter_map(|row| failure(side, row)));
    }
    lines.extend(rows.leftovers().map(|line| format!("  {line}")));
    lines
}

fn failure(side: &str, row: &Row) -> Option<String> {
    let (reason, failed, all) = (row.failures().next()?, row.failures().count(), row.rounds.len());
    Some(format!("  FAILED {} in the {side}, {failed} of {all} rounds: {reason}", row.transport))
}

/// Of the targets that both runs judged.
fn changed_verdicts(old: &[Target], new: &[Target]) -> Vec<String> {
    let show = |target: &Target| match target.measured {
        Some(value) => format!("{} ({})", target.verdict, number(value)),
        None => target.verdict.clone(),
    };
    let changes: Vec<String> = (Pairs::of(old, new, |target| &target.description).shared.iter())
        .filter(|pair| pair.iter().all(|target| target.verdict != "not_measured"))
        .filter(|[old, new]| old.verdict != new.verdict)
        .map(|[old, new]| format!("  {}: {} before, {} now", new.description, show(old), show(new)))
        .collect();
    if changes.is_empty() {
        return changes;
    }
    [String::new(), "Targets whose verdict changed".to_owned()].into_iter().chain(changes).collect()
}

/// Two lists, matched by name.
struct Pairs<'a, T> {
    shared: Vec<[&'a T; 2]>,
    /// The names that only the old list has, and those that only the new one has.
    alone: [Vec<&'a str>; 2],
}

impl<'a, T> Pairs<'a, T> {
    fn of(old: &'a [T], new: &'a [T], name: fn(&T) -> &String) -> Self {
        let find = |item: &T, among: &'a [T]| among.iter().find(|other| name(other) == name(item));
        let alone = |list: &'a [T], other: &'a [T]| -> Vec<&'a str> {
            let unmatched = list.iter().filter(|item| find(item, other).is_none());
            unmatched.map(|item| name(item).as_str()).collect()
        };
        Self {
            shared: new.iter().filter_map(|item| Some([find(item, old)?, item])).collect(),
            alone: [alone(old, new), alone(new, old)],
        }
    }

    fn leftovers(&self) -> impl Iterator<Item = String> {
        let sides = SIDES.into_iter().zip(&self.alone).filter(|(_, names)| !names.is_empty());
        sides.map(|(side, names)| format!("Only in the {side}: {}", names.join(", ")))
    }
}
