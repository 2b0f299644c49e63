//! Finds the path that a connection shares, and remembers paths for a while after their last stream.

use std::collections::{BTreeMap, BTreeSet};
use std::hash::{Hash, Hasher};
use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use penstock_wire::Incarnation;
use siphasher::sip::SipHasher24;

use super::inbox::Inbox;
use super::state::Path;
use crate::lock::lock;
use crate::{Instant, Settings};

const MOST_REMEMBERED: usize = 4096;
/// How long a path is kept with no stream on it.
const LIFETIME: Duration = Duration::from_secs(300);
/// A hint draws on this many of the processes behind one address.
const MOST_CONSULTED: usize = 4;

/// What a handshake can use of a path that it has not joined yet.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Hint {
    pub(crate) rtt: Duration,
    pub(crate) is_lossy: bool,
}

#[derive(Clone, Debug)]
pub(crate) struct PathHandle(Arc<Mutex<Path>>);

impl PathHandle {
    fn new(path: Path) -> Self {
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
    shape: (u16, u16, bool),
}

impl Peer {
    pub(crate) fn new(
        (address, local): (SocketAddr, Option<IpAddr>),
        token: u64,
        settings: &Settings,
    ) -> Self {
        let shape = (settings.max_packet_size as u16, settings.max_payload as u16, settings.pacing);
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
pub struct SharedPaths(Arc<Mutex<Table>>);

impl SharedPaths {
    /// What this process calls itself as a server. It differs for each pair of addresses, so a
    /// client that has moved to another network meets it as a stranger.
    pub(crate) fn server_token(
        &self,
        (client, local): (IpAddr, Option<IpAddr>),
        random: impl FnOnce() -> u128,
    ) -> u64 {
        let secret = *lock(&self.0).secret.get_or_insert_with(random);
        let mut hasher = SipHasher24::new_with_key(&secret.to_le_bytes());
        (client.to_canonical(), local.map(|local| local.to_canonical())).hash(&mut hasher);
        hasher.finish()
    }

    /// What is known of the way to an address, before its process has named itself. A near one gets no
    /// hint: its delays are the hosts' own, and say nothing of the next time.
    pub(crate) fn hint(&self, now: Instant, address: IpAddr) -> Option<Hint> {
        let first =
            Peer { address: address.to_canonical(), token: 0, local: None, shape: (0, 0, false) };
        let table = lock(&self.0);
        let there =
            table.entries.range(first..).take_while(|(peer, _)| peer.address == first.address);
        let hints = there.take(MOST_CONSULTED).filter_map(|(_, entry)| {
            let path = entry.path.lock();
            let is_fresh = entry.unused_since.is_none_or(|since| now - since <= LIFETIME);
            let is_known = is_fresh && path.rtt.sampled_at().is_some() && !path.rtt.is_near();
            is_known
                .then(|| Hint { rtt: path.rtt.smoothed(), is_lossy: path.losses.are_recent(now) })
        });
        hints.max_by_key(|hint| hint.rtt)
    }

    /// Puts a connection on the path to `peer`. If there is none, `create` gives it and a random token.
    /// A remembered path is forgotten if the handshake's round trip shows that it has changed.
    pub(crate) fn join(
        &self,
        now: Instant,
        peer: Peer,
        (member, inbox): (Incarnation, &Arc<Inbox>),
        fresh_rtt: Option<Duration>,
        create: impl FnOnce() -> (Path, u64),
    ) -> Membership {
        let table = &mut *lock(&self.0);
        table.forget_old(now);
        if let Some((rtt, entry)) = fresh_rtt.zip(table.entries.get(&peer))
            && let Some(since) = entry.unused_since
            && !entry.path.lock().rtt.could_give(rtt)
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
        let share = Share { paths: self.clone(), peer, member, own_token: entry.own_token };
        Membership { path: entry.path.clone(), share: Some(share) }
    }
}

#[derive(Debug)]
struct Share {
    paths: SharedPaths,
    peer: Peer,
    member: Incarnation,
    own_token: u64,
}

/// A connection's hold on its path.
#[derive(Debug)]
pub(crate) struct Membership {
    pub(crate) path: PathHandle,
    share: Option<Share>,
}

impl Membership {
    pub(crate) fn alone(path: Path) -> Self {
        Self { path: PathHandle::new(path), share: None }
    }

    #[inline]
    pub(crate) fn is_shared(&self) -> bool {
        self.share.is_some()
    }

    pub(crate) fn peer(&self) -> Option<Peer> {
        self.share.as_ref().map(|share| share.peer)
    }

    pub(crate) fn own_token(&self) -> Option<u64> {
        self.share.as_ref().map(|share| share.own_token)
    }

    /// Leaves the path to the others. If there are none it is remembered, provided that the time is known.
    pub(crate) fn leave(&mut self, now: Option<Instant>) {
        let Some(Share { paths, peer, member, .. }) = self.share.take() else { return };
        let table = &mut *lock(&paths.0);
        let mut path = self.path.lock();
        path.members.remove(member);
        if path.members.len() > 0 {
            return;
        }
        path.scheduler.shrink();
        match table.entries.get_mut(&peer).zip(now) {
            Some((entry, now)) => {
                entry.unused_since = Some(now);
                table.unused.insert((now, peer));
                table.forget_old(now);
            }
            None => drop(table.entries.remove(&peer)),
        }
    }
}

/// For an endpoint that is dropped with its connections.
impl Drop for Membership {
    fn drop(&mut self) {
        self.leave(None);
    }
}

/// The model checker copies endpoints, and a copy must not touch the original.
#[cfg(test)]
impl Clone for Membership {
    fn clone(&self) -> Self {
        assert!(!self.is_shared(), "only a path that is not shared can be cloned");
        Self::alone(self.path.lock().clone())
    }
}
