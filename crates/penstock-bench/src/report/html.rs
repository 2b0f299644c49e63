//! The report as one page that needs no script, font or network.

use std::fmt::Write;

use anyhow::Result;
use html_escape::encode_text as escape;

use super::format::{Judgement, Report, ScenarioReport, Verdict};
use super::metric::number;
use super::plots::{self, Plot};
use super::table;

pub fn render(report: &Report) -> Result<String> {
    let mut page = String::new();
    write!(
        page,
        "<!doctype html><html lang=en><meta charset=utf-8>\
         <meta name=viewport content='width=device-width, initial-scale=1'>\
         <title>Penstock benchmark</title><style>{}</style><h1>Penstock benchmark</h1>\
         <p>{} Figures are medians, with the least and greatest round beneath. \
         Compare them only within this report.</p>",
        include_str!("style.css"),
        escape(&report.heading()),
    )?;
    let unfinished = (!report.complete).then_some("The run had not finished.");
    for warning in report.warnings.iter().map(String::as_str).chain(unfinished) {
        write!(page, "<p class=warning>{}</p>", escape(warning))?;
    }
    report.verdict.iter().try_for_each(|text| write!(page, "<p><b>{}</b></p>", escape(text)))?;
    report.notes.iter().try_for_each(|note| write!(page, "<p>{}</p>", escape(note)))?;
    write_targets(&mut page, &report.targets)?;
    if let Some(plot) = plots::goodput_against_loss(&report.scenarios)? {
        page += "<h2>Goodput against loss</h2>";
        write_plot(&mut page, &plot)?;
    }
    for (index, plot) in plots::time_against_size(&report.scenarios)?.iter().enumerate() {
        page += if index == 0 { "<h2>Time against size</h2>" } else { "" };
        write_plot(&mut page, plot)?;
    }
    for group in report.scenarios.chunk_by(|left, right| left.group == right.group) {
        write!(page, "<h2>Scenarios: {}</h2>", escape(group[0].group))?;
        group.iter().try_for_each(|scenario| write_scenario(&mut page, scenario))?;
    }
    if !report.emulator_check.is_empty() {
        page += "<h2>Emulator check</h2><ul>";
        for reading in &report.emulator_check {
            write!(page, "<li>{}</li>", escape(&table::describe_reading(reading)))?;
        }
        page += "</ul>";
    }
    Ok(page + "</html>\n")
}

fn write_targets(page: &mut String, targets: &[Judgement]) -> Result<()> {
    if targets.is_empty() {
        return Ok(());
    }
    write!(page, "<h2>Targets</h2><p>{}.</p>", table::score(targets))?;
    let (unmeasured, judged): (Vec<_>, Vec<_>) =
        targets.iter().partition(|target| target.verdict == Verdict::NotMeasured);
    write_target_table(page, &judged)?;
    if !unmeasured.is_empty() {
        *page += "<details><summary>Not measured</summary>";
        write_target_table(page, &unmeasured)?;
        *page += "</details>";
    }
    Ok(())
}

fn write_target_table(page: &mut String, targets: &[&Judgement]) -> Result<()> {
    if targets.is_empty() {
        return Ok(());
    }
    *page += "<div class=scroll><table><tr><th>Target<th>Measured<th>Bound<th>Verdict";
    for target in targets {
        let class = match target.verdict {
            Verdict::Met => "good",
            Verdict::Missed | Verdict::Failed => "bad",
            Verdict::NotMeasured => "faint",
        };
        let [description, measured, bounds, verdict] = table::target_cells(target);
        let description = escape(&description);
        write!(page, "<tr><td>{description}<td>{measured}<td>{bounds}<td class={class}>{verdict}")?;
    }
    *page += "</table></div>";
    Ok(())
}

fn write_scenario(page: &mut String, scenario: &ScenarioReport) -> Result<()> {
    let (name, description) = (escape(scenario.name), escape(&scenario.description));
    write!(
        page,
        "<h3>{name} <span class=faint>{description} ({} s)</span></h3>",
        scenario.seconds
    )?;
    if let Some(reason) = &scenario.skipped {
        return Ok(write!(page, "<p class=warning>Skipped: {}</p>", escape(reason))?);
    }
    write_figures(page, scenario)?;
    for row in &scenario.rows {
        for (round, reason) in row.failures() {
            let (transport, reason) = (row.transport, escape(reason));
            write!(page, "<p class=bad>{transport} failed in round {round}: {reason}</p>")?;
        }
    }
    for plot in [plots::rate_over_time(scenario)?, plots::latency(scenario)?].iter().flatten() {
        write_plot(page, plot)?;
    }
    Ok(())
}

fn write_figures(page: &mut String, scenario: &ScenarioReport) -> Result<()> {
    let metrics = scenario.metrics();
    if metrics.is_empty() {
        return Ok(());
    }
    *page += "<div class=scroll><table><tr><th>transport";
    for (heading, unit) in metrics.iter().map(|metric| metric.heading()) {
        write!(page, "<th>{heading}<small>{unit}</small>")?;
    }
    for row in &scenario.rows {
        let class = if row.transport.is_penstock() { " class=ours" } else { "" };
        write!(page, "<tr{class}><td>{}", row.transport)?;
        for metric in &metrics {
            let spread = row.summary.get(metric);
            write!(page, "<td>{}", spread.map_or("-".to_owned(), |spread| number(spread.median)))?;
            if let Some(spread) = spread.filter(|spread| spread.min < spread.max) {
                write!(page, "<small>{} to {}</small>", number(spread.min), number(spread.max))?;
            }
        }
    }
    *page += "</table></div>";
    Ok(())
}

fn write_plot(page: &mut String, plot: &Plot) -> Result<()> {
    write!(page, "<figure>{}<figcaption>{}", plot.svg, escape(&plot.caption))?;
    for &transport in &plot.legend {
        let plotters::style::RGBColor(red, green, blue) = plots::colour(transport);
        write!(
            page,
            "<span><i style='background:rgb({red},{green},{blue})'></i>{transport}</span>"
        )?;
    }
    *page += "</figcaption></figure>";
    Ok(())
}
