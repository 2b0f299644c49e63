//! Runs bare [`Endpoint`]s over [`Pipe`]s in virtual time, with no tokio and no sockets.
//!
//! The caller is the application: it works on the endpoints between steps. The same seed and the
//! same calls give the same run.
//!
//! ```
//! use penstock_proto::{Config, Dial};
//! use penstock_sim::{Link, runner::Runner};
//! use std::time::Duration;
//!
//! let mut runner = Runner::new(7);
//! let client = runner.add_endpoint("10.0.0.1:5000".parse()?, &Config::new())?;
//! let server = runner.add_endpoint("10.0.0.2:80".parse()?, &Config::new())?;
//! runner.join(client, server, Link::new().rtt(Duration::from_millis(40)))?;
//!
//! runner.endpoint(server).listen(16);
//! let stream = runner.connect(client, server, Dial::Handshake)?;
//! runner.endpoint(client).write(stream, b"hello")?;
//! runner.run_for(Duration::from_secs(1));
//!
//! let accepted = runner.endpoint(server).accept().ok_or("no connection")?;
//! assert_eq!(runner.endpoint(server).read_bytes(accepted)?.as_deref(), Some(&b"hello"[..]));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod alarms;
mod datagram;
mod network;
#[cfg(test)]
mod tests;
mod transfer;

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::time::Duration;

use penstock_proto::{
    Config, ConfigError, Dial, Endpoint, Error, Event, Instant, MAX_BATCH_BYTES, MAX_BATCH_PACKETS,
    Route, Settings, StreamId,
};
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use self::alarms::Alarms;
pub use self::datagram::{Datagram, Verdict};
use self::network::Network;
pub use self::network::PipeId;
pub use self::transfer::{Sample, Transfer, TransferError};
use crate::link::{Link, LinkError, Pipe};

/// No correct run takes this many steps without the clock moving.
const MOST_STEPS_AT_ONE_TIME: u32 = 1_000_000;

/// One of a [`Runner`]'s endpoints. It stays valid across crashes and changes of address.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct NodeId(usize);

struct Node {
    address: SocketAddr,
    settings: Settings,
    /// `None` after a crash.
    endpoint: Option<Endpoint>,
}

type Filter = Box<dyn FnMut(Duration, &mut Datagram) -> Verdict>;

/// Endpoints, the paths between them, and a virtual clock.
///
/// Methods panic if given an id from another runner.
pub struct Runner {
    now: Duration,
    random: ChaCha8Rng,
    nodes: Vec<Node>,
    by_address: BTreeMap<SocketAddr, NodeId>,
    timers: Alarms,
    /// The nodes that may have something to send, and those that may have an event.
    to_flush: BTreeSet<NodeId>,
    to_poll: BTreeSet<NodeId>,
    network: Network,
    filter: Option<Filter>,
    timer_granularity: Duration,
    timer_lateness: Duration,
    steps_at_this_time: u32,
    batch: Vec<u8>,
}

impl std::fmt::Debug for Runner {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.debug_struct("Runner").field("elapsed", &self.now).finish_non_exhaustive()
    }
}

impl Runner {
    /// An empty network with exact timers. Every chance and secret is drawn from `seed`.
    pub fn new(seed: u64) -> Self {
        Self {
            now: Duration::ZERO,
            random: ChaCha8Rng::seed_from_u64(seed),
            nodes: Vec::new(),
            by_address: BTreeMap::new(),
            timers: Alarms::default(),
            to_flush: BTreeSet::new(),
            to_poll: BTreeSet::new(),
            network: Network::default(),
            filter: None,
            timer_granularity: Duration::ZERO,
            timer_lateness: Duration::ZERO,
            steps_at_this_time: 0,
            batch: vec![0; MAX_BATCH_BYTES],
        }
    }

    /// Rounds each deadline up to a multiple of `granularity`, then fires it `lateness` later.
    pub fn set_timers(&mut self, granularity: Duration, lateness: Duration) {
        (self.timer_granularity, self.timer_lateness) = (granularity, lateness);
        self.to_flush.extend((0..self.nodes.len()).map(NodeId));
    }

    /// The time since the start of the run.
    pub fn elapsed(&self) -> Duration {
        self.now
    }

    /// The same time, as endpoints take it.
    pub fn now(&self) -> Instant {
        Instant::ZERO + self.now
    }

