//! A trial between two processes.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use cpu_time::ProcessTime;
use penstock_sim::Link;

use super::busy::BusyThreads;
use super::cores::Cores;
use super::experiment::{Experiment, Trial};
use super::figures::{self, Pair};
use super::machine::{self, Reading};
use super::sides::Sides;
use super::stops::Stops;
use crate::control::Order;
use crate::job::{Job, Runtime, Transport, Workload};
use crate::os;
use crate::path::{End, Network, Obstacles, Path, SILENT_IP, Traces, Veth};
use crate::report::{Measurement, Metric};

/// The time a side gets to start, or to answer beyond what its work should take.
const PATIENCE: Duration = Duration::from_secs(10);
const BEFORE_OUTAGE: Duration = Duration::from_secs(3);

/// A workload between two processes.
#[derive(Debug, Clone, Copy)]
pub struct Setup {
    pub workload: Workload,
    pub path: Path,
    pub cores: Cores,
    pub runtime: Runtime,
    pub warm_up: Duration,
    /// Runs one flow in the same direction at the same time, in a pair of processes of its own.
    pub rival: Option<Transport>,
    /// Cuts the emulated path for this long. The trial's window then starts at the repair.
    pub outage: Option<Duration>,
    /// The emulated path changes to this as the warm-up ends.
    pub measured_link: Option<Link>,
    pub stops: Option<Stops>,
    /// Penstock's `Config::socket_buffer`.
    pub socket_buffer: Option<usize>,
    pub barrier: Option<Barrier>,
    /// Each connection comes from an IP address of its own.
    pub has_many_addresses: bool,
    /// Threads that spin beside the sides until those have reported.
    pub busy_threads: usize,
}

/// What stands between a client and its server, on a path between two namespaces.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Barrier {
    /// The server's firewall drops all UDP.
    UdpDropped,
    /// The server's name has a silent address first.
    SilentAddress,
}

impl Experiment for Setup {
    fn obstacle(&self, obstacles: &Obstacles) -> Option<String> {
        let no_cores = || self.cores.choose().err().map(|error| error.to_string());
        let no_stops = || self.stops.filter(|_| !os::IS_LINUX).map(|_| "it needs Linux".to_owned());
        let no_firewall = || {
            let attempt = (self.barrier == Some(Barrier::UdpDropped))
                .then(|| self.path.build(0, Traces::default(), obstacles)?.drop_udp());
            attempt?.err().map(|error| format!("{error:#}"))
        };
        self.path.obstacle(obstacles).or_else(no_cores).or_else(no_stops).or_else(no_firewall)
    }

    fn emulated_link(&self) -> Option<Link> {
        match self.path {
            Path::Emulated { down, up } => {
                Some(std::cmp::max_by_key(up, down, Link::bits_per_second))
            }
            // A trace's bursts are far above its mean.
            Path::Cellular => Some(Link::new().rate(100_000_000)),
            _ => None,
        }
    }

    fn expected_time(&self, window: Duration) -> Duration {
        let rests: Option<Duration> =
            self.counts_whole_machine().then(|| 2 * machine::rest_time(window));
        window + self.warm_up + self.repair_time().unwrap_or_default() + rests.unwrap_or_default()
    }

    fn run(&self, trial: &Trial) -> Result<Measurement> {
        let network = self.path.build(trial.seed, trial.traces, trial.obstacles)?;
        if let sysctls @ [_, ..] = trial.transport.sysctls() {
            network.tune_tcp(sysctls)?;
        }
        if self.barrier == Some(Barrier::UdpDropped) {
            network.drop_udp()?;
        }
        if self.has_many_addresses {
            network.route_crowd()?;
        }
        if !self.counts_whole_machine() {
            return Ok(self.measure(&network, trial)?.0);
        }
        // No side exists during the rests, so what a transport spends while idle is not excused.
        let before: f64 = machine::load_at_rest(trial.window)?;
        let (mut measurement, load) = self.measure(&network, trial)?;
        let after: f64 = machine::load_at_rest(trial.window)?;
        if let Some(load) = load {
            machine::add_cost(&mut measurement, load, before.midpoint(after));
        }
        Ok(measurement)
    }
}

