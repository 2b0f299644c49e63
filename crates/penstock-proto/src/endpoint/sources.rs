//! Keeps one address from taking all of a server's connections.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::net::IpAddr;

/// At this value a lone source gets 78% of the table, and all of one that has only four slots.
const GENEROSITY: u128 = 16;

/// An IPv4 address, or the /64 of an IPv6 one, since a host can use all of that.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Source {
    V4([u8; 4]),
    V6([u8; 8]),
}

impl From<IpAddr> for Source {
    fn from(address: IpAddr) -> Self {
        match address.to_canonical() {
            IpAddr::V4(address) => Self::V4(address.octets()),
            IpAddr::V6(address) => Self::V6(((address.to_bits() >> 64) as u64).to_be_bytes()),
        }
    }
}

/// How many accepted connections came from each source.
#[derive(Clone, Debug, Default)]
pub(super) struct Sources(BTreeMap<Source, u32>);

impl Sources {
    /// A source's share falls with the square of what is free. Each further greedy one then gets
    /// less, and it takes very many to leave nothing.
    pub(super) fn may_add(&self, source: Source, taken: usize, free: usize) -> bool {
        let held = u128::from(self.0.get(&source).copied().unwrap_or(0));
        let (taken, free) = (taken as u128, free as u128);
        held * (taken + free) < GENEROSITY * free * free
    }

    pub(super) fn add(&mut self, source: Source) {
        *self.0.entry(source).or_default() += 1;
    }

    pub(super) fn remove(&mut self, source: Source) {
        if let Entry::Occupied(mut held) = self.0.entry(source) {
            *held.get_mut() -= 1;
            if *held.get() == 0 {
                held.remove();
            }
        }
    }
}
