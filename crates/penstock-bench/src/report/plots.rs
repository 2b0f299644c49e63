//! The report's plots, as SVG.

use std::ops::Range;

use anyhow::Result;
use plotters::prelude::*;

use super::format::ScenarioReport;
use super::metric::{Metric, number};
use crate::job::Transport;

const SIZE: (u32, u32) = (760, 280);
const MOST_POINTS: usize = 75;
/// The 99.99th percentile.
const MOST_NINES: f64 = 4.0;

pub struct Plot {
    pub svg: String,
    pub caption: String,
    pub legend: Vec<Transport>,
}

type Line = (Transport, Vec<(f64, f64)>);

struct Axis<'a> {
    title: &'a str,
    range: Range<f64>,
    label: &'a dyn Fn(&f64) -> String,
}

pub fn colour(transport: Transport) -> RGBColor {
    use Transport::*;
    match transport {
        Penstock | PenstockUdp => RGBColor(0, 90, 181),
        PenstockShared | PenstockUdpBatch | PenstockFromTcp => RGBColor(86, 180, 233),
        PenstockEarly | PenstockTlsEarly | PenstockFallback => RGBColor(20, 20, 70),
        PenstockToTcp | PenstockTls => RGBColor(0, 140, 160),
        TcpCubic | TcpTls | TokioUdp => RGBColor(213, 94, 0),
        TcpBbr | TcpBbrTls => RGBColor(230, 175, 0),
        TcpCubicTuned => RGBColor(130, 30, 20),
        TcpFastOpen | TcpThin => RGBColor(150, 90, 200),
        TcpBbrTuned => RGBColor(125, 105, 20),
        QuinnCubic => RGBColor(0, 158, 115),
        QuinnBbr | QuinnJumbo => RGBColor(140, 200, 80),
        QuinnEarly => RGBColor(0, 90, 60),
        Kcp => RGBColor(204, 121, 167),
        BareUdp => RGBColor(130, 130, 130),
    }
}

/// A line for each transport, with a point from each scenario that `place` puts on the x axis.
/// There are none unless some transport has two points.
fn across(
    scenarios: &[ScenarioReport],
    place: impl Fn(&ScenarioReport) -> Option<f64>,
    metric: Metric,
) -> Vec<Line> {
    let mut lines: Vec<Line> = Vec::new();
    for scenario in scenarios {
        for row in &scenario.rows {
            let value: Option<f64> = row.summary.get(&metric).map(|spread| spread.median);
            let Some(point) = place(scenario).zip(value) else { continue };
            match lines.iter_mut().find(|(transport, _)| *transport == row.transport) {
                Some((_, points)) => points.push(point),
                None => lines.push((row.transport, vec![point])),
            }
        }
    }
    if lines.iter().all(|(_, points)| points.len() < 2) { Vec::new() } else { lines }
}

pub fn time_against_size(scenarios: &[ScenarioReport]) -> Result<Vec<Plot>> {
    let points = scenarios.iter().filter_map(|scenario| scenario.size_point);
    let mut captions: Vec<&str> = points.map(|point| point.caption).collect();
    captions.dedup();
    let plot = |caption: &str| {
        let kilobytes = |scenario: &ScenarioReport| {
            let point = scenario.size_point.filter(|point| point.caption == caption)?;
            Some((point.bytes as f64 / 1000.0).log10())
        };
        let mut lines: Vec<Line> = across(scenarios, kilobytes, Metric::P50Us);
        for (_, time) in lines.iter_mut().flat_map(|(_, points)| points) {
            *time = (time.max(1.0) / 1000.0).log10();
        }
        let x = Axis {
            title: "KB (log scale)",
            range: -0.1..extent(&lines).0 + 0.1,
            label: &|exponent| match exponent.fract() {
                0.0 => tick(&10f64.powf(*exponent)),
                _ => String::new(),
            },
        };
        draw(caption, x, log_axis("ms (log scale)", &lines), lines, true).transpose()
    };
    captions.into_iter().filter_map(plot).collect()
}

pub fn goodput_against_loss(scenarios: &[ScenarioReport]) -> Result<Option<Plot>> {
    // A square root spreads out the low rates, where most of the change is.
    let root_of_loss = |scenario: &ScenarioReport| scenario.loss_percent.map(f64::sqrt);
    let lines: Vec<Line> = across(scenarios, root_of_loss, Metric::GoodputMbitS);
    let (right, top) = extent(&lines);
    let x = Axis {
        title: "loss each way, % (square-root scale)",
        range: 0.0..right * 1.02,
        label: &|root| format!("{}", (root * root * 100.0).round() / 100.0),
    };
    draw("Median goodput at 100 Mbit/s and 40 ms.", x, goodput_axis(top), lines, true)
}

