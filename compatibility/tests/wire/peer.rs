//! A running `peer` program, whose orders and reports its `main.rs` lists.

use std::io::{BufRead, BufReader, Write};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::time::{Duration, Instant};

/// Only a hang takes this long, however loaded the machine.
pub const PATIENCE: Duration = Duration::from_secs(60);

pub fn today() -> PathBuf {
    env!("CARGO_BIN_EXE_peer").into()
}

pub fn releases() -> Vec<PathBuf> {
    let paths = std::env::var_os("PENSTOCK_RELEASED_PEERS");
    std::env::split_paths(&paths.expect("run this with `compatibility/run wire`")).collect()
}

/// The first release knows no option after RENDEZVOUS. Each is built in a folder named for its commit.
pub fn is_first_release(program: &Path) -> bool {
    program.iter().any(|folder| folder == "f2711aa")
}

/// Names a request, and decides its payload.
pub fn new_id() -> u64 {
    static NEXT: AtomicU64 = AtomicU64::new(1);
    NEXT.fetch_add(1, Ordering::Relaxed)
}

pub struct Peer {
    pub address: SocketAddr,
    pub program: PathBuf,
    child: Child,
    lines: Receiver<String>,
    reports: Vec<String>,
}

impl Peer {
    pub fn start(program: &Path) -> Self {
        Self::run(Command::new(program))
    }

    pub fn with_memory_budget(program: &Path, bytes: u64) -> Self {
        Self::with_setting(program, "memory-budget", bytes)
    }

    pub fn with_setting(program: &Path, name: &str, value: u64) -> Self {
        let mut command = Command::new(program);
        command.args([name, &value.to_string()]);
        Self::run(command)
    }

    fn run(mut command: Command) -> Self {
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let mut output = BufReader::new(child.stdout.take().unwrap()).lines().map_while(Result::ok);
        let (sender, lines) = mpsc::channel();
        std::thread::spawn(move || output.try_for_each(|line| sender.send(line)));
        let address = ([127, 0, 0, 1], 0).into();
        let program = command.get_program().into();
        let mut peer = Self { address, program, child, lines, reports: Vec::new() };
        peer.address = peer.report("address").parse().unwrap();
        peer
    }

    pub fn order(&mut self, order: &str) {
        writeln!(self.child.stdin.as_mut().unwrap(), "{order}").unwrap();
    }

    /// Waits for the report that starts with `words`, and gives the rest of it.
    #[track_caller]
    pub fn report(&mut self, words: &str) -> String {
        let report = self.report_within(words, PATIENCE);
        report.unwrap_or_else(|| panic!("no `{words}` among {:#?}", self.reports))
    }

    pub fn report_within(&mut self, words: &str, patience: Duration) -> Option<String> {
        let (start, deadline) = (format!("{words} "), Instant::now() + patience);
        loop {
            if let Some(rest) = self.reports.iter().find_map(|line| line.strip_prefix(&start)) {
                return Some(rest.to_owned());
            }
            match self.lines.recv_timeout(deadline.saturating_duration_since(Instant::now())) {
                Ok(line) if line.starts_with("fault ") => panic!("{line}"),
                Ok(line) => self.reports.push(line),
                Err(RecvTimeoutError::Timeout) => return None,
                Err(RecvTimeoutError::Disconnected) => panic!("it died: {:#?}", self.reports),
            }
        }
    }

    /// Waits until it has begun to serve the request.
    pub fn await_start(&mut self, id: u64) {
        let line: String = format!("began {id}");
        while !self.reports.contains(&line) {
            self.reports.push(self.lines.recv_timeout(PATIENCE).unwrap());
        }
    }

    /// The connections that it has accepted without a handshake.
    pub fn early_accepted(&mut self) -> u64 {
        let id = new_id();
        self.order(&format!("count-early {id}"));
        self.report(&format!("early {id}")).parse().unwrap()
    }

    /// Kills it, and gives the ID of each request that it began to serve, as often as it did.
    pub fn finish(mut self) -> Vec<u64> {
        assert_eq!(self.child.try_wait().unwrap(), None, "it died: {:#?}", self.reports);
        self.child.kill().unwrap();
        self.reports.extend(self.lines.iter());
        assert!(!self.reports.iter().any(|line| line.starts_with("fault ")), "{:#?}", self.reports);
        let ids = self.reports.iter().filter_map(|line| line.strip_prefix("began "));
        ids.map(|id| id.parse().unwrap()).collect()
    }
}

impl Drop for Peer {
    fn drop(&mut self) {
        self.child.kill().and_then(|()| self.child.wait()).ok();
    }
}
