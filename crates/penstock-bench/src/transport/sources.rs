//! The addresses that a client's connections come from.

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::atomic::{AtomicU16, Ordering};

use crate::job::Job;
use crate::path::CROWD_NETWORK;

pub struct Sources(Option<AtomicU16>);

impl Sources {
    pub fn of(job: &Job) -> Self {
        Self(job.has_many_addresses.then(|| AtomicU16::new(1)))
    }

    /// Where to bind the next connection, unless the OS is to choose.
    pub fn next(&self) -> Option<SocketAddr> {
        let host: u16 = self.0.as_ref()?.fetch_add(1, Ordering::Relaxed);
        Some((Ipv4Addr::from_bits(CROWD_NETWORK.to_bits() | u32::from(host)), 0).into())
    }
}
