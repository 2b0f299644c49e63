//! The results of a run, as JSON, as a page and as tables.

mod format;
mod html;
mod metric;
mod plots;
#[cfg(test)]
mod released;
pub mod table;
#[cfg(test)]
mod tests;
pub mod verdict;

use std::fs;
use std::path::Path;

use anyhow::{Context, Result};

pub use format::{
    FORMAT_VERSION, Judgement, MEMORY_NOTE, Measurement, Report, Row, ScenarioReport, SizePoint,
    Verdict, printable,
};
pub use metric::{Metric, number};

pub fn save(report: &Report, directory: &Path) -> Result<()> {
    let files = [("json", serde_json::to_string(report)?), ("html", html::render(report)?)];
    // Renamed into place, so that an interrupted run leaves whole files.
    let write = |(extension, contents)| {
        let partial = directory.join("report.partial");
        fs::write(&partial, contents)?;
        fs::rename(&partial, partial.with_extension(extension))
    };
    fs::create_dir_all(directory)
        .and_then(|()| files.into_iter().try_for_each(write))
        .with_context(|| format!("cannot write the report in {}", directory.display()))
}
