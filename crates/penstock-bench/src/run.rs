//! A whole run: choose the trials, take turns through them, and keep the report up to date.

use std::time::Duration;

use anyhow::{Result, bail, ensure};
use indicatif::{FormattedDuration, ProgressBar, ProgressStyle};

use crate::options::Options;
use crate::path::{Obstacles, Traces, check};
use crate::report::{self, Metric, Report, Row, ScenarioReport, table};
use crate::scenario::{Group, Scenario};
use crate::trial::{MOST_RESTING_PERCENT, Trial};

const DEFAULT_ROUNDS: u32 = 3;
const QUICK_WINDOW: Duration = Duration::from_secs(2);
const DISTURBANCES: [(Metric, f64, &str); 3] = [
    (Metric::EmulatorLatePercent, 2.0, "The emulator was late with over 2% of the packets"),
    (Metric::OtherCpuPercent, 20.0, "Other work took over 20% of a core"),
    (
        Metric::RestingCpuPercent,
        MOST_RESTING_PERCENT,
        "The machine was too busy to measure its CPU time",
    ),
];
/// The check's own pings would fill a slower link.
const SLOWEST_CHECK: u64 = 20_000_000;
const EMULATOR_CHECK_ATTEMPTS: u64 = 3;

pub fn run(mut groups: Vec<Group>, options: &Options) -> Result<()> {
    let targets: Vec<_> = groups.iter_mut().flat_map(|group| group.targets.drain(..)).collect();
    let (scenarios, results): (Vec<_>, Vec<_>) = select(groups, options)?.into_iter().unzip();
    let rounds = options.rounds.unwrap_or(if options.quick { 1 } else { DEFAULT_ROUNDS });
    let mut report = Report::new(rounds, options.seed, results);
    report::save(&report, &options.out)?;
    let obstacles = survey(&scenarios, options, &mut report)?;
    table::show(&table::preamble(&report))?;

    let progress = progress_bar(&scenarios, &report);
    // Rounds are the outer loop, so that a slow spell of the machine touches each figure once.
    for round in 0..rounds {
        for (index, scenario) in scenarios.iter().enumerate() {
            let rows = &mut report.scenarios[index].rows;
            let count = rows.len();
            for turn in 0..count {
                let row = &mut rows[(turn + round as usize) % count];
                progress.set_message(format!(
                    "round {}/{rounds}: {}, {}",
                    round + 1,
                    scenario.name,
                    row.transport
                ));
                let outcome = scenario.experiment.run(&Trial {
                    transport: row.transport,
                    window: scenario.window,
                    seed: options.seed.wrapping_add(round.into()),
                    traces: Traces { down: options.trace_down, up: options.trace_up },
                    obstacles: &obstacles,
                    wrap_server: options.wrap_server.as_ref(),
                    wrap_client: options.wrap_client.as_ref(),
                });
                row.record(match scenario.is_custom {
                    true => outcome.map(report::Measurement::without_unsupported_percentiles),
                    false => outcome,
                });
                progress.inc(trial_millis(scenario));
            }
            report.targets = targets.iter().map(|target| target.judge(&report.scenarios)).collect();
            report::save(&report, &options.out)?;
            if round + 1 == rounds {
                progress.suspend(|| table::show(&table::scenario(&report.scenarios[index])))?;
            }
        }
    }
    progress.finish_and_clear();
    for warning in disturbances(&report) {
        table::show(&format!("Warning: {warning}\n"))?;
        report.warnings.push(warning);
    }
    let custom = scenarios.iter().zip(&report.scenarios).find(|(scenario, _)| scenario.is_custom);
    report.verdict = custom.and_then(|(_, result)| report::verdict::of(result));
    report.complete = true;
    report::save(&report, &options.out)?;
    table::show(&table::targets(&report.targets))?;
    table::show(&format!("\nWrote report.json and report.html in {}\n", options.out.display()))?;
    report.verdict.iter().try_for_each(|verdict| table::show(&format!("\n{verdict}\n")))?;

    let rows = || report.scenarios.iter().flat_map(|scenario| &scenario.rows);
    ensure!(rows().any(|row| !row.summary.is_empty()), "nothing could be measured");
    let failed = rows().filter(|row| row.transport.is_penstock()).flat_map(Row::failures).count();
    ensure!(failed == 0, "{failed} of Penstock's trials failed");
    Ok(())
}

