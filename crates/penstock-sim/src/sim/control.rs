//! Changing the network and crashing hosts, from the test or from inside a host.

use std::collections::BTreeSet;
use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use crate::link::Counters;
use crate::world::{HostId, SharedWorld, World, lock};
use crate::{Link, RuleId, SentPacket, Verdict};

/// The levers of a simulation. A [`Sim`](crate::Sim) has all these methods itself, and
/// [`Sim::control`](crate::Sim::control) gives a handle that a host can use during the run.
///
/// Hosts may be named before they are added. A bad value, or a name that belongs to no host once
/// the simulation runs, fails the run with an error that names it.
///
/// ```
/// use penstock::net::{TcpListener, TcpStream};
/// use penstock_sim::Sim;
/// use std::io::ErrorKind;
/// use tokio::io::AsyncReadExt;
///
/// let mut sim = Sim::new(1);
/// sim.host("server", || async {
///     let _accepted = TcpListener::bind("0.0.0.0:80").await?.accept().await?;
///     std::future::pending().await
/// });
/// let control = sim.control();
/// sim.client("client", async move {
///     let mut stream = TcpStream::connect("server:80").await?;
///     control.partition("client", "server");
///     assert_eq!(stream.read_u8().await.unwrap_err().kind(), ErrorKind::TimedOut);
///     Ok(())
/// });
/// sim.run()?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone)]
pub struct Control {
    pub(super) world: SharedWorld,
    requests: Arc<Mutex<Vec<Request>>>,
}

/// What only the scheduler can do.
pub(super) enum Request {
    Crash(HostId),
    Restart(HostId),
    /// The host has been named, so it must exist.
    Check(HostId),
    Fail(String),
    /// Something real has entered the simulation.
    Notice(&'static str),
}

impl Control {
    pub(super) fn new(seed: u64) -> Self {
        Self { world: SharedWorld::new(seed), requests: Arc::default() }
    }

    pub(super) fn request(&self, request: Request) {
        lock(&self.requests).push(request);
    }

    pub(super) fn take_requests(&self) -> Vec<Request> {
        std::mem::take(&mut lock(&self.requests))
    }

    pub(super) fn id(&self, name: &str) -> HostId {
        let mut world = self.world.lock();
        let id = world.host_named(name);
        self.request(Request::Check(id));
        id
    }

    fn change_link(&self, link: Link, change: impl FnOnce(&mut World)) {
        match link.validate() {
            Ok(()) => change(&mut self.world.lock()),
            Err(error) => self.request(Request::Fail(error.to_string())),
        }
    }

    /// The seed that the simulation was made with.
    pub fn seed(&self) -> u64 {
        self.world.lock().seed
    }

    /// The virtual time since the start.
    pub fn elapsed(&self) -> Duration {
        self.world.lock().now
    }

    /// A host's IPv4 address: 10.0.0.1 for the first to be named, and so on.
    pub fn ipv4(&self, host: &str) -> Ipv4Addr {
        self.id(host).ipv4()
    }

    /// A host's IPv6 address: fd00::1 for the first to be named, and so on.
    pub fn ipv6(&self, host: &str) -> Ipv6Addr {
        self.id(host).ipv6()
    }

    /// The name of the host that has this address, or `localhost` for a loopback address. A NAT's
    /// public address has none.
    pub fn reverse_lookup(&self, address: impl Into<IpAddr>) -> Option<String> {
        self.world.lock().name_at(address.into()).map(str::to_owned)
    }

    /// Whether a host has been added or restarted, and has neither crashed nor returned from its
    /// future since. The tasks that it spawned do not count.
    pub fn is_host_running(&self, host: &str) -> bool {
        let id = self.id(host);
        self.world.lock().is_running(id)
    }

    /// Sets the link of every pair of hosts that has no other. Each pair, and each direction, has
    /// its own queue. It starts as [`Link::new`].
    ///
    /// Traffic within one host does not cross it. If there was only such traffic, the simulation
    /// says so on standard error when it is dropped.
    pub fn link(&self, link: Link) {
        self.change_link(link, |world| world.set_default_link(link));
    }

    /// Sets the link between two hosts. Naming one host twice sets its loopback.
    pub fn link_between(&self, a: &str, b: &str, link: Link) {
        self.link_one_way(a, b, link);
        self.link_one_way(b, a, link);
    }