    /// Adds an endpoint. It reaches nobody until it has a path.
    ///
    /// # Panics
    /// If the address is taken.
    pub fn add_endpoint(
        &mut self,
        address: SocketAddr,
        config: &Config,
    ) -> Result<NodeId, ConfigError> {
        assert!(self.node_at(address).is_none(), "{address} is taken");
        self.nodes.push(Node { address, settings: config.validate()?, endpoint: None });
        let node = NodeId(self.nodes.len() - 1);
        self.by_address.insert(address, node);
        self.restart(node);
        Ok(node)
    }

    /// The node's endpoint. What it is given to send leaves at the next step.
    ///
    /// # Panics
    /// If the node has crashed and not restarted.
    pub fn endpoint(&mut self, node: NodeId) -> &mut Endpoint {
        self.to_flush.insert(node);
        self.nodes[node.0].endpoint.as_mut().expect("the node has crashed")
    }

    /// An event of any endpoint that has been run, so that a crowd need not be polled at each step.
    #[doc(hidden)]
    pub fn poll_event(&mut self) -> Option<(NodeId, Event)> {
        loop {
            let node: NodeId = *self.to_poll.first()?;
            if let Some(event) = self.nodes[node.0].endpoint.as_mut().and_then(Endpoint::poll_event)
            {
                return Some((node, event));
            }
            self.to_poll.pop_first();
        }
    }

    /// Starts to open a stream from one node to the other's address.
    pub fn connect(&mut self, from: NodeId, to: NodeId, dial: Dial) -> Result<StreamId, Error> {
        let (now, address) = (self.now(), self.address(to));
        self.endpoint(from).connect(now, address, dial)
    }

    /// Where the node is now.
    pub fn address(&self, node: NodeId) -> SocketAddr {
        self.nodes[node.0].address
    }

    /// Moves the node without telling it, as a NAT does. Packets for the old address are lost.
    ///
    /// # Panics
    /// If another node has the address.
    pub fn set_address(&mut self, node: NodeId, address: SocketAddr) {
        assert!(self.node_at(address).is_none_or(|owner| owner == node), "{address} is taken");
        self.by_address.remove(&std::mem::replace(&mut self.nodes[node.0].address, address));
        self.by_address.insert(address, node);
    }

    /// Throws away the node's endpoint. Packets that reach it are lost until it restarts.
    pub fn crash(&mut self, node: NodeId) {
        self.nodes[node.0].endpoint = None;
        self.to_flush.insert(node);
    }

    /// Gives the node a new endpoint, which remembers nothing and is not yet listening.
    pub fn restart(&mut self, node: NodeId) {
        let settings = self.nodes[node.0].settings.clone();
        let mut endpoint = Endpoint::new(self.now(), settings, self.random.random());
        // A node runs one endpoint at a time, as a socket address has one listener.
        endpoint.set_place(&node.0.to_be_bytes());
        self.nodes[node.0].endpoint = Some(endpoint);
        self.to_flush.insert(node);
    }

    /// Whether the node has an endpoint.
    pub fn is_running(&self, node: NodeId) -> bool {
        self.nodes[node.0].endpoint.is_some()
    }

    /// Gives two nodes a pipe each way, and returns them: from `a`, then from `b`.
    pub fn join(&mut self, a: NodeId, b: NodeId, link: Link) -> Result<[PipeId; 2], LinkError> {
        let pipes = [self.add_pipe(link)?, self.add_pipe(link)?];
        self.set_path(a, b, &pipes[..1]);
        self.set_path(b, a, &pipes[1..]);
        Ok(pipes)
    }

    /// Adds one direction of a link, for [`set_path`](Self::set_path).
    pub fn add_pipe(&mut self, link: Link) -> Result<PipeId, LinkError> {
        Ok(self.network.add_pipe(Pipe::new(link, self.random.random())?))
    }

    /// Sends later packets from one node to another through `pipes`, in order. Paths that have a
    /// pipe in common share its bottleneck.
    pub fn set_path(&mut self, from: NodeId, to: NodeId, pipes: &[PipeId]) {
        self.network.set_path(from, to, pipes);
    }

    /// Changes a pipe's link, as [`Pipe::set_link`] does.
    pub fn set_link(&mut self, pipe: PipeId, link: Link) -> Result<(), LinkError> {
        self.network.set_link(self.now, pipe, link)
    }

    /// A pipe, for its link, queue and counters.
    pub fn pipe(&self, pipe: PipeId) -> &Pipe<Datagram> {
        self.network.pipe(pipe)
    }

    /// Shows `filter` every packet as it leaves its endpoint, with the time. It may change the
    /// packet. This replaces any earlier filter.
    pub fn set_filter(&mut self, filter: impl FnMut(Duration, &mut Datagram) -> Verdict + 'static) {
        self.filter = Some(Box::new(filter));
    }

