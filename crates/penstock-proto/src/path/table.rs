//! Finds the path that a connection shares, and remembers paths for a while after their last stream.

use std::collections::{BTreeMap, BTreeSet};
use std::hash::{Hash, Hasher};
use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use penstock_wire::Incarnation;
use siphasher::sip::SipHasher24;

use super::inbox::Inbox;
use super::probes::ProbeBudget;
use super::state::Path;
use crate::congestion::GuessBudget;
use crate::lock::lock;
use crate::signals::RttEstimator;
use crate::time::HOST_DELAY;
use crate::{Instant, Settings};

const MOST_REMEMBERED: usize = 4096;
/// How long a path is kept with no stream on it.
const LIFETIME: Duration = Duration::from_secs(300);
/// A hint draws on this many of the processes behind one address.
const MOST_CONSULTED: usize = 4;

/// What a handshake can use of a path that it has not joined yet.
#[derive(Clone, Debug)]
pub(crate) struct Hint {
    pub(crate) rtt: RttEstimator,
    pub(crate) is_lossy: bool,
}

#[derive(Clone, Debug)]
pub(crate) struct PathHandle(Arc<Mutex<Path>>);

impl PathHandle {
    pub(super) fn new(path: Path) -> Self {
        Self(Arc::new(Mutex::new(path)))
    }

    #[inline]
    pub(crate) fn lock(&self) -> MutexGuard<'_, Path> {
        lock(&self.0)
    }
}

/// A process at the far end. Many may stand behind one address, so each names itself with a token.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Peer {
    address: IpAddr,
    token: u64,
    /// A client's own address. A server need not give it a new token on another network.
    local: Option<IpAddr>,
    /// Settings that shape a path, on which its streams must agree.
    shape: (u16, u16, bool, usize),
}

impl Peer {
    pub(crate) fn new(
        (address, local): (SocketAddr, Option<IpAddr>),
        token: u64,
        settings: &Settings,
    ) -> Self {
        let shape = (
            settings.max_packet_size as u16,
            settings.max_payload as u16,
            settings.pacing,
            settings.congestion.identity(),
        );
        let local: Option<IpAddr> = local.map(|local| local.to_canonical());
        Self { address: address.ip().to_canonical(), token, local, shape }
    }

    pub(crate) fn token(&self) -> u64 {
        self.token
    }

    pub(crate) fn local(&self) -> Option<IpAddr> {
        self.local
    }
}

#[derive(Debug)]
struct Entry {
    path: PathHandle,
    /// What this process calls itself on the path, as a client. It is random, and goes with the entry,
    /// so it tells no other server and no other network anything.
    own_token: u64,
    unused_since: Option<Instant>,
}

#[derive(Debug, Default)]
struct Table {
    secret: Option<u128>,
    /// Those that are in use are no more than the connections.
    entries: BTreeMap<Peer, Entry>,
    unused: BTreeSet<(Instant, Peer)>,
}

impl Table {
    fn forget_old(&mut self, now: Instant) {
        while let Some(&(since, peer)) = self.unused.first()
            && (self.unused.len() > MOST_REMEMBERED || now - since > LIFETIME)
        {
            self.unused.pop_first();
            self.entries.remove(&peer);
        }
    }
}

/// The paths of one process, or simulated host. Its lock is taken only as connections open and end.
#[derive(Clone, Debug, Default)]
pub struct SharedPaths {
    table: Arc<Mutex<Table>>,
    pub(super) guesses: GuessBudget,
    pub(crate) probes: ProbeBudget,
}

impl SharedPaths {
    /// What this process calls itself as a server. It differs for each pair of addresses, so a
    /// client that has moved to another network meets it as a stranger.
    pub(crate) fn server_token(
        &self,
        (client, local): (IpAddr, Option<IpAddr>),
        random: impl FnOnce() -> u128,
    ) -> u64 {
        let secret = *lock(&self.table).secret.get_or_insert_with(random);
        let mut hasher = SipHasher24::new_with_key(&secret.to_le_bytes());
        (client.to_canonical(), local.map(|local| local.to_canonical())).hash(&mut hasher);
        hasher.finish()
    }

    /// What is known of the way to an address, before its process has named itself. A near one's delays
    /// are the hosts' own, and say little of the next time, so it gets a wide hint, and only after a loss.
    pub(crate) fn hint(&self, now: Instant, address: IpAddr) -> Option<Hint> {
        let first = Peer {
            address: address.to_canonical(),
            token: 0,
            local: None,
            shape: (0, 0, false, 0),
        };
        let table = lock(&self.table);
        let there =
            table.entries.range(first..).take_while(|(peer, _)| peer.address == first.address);
        let hints = there.take(MOST_CONSULTED).filter_map(|(_, entry)| {
            let path = entry.path.lock();
            let is_fresh = entry.unused_since.is_none_or(|since| now - since <= LIFETIME);
            let (rtt, is_near) = (path.signals.rtt(), path.signals.rtt().is_near());
            let is_useful: bool = !is_near || path.signals.has_lost_lately(now);
            (is_fresh && is_useful && rtt.sampled_at().is_some()).then(|| match is_near {
                true => {
                    Hint { rtt: RttEstimator::new(rtt.smoothed().max(HOST_DELAY)), is_lossy: false }
                }
                false => {
                    Hint { rtt: rtt.remembered(), is_lossy: path.signals.allows_doubling(now) }
                }
            })
        });
        hints.max_by_key(|hint| hint.rtt.smoothed())
    }

    /// Puts a connection on the path to `peer`. If there is none, `create` gives it and a random token.
    /// A remembered path is forgotten if the handshake's round trip shows that it has changed.
    pub(super) fn join(
        &self,
        now: Instant,
        peer: Peer,
        (member, inbox): (Incarnation, &Arc<Inbox>),
        fresh_rtt: Option<Duration>,
        create: impl FnOnce() -> (Path, u64),
    ) -> (PathHandle, Registration) {
        let table = &mut *lock(&self.table);
        table.forget_old(now);
        if let Some((rtt, entry)) = fresh_rtt.zip(table.entries.get(&peer))
            && let Some(since) = entry.unused_since
            && !entry.path.lock().signals.rtt().could_give(rtt)
        {
            table.unused.remove(&(since, peer));
            table.entries.remove(&peer);
        }
        let entry = table.entries.entry(peer).or_insert_with(|| {
            let (path, own_token) = create();
            Entry { path: PathHandle::new(path), own_token, unused_since: None }
        });
        if let Some(since) = entry.unused_since.take() {
            table.unused.remove(&(since, peer));
        }
        entry.path.lock().members.insert(member, inbox);
        let (paths, own_token) = (self.clone(), entry.own_token);
        (entry.path.clone(), Registration { paths, peer, own_token })
    }
}

/// A stream's entry among a shared path's members.
#[derive(Debug)]
pub(super) struct Registration {
    paths: SharedPaths,
    pub(super) peer: Peer,
    pub(super) own_token: u64,
}

impl Registration {
    /// Leaves the path to the others. If there are none it is remembered, provided that the time is known.
    pub(super) fn end(self, now: Option<Instant>, path: &PathHandle, member: Incarnation) {
        let table = &mut *lock(&self.paths.table);
        let mut path = path.lock();
        path.members.remove(member);
        if path.members.len() > 0 {
            return;
        }
        path.scheduler.shrink();
        match table.entries.get_mut(&self.peer).zip(now) {
            Some((entry, now)) => {
                entry.unused_since = Some(now);
                table.unused.insert((now, self.peer));
                table.forget_old(now);
            }
            None => drop(table.entries.remove(&self.peer)),
        }
    }
}
