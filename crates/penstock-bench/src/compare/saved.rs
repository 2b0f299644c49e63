//! A report as it is read back. Names stay text, so that any release's report can be read.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use serde::Deserialize;
use serde_json::Value;

use crate::report::FORMAT_VERSION;

#[derive(Deserialize)]
pub struct Report {
    pub penstock_version: String,
    pub complete: bool,
    pub machine: Machine,
    pub rounds: u32,
    pub warnings: Vec<String>,
    pub scenarios: Vec<Scenario>,
    pub targets: Vec<Target>,
}

#[derive(Deserialize, PartialEq)]
pub struct Machine {
    pub kernel: String,
    pub cpu: String,
    pub cores: usize,
    sysctls: BTreeMap<String, String>,
}

#[derive(Deserialize)]
pub struct Scenario {
    pub name: String,
    pub description: String,
    pub seconds: f64,
    pub skipped: Option<String>,
    pub rows: Vec<Row>,
}

#[derive(Deserialize)]
pub struct Row {
    pub transport: String,
    pub summary: BTreeMap<String, Spread>,
    pub rounds: Vec<Round>,
}

#[derive(Clone, Copy, Deserialize)]
pub struct Spread {
    pub median: f64,
    pub min: f64,
    pub max: f64,
}

#[derive(Deserialize)]
pub struct Round {
    /// Why it failed, if it did.
    pub reason: Option<String>,
}

#[derive(Deserialize)]
pub struct Target {
    pub description: String,
    pub measured: Option<f64>,
    pub verdict: String,
}

impl Report {
    /// `path` is a `report.json`, or the directory that holds one.
    pub fn read(path: &Path) -> Result<Self> {
        let file: PathBuf = if path.is_dir() { path.join("report.json") } else { path.to_owned() };
        let read = || Self::parse(&fs::read(&file)?);
        read().with_context(|| format!("cannot read {}", file.display()))
    }

    fn parse(bytes: &[u8]) -> Result<Self> {
        let bytes: &[u8] = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(bytes);
        let json: Value =
            serde_json::from_slice(bytes).context("it is not JSON, as report.json is")?;
        ensure!(json["format"] == "penstock-bench", "it is not a report of penstock-bench");
        let version: &Value = &json["version"];
        ensure!(
            version.as_f64() == Some(FORMAT_VERSION.into()),
            "its version is {version}, and this build reads version {FORMAT_VERSION}"
        );
        serde_json::from_value(json).context("it is damaged")
    }
}

impl Row {
    pub fn failures(&self) -> impl Iterator<Item = &str> {
        self.rounds.iter().filter_map(|round| round.reason.as_deref())
    }

    pub fn measured_rounds(&self) -> usize {
        self.rounds.len() - self.failures().count()
    }
}