/// The scenarios that the options ask for, each with its empty result.
fn select(groups: Vec<Group>, options: &Options) -> Result<Vec<(Scenario, ScenarioReport)>> {
    let matches = |pattern: &str, group: &str, name: &str| match pattern.strip_suffix('*') {
        Some(prefix) => name.starts_with(prefix),
        None => pattern == name || pattern == group,
    };
    let mut chosen: Vec<(&str, Scenario)> = groups
        .into_iter()
        .flat_map(|group| group.scenarios.into_iter().map(move |scenario| (group.name, scenario)))
        .collect();
    for pattern in &options.scenarios {
        let is_known = chosen.iter().any(|(group, it)| matches(pattern, group, it.name));
        ensure!(is_known, "no scenario here matches `{pattern}`; see `penstock-bench list`");
    }
    chosen.retain(|(group, scenario)| {
        let mut patterns = options.scenarios.iter();
        match options.scenarios.is_empty() {
            true => !options.quick || scenario.quick_window.is_some(),
            false => patterns.any(|pattern| matches(pattern, group, scenario.name)),
        }
    });
    for transport in &options.transports {
        if let Some(lack) = transport.lack() {
            bail!("{transport} needs {lack}");
        }
        let is_used = chosen.iter().any(|(_, scenario)| scenario.transports.contains(transport));
        ensure!(is_used, "no chosen scenario runs {transport}; see `penstock-bench list`");
    }

    let prepared = chosen.into_iter().filter_map(|(group, mut scenario)| {
        let quick = options.quick.then(|| scenario.quick_window.unwrap_or(QUICK_WINDOW));
        let window = options.duration.or(quick).unwrap_or(scenario.window);
        let wanted = scenario.transports.iter().copied().filter(|transport| {
            transport.is_built_in()
                && (options.transports.is_empty() || options.transports.contains(transport))
        });
        let result = ScenarioReport {
            name: scenario.name,
            group,
            description: scenario.description.clone(),
            seconds: window.as_secs_f64(),
            standard_seconds: scenario.window.as_secs_f64(),
            loss_percent: scenario.loss_percent,
            size_point: scenario.size_point,
            skipped: None,
            rows: wanted.map(Row::new).collect(),
        };
        scenario.window = window;
        (!result.rows.is_empty()).then_some((scenario, result))
    });
    Ok(prepared.collect())
}

/// Finds what this machine cannot run, marks it as skipped, and notes what weakens the figures.
fn survey(scenarios: &[Scenario], options: &Options, report: &mut Report) -> Result<Obstacles> {
    let mut warn = |text: &str| report.warnings.push(text.to_owned());
    if cfg!(debug_assertions) {
        warn("This is a debug build, which slows everything but the kernel. Use --release.");
    }
    if !crate::os::IS_LINUX {
        warn(
            "Off Linux, tcp-cubic is the system's default TCP, no side is pinned to a core, and memory is not measured.",
        );
    }
    if options.wrap_server.is_some() || options.wrap_client.is_some() {
        warn("A side ran under another command, which may have slowed it.");
    }
    if report.scenarios.iter().any(|result| result.seconds != result.standard_seconds) {
        warn("The windows are not the standard ones, for which the targets are set.");
    }

    for (flag, trace) in [("--trace-down", options.trace_down), ("--trace-up", options.trace_up)] {
        if let Some(trace) = trace {
            let is_used = scenarios.iter().any(|scenario| scenario.name == "cellular");
            ensure!(is_used, "{flag} is for the `cellular` scenario, which is not chosen");
            warn(&format!("`cellular` runs on the {flag} given: {trace:?}."));
        }
    }

    let mut obstacles = Obstacles::find();
    let links = scenarios.iter().filter_map(|scenario| scenario.experiment.emulated_link());
    let fastest =
        links.map(|link| link.bits_per_second()).max().map(|rate| rate.max(SLOWEST_CHECK));
    if let Some(rate) = fastest.filter(|_| obstacles.emulator.is_none()) {
        if options.skip_emulator_check {
            warn("The emulator was not checked.");
        } else {
            let mut holds = false;
            for attempt in 0..EMULATOR_CHECK_ATTEMPTS {
                report.emulator_check = check::measure(rate, options.seed.wrapping_add(attempt))?;
                holds = report.emulator_check.iter().all(check::Reading::holds);
                if holds {
                    break;
                }
            }
            let failure =
                "the emulator failed its check; is the machine busy, or the rate too high?";
            obstacles.emulator = (!holds).then(|| failure.to_owned());
        }
    }

    for (scenario, result) in scenarios.iter().zip(&mut report.scenarios) {
        result.skipped = scenario.experiment.obstacle(&obstacles);
        if result.skipped.is_some() {
            result.rows.clear();
        }
    }
    Ok(obstacles)
}

fn disturbances(report: &Report) -> Vec<String> {
    let warnings = DISTURBANCES.iter().filter_map(|&(metric, tolerable, what)| {
        let is_disturbed =
            |row: &Row| row.summary.get(&metric).is_some_and(|it| it.median > tolerable);
        let disturbed = report.scenarios.iter().filter(|it| it.rows.iter().any(is_disturbed));
        let names: Vec<_> = disturbed.map(|scenario| scenario.name).collect();
        (!names.is_empty()).then(|| format!("{what} in: {}.", names.join(", ")))
    });
    warnings.collect()
}

fn trial_millis(scenario: &Scenario) -> u64 {
    scenario.experiment.expected_time(scenario.window).as_millis() as u64
}

fn progress_bar(scenarios: &[Scenario], report: &Report) -> ProgressBar {
    let each_round = scenarios.iter().zip(&report.scenarios);
    let each_round = each_round.map(|(it, result)| trial_millis(it) * result.rows.len() as u64);
    let millis = each_round.sum::<u64>() * u64::from(report.rounds);
    let expected = FormattedDuration(Duration::from_millis(millis));
    eprintln!("The trials will take about {expected}.");
    let style = ProgressStyle::with_template("{elapsed_precise} {bar:30} {percent:>3}% {wide_msg}");
    let progress = ProgressBar::new(millis).with_style(style.expect("the template is valid"));
    progress.enable_steady_tick(Duration::from_secs(1));
    progress
}