impl Setup {
    /// Returns the figures, and where it counts the whole machine's load during the window.
    fn measure(&self, network: &Network, trial: &Trial) -> Result<(Measurement, Option<f64>)> {
        let mut sides = Sides::new(self.stops.is_some());
        let time_to_open = self.connect_pair(&mut sides, network, trial, false)?;
        if self.rival.is_some() {
            self.connect_pair(&mut sides, network, trial, true)?;
        }

        sides.tell_all(&Order::Start)?;
        sides.watch_until(Instant::now() + self.warm_up)?;
        if let Some((link, emulator)) = self.measured_link.zip(network.emulator()) {
            emulator.set_link(link)?;
        }
        let window = trial.window + self.repair_time().unwrap_or_default();
        let _busy: BusyThreads = BusyThreads::start(self.busy_threads);
        sides.tell_all(&Order::Measure(window))?;
        let (start, own_cpu_before) = (Instant::now(), own_cpu()?);
        let machine_before: Option<Reading> =
            self.counts_whole_machine().then(Reading::now).transpose()?;
        let stopped: Option<f64> =
            self.stops.map(|stops| stops.apply(&sides, trial.seed, window)).transpose()?;
        if let (Some(repair), Some(link), Some(emulator)) =
            (self.repair_time(), self.emulated_link(), network.emulator())
        {
            sides.watch_until(start + BEFORE_OUTAGE)?;
            emulator.set_link(link.partitioned(true))?;
            sides.watch_until(start + repair)?;
            emulator.set_link(link)?;
        }
        let grace = self.workload.time_to_finish().unwrap_or_default();
        let observed = sides.collect(start + window + grace + PATIENCE)?;
        let load: Option<f64> = machine_before
            .map(|before| Reading::now().map(|now| now.load_since(&before)))
            .transpose()?;
        let other_load = figures::other_load(&observed, own_cpu()? - own_cpu_before);

        let mut observed = observed.into_iter();
        let mut next_pair = || Some(Pair { server: observed.next()?, client: observed.next()? });
        let (ours, rival) = (next_pair().expect("two sides reported"), next_pair());
        let mut measurement = figures::of_workload(self.workload, &ours, time_to_open)?;
        if let Some(other_load) = other_load.filter(|_| !matches!(self.path, Path::Remote(_))) {
            measurement.set(Metric::OtherCpuPercent, other_load);
        }
        if let Some(rival) = rival {
            figures::add_share(&mut measurement, self.workload, &ours, &rival);
        } else if !matches!(network, Network::Host) {
            figures::add_wire(&mut measurement, self.workload, &ours, network.has_two_hosts());
        }
        if matches!(self.path, Path::Veth(Veth::WithoutOffload)) {
            figures::check_packet_size(&ours, self.path.mtu())?;
        }
        if let Some(percent) = stopped {
            measurement.set(Metric::StoppedPercent, percent);
        }
        if let Some(repair) = self.repair_time() {
            let (receiver, _) = ours.counter_first(self.workload);
            measurement.set(Metric::RecoveryS, figures::recovery(receiver, repair)?);
        }
        if let Some(emulator) = network.emulator() {
            let dropped = ours.client.sent.dropped + ours.server.sent.dropped;
            ensure!(dropped == 0, "the emulator fell behind, and TUN dropped {dropped} packets");
            let totals = emulator.totals()?;
            // By now every exchange has ended, so all of their packets count, and no others but openings.
            if let Workload::Requests(work) = self.workload {
                let payload: u64 = ours.client.samples * (work.request + work.reply);
                measurement
                    .set(Metric::WirePerPayload, totals.offered_bytes as f64 / payload as f64);
            }
            let percent = |part: u64, whole: u64| part as f64 / whole as f64 * 100.0;
            measurement.set(Metric::QueueDropPercent, percent(totals.queue_full, totals.offered));
            measurement.set(Metric::EmulatorLatePercent, percent(totals.late, totals.delivered));
        }
        Ok((measurement, load))
    }

    /// On the kernel's devices much of the work is charged to no process.
    fn counts_whole_machine(&self) -> bool {
        matches!(self.path, Path::Veth(Veth::Shaped { .. } | Veth::Plain))
    }

    fn repair_time(&self) -> Option<Duration> {
        self.outage.map(|outage| BEFORE_OUTAGE + outage)
    }

    /// Starts a server and its client, and returns how long the client took to open connections.
    fn connect_pair(
        &self,
        sides: &mut Sides,
        network: &Network,
        trial: &Trial,
        is_rival: bool,
    ) -> Result<Duration> {
        let (server_core, client_core) = self.cores.choose()?;
        let transport = self.rival.filter(|_| is_rival).unwrap_or(trial.transport);
        let (server_name, client_name, wrap_server, wrap_client) = match is_rival {
            true => ("rival server", "rival client", None, None),
            false => ("server", "client", trial.wrap_server, trial.wrap_client),
        };
        let workload: Workload = match self.workload.direction() {
            Some(direction) if is_rival => Workload::Bulk { flows: 1, direction },
            _ => self.workload,
        };
        let job = Job {
            transport,
            workload,
            runtime: self.runtime,
            core: server_core,
            mtu: self.path.mtu(),
            socket_buffer: self.socket_buffer,
            silent_address: (self.barrier == Some(Barrier::SilentAddress))
                .then_some(SILENT_IP.into()),
            has_many_addresses: self.has_many_addresses,
            certificate: Vec::new(),
        };

        let server_ip = if let Path::Remote(control) = self.path {
            sides.dial(server_name, control, PATIENCE)?;
            control.ip()
        } else {
            let listen = SocketAddr::new(network.server_ip(), 0);
            sides.spawn(server_name, network, End::Server, listen, wrap_server)?;
            listen.ip()
        };
        let server = sides.prepare_newest(job.clone(), PATIENCE)?;

        let address = SocketAddr::new(server_ip, server.port);
        sides.spawn(client_name, network, End::Client, address, wrap_client)?;
        let job = Job { core: client_core, certificate: server.certificate, ..job };
        // Flows open one by one, and a handshake may have to be repeated.
        let delay: Duration =
            self.emulated_link().map_or(Duration::ZERO, |link| link.one_way_delay());
        let patience: Duration = workload.time_to_connect() + delay * 6 * workload.flows() as u32;
        Ok(sides.prepare_newest(job, patience)?.took)
    }
}

/// The coordinator's CPU time, nearly all of which is the emulator's.
fn own_cpu() -> Result<Duration> {
    Ok(ProcessTime::try_now()?.as_duration())
}