pub fn rate_over_time(scenario: &ScenarioReport) -> Result<Option<Plot>> {
    let lines = scenario.rows.iter().filter_map(|row| {
        let steps = &row.typical_round(Metric::GoodputMbitS)?.rate_over_time;
        let merged = steps.chunks(steps.len().div_ceil(MOST_POINTS).max(1)).map(|steps| {
            let rate = steps.iter().map(|(_, rate)| rate).sum::<f64>() / steps.len() as f64;
            (steps[steps.len() - 1].0, rate)
        });
        Some((row.transport, merged.collect()))
    });
    let lines: Vec<Line> = lines.collect();
    let (right, top) = extent(&lines);
    let x = Axis { title: "seconds", range: 0.0..right, label: &tick };
    let caption =
        "Rate at the reader in the median round. Data held behind a loss arrives at once.";
    draw(caption, x, goodput_axis(top), lines, false)
}

pub fn latency(scenario: &ScenarioReport) -> Result<Option<Plot>> {
    let lines = scenario.rows.iter().filter_map(|row| {
        let percentiles = row.typical_round(Metric::P99Us)?.latency.iter();
        let points = percentiles.map(|&(percentile, micros)| {
            (-(1.0 - percentile / 100.0).log10(), micros.max(1.0).log10())
        });
        Some((row.transport, points.filter(|&(nines, _)| nines < MOST_NINES + 0.01).collect()))
    });
    let lines: Vec<Line> = lines.collect();
    let x = Axis {
        title: "percentile",
        range: 0.0..MOST_NINES + 0.1,
        label: &|nines| match nines.fract() {
            0.0 => tick(&(100.0 - 100.0 / 10f64.powf(*nines))),
            _ => String::new(),
        },
    };
    let y: Axis = log_axis("µs (log scale)", &lines);
    draw("Time for an exchange, in the round with the median p99.", x, y, lines, false)
}

/// For lines whose heights are logarithms.
fn log_axis(title: &'static str, lines: &[Line]) -> Axis<'static> {
    let (_, top) = extent(lines);
    let bottom = lines.iter().flat_map(|(_, points)| points).fold(top, |low, at| low.min(at.1));
    Axis {
        title,
        range: bottom - 0.1..top + 0.1,
        label: &|exponent| {
            let unit = 10f64.powf(exponent.floor() - 1.0);
            tick(&((10f64.powf(*exponent) / unit).round() * unit))
        },
    }
}

fn goodput_axis(top: f64) -> Axis<'static> {
    Axis { title: "Mbit/s", range: 0.0..top * 1.05, label: &tick }
}

fn tick(value: &f64) -> String {
    if *value >= 1000.0 { number(*value) } else { ((value * 100.0).round() / 100.0).to_string() }
}

fn extent(lines: &[Line]) -> (f64, f64) {
    let points = lines.iter().flat_map(|(_, points)| points);
    points.fold((0.0, 0.0), |(right, top), &(x, y)| (x.max(right), y.max(top)))
}

fn draw(caption: &str, x: Axis, y: Axis, lines: Vec<Line>, dots: bool) -> Result<Option<Plot>> {
    // A remote server's figures may be anything at all.
    let is_sane = |axis: &Axis| (1e-6..1e12).contains(&(axis.range.end - axis.range.start));
    if lines.is_empty() || !is_sane(&x) || !is_sane(&y) {
        return Ok(None);
    }
    let mut svg = String::new();
    {
        let area = SVGBackend::with_string(&mut svg, SIZE).into_drawing_area();
        let mut chart = ChartBuilder::on(&area)
            .margin(10)
            .margin_right(20)
            .x_label_area_size(40)
            .y_label_area_size(75)
            .build_cartesian_2d(x.range, y.range)?;
        chart
            .configure_mesh()
            .max_light_lines(0)
            .bold_line_style(RGBColor(228, 231, 235))
            .label_style(("sans-serif", 15))
            .x_desc(x.title)
            .y_desc(y.title)
            .x_label_formatter(x.label)
            .y_label_formatter(y.label)
            .y_labels(7)
            .draw()?;
        // In reverse, so that Penstock's line lies on top.
        for (transport, points) in lines.iter().rev() {
            let style = colour(*transport).filled().stroke_width(2);
            let line = LineSeries::new(points.iter().copied(), style);
            chart.draw_series(line.point_size(if dots { 3 } else { 0 }))?;
        }
        area.present()?;
    }
    let legend = lines.into_iter().map(|(transport, _)| transport).collect();
    Ok(Some(Plot { svg, caption: caption.to_owned(), legend }))
}