    /// Sets the link in one direction.
    pub fn link_one_way(&self, from: &str, to: &str, link: Link) {
        let direction = (self.id(from), self.id(to));
        self.change_link(link, |world| world.set_link(direction, link));
    }

    /// Makes all traffic between two groups share one link, in place of the default one. Naming
    /// the same groups again changes it.
    ///
    /// A packet crosses every bottleneck that applies, oldest first, and then its pair's own link
    /// if one was set, which is how flows get different round trips.
    pub fn bottleneck(&self, left: &[&str], right: &[&str], link: Link) {
        self.bottleneck_one_way(left, right, link);
        self.bottleneck_one_way(right, left, link);
    }

    /// As [`bottleneck`](Self::bottleneck), in one direction.
    pub fn bottleneck_one_way(&self, from: &[&str], to: &[&str], link: Link) {
        let [senders, receivers]: [BTreeSet<HostId>; 2] =
            [from, to].map(|names| names.iter().map(|name| self.id(name)).collect());
        if senders.is_empty() || receivers.is_empty() || !senders.is_disjoint(&receivers) {
            return self.request(Request::Fail(format!(
                "a bottleneck needs two separate groups of hosts, but got {from:?} and {to:?}"
            )));
        }
        self.change_link(link, |world| world.set_bottleneck(senders, receivers, link));
    }

    /// Loses all that two hosts send to each other from now on. What is under way still arrives.
    pub fn partition(&self, a: &str, b: &str) {
        self.partition_one_way(a, b);
        self.partition_one_way(b, a);
    }

    /// As [`partition`](Self::partition), in one direction.
    pub fn partition_one_way(&self, from: &str, to: &str) {
        let direction = (self.id(from), self.id(to));
        self.world.lock().paths.pair(direction).is_partitioned = true;
    }

    /// Keeps packets between two hosts from arriving until [`repair`](Self::repair), those under
    /// way included.
    pub fn hold(&self, a: &str, b: &str) {
        self.hold_one_way(a, b);
        self.hold_one_way(b, a);
    }

    /// As [`hold`](Self::hold), in one direction.
    pub fn hold_one_way(&self, from: &str, to: &str) {
        let direction = (self.id(from), self.id(to));
        self.world.lock().paths.pair(direction).is_held = true;
    }

    /// Ends any partition or hold between two hosts. What was held arrives at once, in order.
    pub fn repair(&self, a: &str, b: &str) {
        let (a, b) = (self.id(a), self.id(b));
        let mut world = self.world.lock();
        world.repair((a, b));
        world.repair((b, a));
    }

    /// Cuts a host's power. It sends and answers nothing from now on, and its tasks are dropped
    /// before time next moves. A client that crashes has ended.
    pub fn crash(&self, host: &str) {
        let id = self.id(host);
        self.world.lock().power_off(id);
        self.request(Request::Crash(id));
    }

    /// Starts a host afresh from its closure, after crashing it if it is running. A client has no
    /// closure, so restarting one is an error.
    pub fn restart(&self, host: &str) {
        self.crash(host);
        let id = self.id(host);
        self.world.lock().set_running(id, true);
        self.request(Request::Restart(id));
    }

    /// Shows `rule` every datagram that a host sends from now on, and does as it says.
    ///
    /// It runs with the network locked, so it must use neither a `Control` nor a socket.
    pub fn add_rule(
        &self,
        rule: impl FnMut(&SentPacket<'_>) -> Verdict + Send + 'static,
    ) -> RuleId {
        self.world.lock().rules.add(Box::new(rule))
    }

    /// Drops a rule, if it is still there.
    pub fn remove_rule(&self, rule: RuleId) {
        let _rule = self.world.lock().rules.remove(rule);
    }

    /// What the first link on the way from one host to another has done. A bottleneck's counters
    /// cover all who share it.
    pub fn counters(&self, from: &str, to: &str) -> Counters {
        let direction = (self.id(from), self.id(to));
        self.world.lock().paths.counters(direction)
    }

    /// A hash of every packet so far: its bytes, its ends, and when it left and arrived. It is for
    /// comparing runs of one build, and changes between releases.
    pub fn trace_hash(&self) -> u64 {
        self.world.lock().trace.hash()
    }
}

impl fmt::Debug for Control {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Control").field("elapsed", &self.elapsed()).finish_non_exhaustive()
    }
}