    /// Makes a packet arrive after `delay`, past the filter and the pipes: a replay or a stray.
    pub fn inject(&mut self, delay: Duration, datagram: Datagram) {
        self.network.deliver_at(self.now.saturating_add(delay), datagram);
    }

    /// Sends what the endpoints have ready, moves the clock to the next arrivals or timers, and
    /// hands those to the endpoints. Their answers wait for the next step, so that the
    /// application can act first.
    ///
    /// If nothing happens by `limit`, moves the clock there and returns false.
    ///
    /// # Panics
    /// If an endpoint keeps asking for a timer that is already due.
    pub fn step(&mut self, limit: Duration) -> bool {
        self.step_with(limit, |_, endpoint, now, datagram| {
            endpoint.handle_packet(now, Route::new(datagram.from), datagram.ecn, &datagram.bytes);
        })
    }

    /// As [`step`](Self::step), but `deliver` hands each arrival to its endpoint, and so can watch
    /// it or lend a reader.
    pub fn step_with(
        &mut self,
        limit: Duration,
        mut deliver: impl FnMut(NodeId, &mut Endpoint, Instant, &Datagram),
    ) -> bool {
        self.flush();
        let next = self.timers.next().into_iter().chain(self.network.next_event()).min();
        let Some(next) = next.filter(|&next| next <= limit) else {
            self.now = self.now.max(limit);
            return false;
        };
        self.steps_at_this_time = if next > self.now { 0 } else { self.steps_at_this_time + 1 };
        assert!(self.steps_at_this_time < MOST_STEPS_AT_ONE_TIME, "time stands at {next:?}");
        self.now = self.now.max(next);

        let now = self.now();
        while let Some(datagram) = self.network.pop(self.now) {
            if let Some(node) = self.node_at(datagram.to)
                && let Some(endpoint) = &mut self.nodes[node.0].endpoint
            {
                deliver(node, endpoint, now, &datagram);
                self.to_flush.insert(node);
            }
        }
        self.to_flush.extend(self.timers.due(self.now).map(NodeId));
        for &node in &self.to_flush {
            if self.wakes_at(node).is_some_and(|at| at <= self.now)
                && let Some(endpoint) = &mut self.nodes[node.0].endpoint
            {
                endpoint.handle_timeout(now);
            }
            self.to_poll.insert(node);
        }
        true
    }

    /// Takes steps for `duration`, with no application in between.
    pub fn run_for(&mut self, duration: Duration) {
        let limit = self.now.saturating_add(duration);
        while self.step(limit) {}
    }

    /// Calls `application` now and after each step, until it returns true or the clock reaches
    /// `limit`. Returns whether it did.
    pub fn run_until(
        &mut self,
        limit: Duration,
        mut application: impl FnMut(&mut Self) -> bool,
    ) -> bool {
        while !application(self) {
            if !self.step(limit) {
                return false;
            }
        }
        true
    }

    /// Sends what the endpoints have ready, without moving the clock.
    pub fn flush(&mut self) {
        let now = self.now();
        while let Some(node @ NodeId(index)) = self.to_flush.pop_first() {
            while let Some(endpoint) = &mut self.nodes[index].endpoint
                && let Some(batch) = endpoint.poll_transmit(now, &mut self.batch, MAX_BATCH_PACKETS)
            {
                let (from, to) = (self.nodes[index].address, batch.route.remote);
                let path = self.node_at(to).and_then(|to| self.network.path(node, to));
                for bytes in self.batch[..batch.len].chunks(batch.packet_size) {
                    let mut datagram = Datagram::new(from, to, bytes.to_vec());
                    datagram.ecn = batch.ecn;
                    let verdict = match &mut self.filter {
                        Some(filter) => filter(self.now, &mut datagram),
                        None => Verdict::Pass,
                    };
                    if let Some(path) = path {
                        self.network.send(self.now, path, verdict, datagram);
                    }
                }
                self.to_poll.insert(node);
            }
            self.timers.set(index, self.wakes_at(node));
        }
    }

    fn node_at(&self, address: SocketAddr) -> Option<NodeId> {
        self.by_address.get(&address).copied()
    }

    fn wakes_at(&self, node: NodeId) -> Option<Duration> {
        let deadline = self.nodes[node.0].endpoint.as_ref()?.poll_timeout()?.as_nanos();
        let granularity = u64::try_from(self.timer_granularity.as_nanos()).unwrap_or(u64::MAX);
        let tick = deadline.checked_next_multiple_of(granularity).unwrap_or(deadline);
        Some(Duration::from_nanos(tick).saturating_add(self.timer_lateness))
    }
}
