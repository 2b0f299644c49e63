//! The report as text for a terminal.

use std::io::{self, ErrorKind, Write as _};

use super::format::{Judgement, Report, Row, ScenarioReport, Verdict};
use super::metric::number;
use crate::path::check::Reading;

/// Writes to standard output. A reader that has gone, as `head` does, is no error.
pub fn show(text: &str) -> io::Result<()> {
    match io::stdout().write_all(text.as_bytes()) {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(()),
        result => result,
    }
}

pub fn preamble(report: &Report) -> String {
    let mut text = report.heading() + "\n";
    for warning in &report.warnings {
        text += &format!("Warning: {warning}\n");
    }
    for note in &report.notes {
        text += &format!("Note: {note}\n");
    }
    for reading in &report.emulator_check {
        text += &format!("Emulator check: {}\n", describe_reading(reading));
    }
    text
}

pub fn scenario(result: &ScenarioReport) -> String {
    let mut text = format!("\n{}: {} ({} s)\n", result.name, result.description, result.seconds);
    if let Some(reason) = &result.skipped {
        return text + &format!("  skipped: {reason}\n");
    }
    let metrics = result.metrics();
    let has_spread = result.rows.iter().any(|row| row.measurements().count() > 1);
    let mut lines = vec![vec![String::new()], vec![String::new()]];
    lines.extend(result.rows.iter().map(|row| vec![row.transport.to_string()]));
    for (column, metric) in metrics.iter().enumerate() {
        let mut add_column = |(heading, unit): (&str, &str), cell: &dyn Fn(&Row) -> Option<_>| {
            let cells = result.rows.iter().map(|row| cell(row).unwrap_or("-".to_owned()));
            let cells = [heading.to_owned(), unit.to_owned()].into_iter().chain(cells);
            lines.iter_mut().zip(cells).for_each(|(line, cell)| line.push(cell));
        };
        add_column(metric.heading(), &|row| Some(number(row.summary.get(metric)?.median)));
        if column == 0 && has_spread {
            add_column(("", "min..max"), &|row| {
                row.summary.get(metric).map(|it| format!("{}..{}", number(it.min), number(it.max)))
            });
        }
    }
    if !metrics.is_empty() {
        text += &align(&lines);
    }
    for row in &result.rows {
        for (round, reason) in row.failures() {
            text += &format!("  FAILED {}, round {round}: {reason}\n", row.transport);
        }
    }
    text
}

pub fn targets(targets: &[Judgement]) -> String {
    let judged = targets.iter().filter(|target| target.verdict != Verdict::NotMeasured);
    let lines: Vec<_> = judged.map(|target| target_cells(target).to_vec()).collect();
    if lines.is_empty() {
        return String::new();
    }
    format!("\nTargets: {}\n{}", score(targets), align(&lines))
}

pub(super) fn score(targets: &[Judgement]) -> String {
    let count = |verdict| targets.iter().filter(|target| target.verdict == verdict).count();
    let (met, unmeasured) = (count(Verdict::Met), count(Verdict::NotMeasured));
    format!("{met} met, {} not met, {unmeasured} not measured", targets.len() - met - unmeasured)
}

/// The description, the measured value, the bounds and the verdict.
pub(super) fn target_cells(target: &Judgement) -> [String; 4] {
    let bounds = match (target.at_least, target.at_most) {
        (Some(least), Some(most)) => format!("{least} to {most}"),
        (Some(least), None) => format!("at least {least}"),
        (None, Some(most)) => format!("at most {most}"),
        (None, None) => String::new(),
    };
    let verdict = match target.verdict {
        Verdict::Met => "met",
        Verdict::Missed => "MISSED",
        Verdict::Failed => "FAILED",
        Verdict::NotMeasured => "not measured",
    };
    let measured = target.measured.map_or("-".to_owned(), number);
    [target.description.clone(), measured, bounds, verdict.to_owned()]
}

pub(super) fn describe_reading(reading: &Reading) -> String {
    let Reading { name, set, measured, tolerance } = *reading;
    let verdict = if reading.holds() { "ok" } else { "FAILED" };
    format!("{name} set to {set}, measured {measured:.2} (within {tolerance:.2}: {verdict})")
}

/// The first column to the left, the others to the right.
pub fn align(lines: &[Vec<String>]) -> String {
    let width = |column: usize| lines.iter().map(|line| line[column].chars().count()).max();
    let mut text = String::new();
    for line in lines {
        for (column, cell) in line.iter().enumerate() {
            let width = width(column).unwrap_or(0);
            text += &match column {
                0 => format!("  {cell:<width$}"),
                _ => format!("  {cell:>width$}"),
            };
        }
        text.push('\n');
    }
    text
}
