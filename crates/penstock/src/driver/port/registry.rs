//! The ports that are open on a host.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, Weak};

use crate::lock::lock;

/// A port number, and a count that tells apart the sockets which share it.
pub(super) type RegistryKey = (u16, u64);

pub(crate) struct Registry<P>(Mutex<Entries<P>>);

struct Entries<P> {
    ports: BTreeMap<RegistryKey, Weak<P>>,
    added: u64,
}

impl<P> Registry<P> {
    pub(super) fn new() -> Self {
        Self(Mutex::new(Entries { ports: BTreeMap::new(), added: 0 }))
    }

    pub(super) fn insert(&self, number: u16, port: Weak<P>) -> RegistryKey {
        let mut entries = lock(&self.0);
        entries.added += 1;
        let key = (number, entries.added);
        entries.ports.insert(key, port);
        key
    }

    pub(super) fn remove(&self, key: RegistryKey) {
        lock(&self.0).ports.remove(&key);
    }

    pub(crate) fn with_number(&self, number: u16) -> Vec<Arc<P>> {
        lock(&self.0)
            .ports
            .range((number, 0)..=(number, u64::MAX))
            .filter_map(|(_, port)| port.upgrade())
            .collect()
    }

    pub(super) fn has_number(&self, number: u16) -> bool {
        lock(&self.0).ports.range((number, 0)..=(number, u64::MAX)).next().is_some()
    }

    pub(crate) fn all(&self) -> Vec<Arc<P>> {
        lock(&self.0).ports.values().filter_map(Weak::upgrade).collect()
    }
}
