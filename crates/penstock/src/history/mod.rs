//! What a host has learnt by dialling: which addresses answer, and over which transport.
//!
//! A destination that Penstock reaches at the first try has no entry, unless early data is to go there.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use penstock_proto::Instant;

const MOST_ENTRIES: usize = 4096;
/// An entry that goes unused for this long is forgotten (RFC 6555 §4.2).
const LIFE: Duration = Duration::from_secs(600);
/// The same for one whose streams were cut off. That lesson costs a stream to learn again.
const LIFE_AFTER_CUT: Duration = Duration::from_secs(2 * 3600);
/// The wait between probes of a blocked destination doubles from the first to the second.
const PROBE_WAITS: (Duration, Duration) = (Duration::from_secs(1), Duration::from_secs(16));
/// TCP is used for this long after a second cut, and for twice as long after each further one.
const FIRST_HOLD: Duration = Duration::from_secs(300);
const MOST_CUTS: usize = 6;
/// How long an endpoint leaves its port unused, so that a firewall can forget the flow.
const PORT_REST: Duration = Duration::from_secs(30);
const MOST_PROBES: usize = 16;

/// A remote address, and what a caller has fixed of the way there.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Destination {
    pub(crate) remote: SocketAddr,
    /// Its port is 0.
    pub(crate) local: Option<SocketAddr>,
    pub(crate) device: Option<Vec<u8>>,
}

/// What to try first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Advice {
    #[default]
    Penstock,
    /// Penstock, though an endpoint's own port may still be blocked.
    AnyPort,
    /// Penstock, from another port than an endpoint's.
    NewPort,
    /// A stream was cut off, so a new flow must show that it outlasts its first packets.
    Vet,
    Tcp,
    /// TCP, even if it is slow to answer: Penstock would open, and then be cut off.
    InsistOnTcp,
}

/// What carried a connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Winner {
    UsualPort,
    NewPort,
    Tcp,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Probe {
    /// Whether anything is answered.
    Brief,
    /// Whether a flow is still answered after its first packets.
    Thorough,
}

#[derive(Default)]
pub(crate) struct History {
    entries: BTreeMap<Destination, Entry>,
    probes: usize,
}

#[derive(Default)]
struct Entry {
    /// The local address from which this was learnt. Another one means another network.
    source: Option<IpAddr>,
    used_at: Instant,
    reached_at: Option<Instant>,
    /// The last TLS handshake over Penstock went well.
    has_answered: bool,
    udp: Udp,
    /// Oldest first.
    cuts: Vec<Cut>,
    probe_at: Instant,
    probe_wait: Duration,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Udp {
    #[default]
    Open,
    Blocked,
    /// It has worked from a new port, and an endpoint's own is not tried before this.
    OpenToNewPorts(Instant),
}

/// Streams that stopped together.
struct Cut {
    at: Instant,
    /// Those that have not come back.
    streams: u64,
    /// When Penstock was next trusted.
    vetted_at: Option<Instant>,
}

impl Entry {
    fn is_suspect(&self) -> bool {
        self.cuts.last().is_some_and(|cut| cut.vetted_at.is_none())
    }

    fn is_stale(&self, now: Instant) -> bool {
        now - self.used_at >= if self.cuts.is_empty() { LIFE } else { LIFE_AFTER_CUT }
    }

    fn trust(&mut self, now: Instant, rest: Duration) {
        self.cuts.iter_mut().for_each(|cut| _ = cut.vetted_at.get_or_insert(now));
        self.udp = Udp::OpenToNewPorts(now + rest);
    }

    fn held_until(&self) -> Instant {
        match &self.cuts[..] {
            [_, earlier @ .., last] if self.is_suspect() => {
                last.at + FIRST_HOLD * (1 << earlier.len())
            }
            _ => Instant::ZERO,
        }
    }
}

impl History {
    pub(crate) fn knows(&self, destination: &Destination) -> bool {
        self.entries.contains_key(destination)
    }

    /// Forgets a destination that has aged, or that the host would now reach from another `source`.
    pub(crate) fn review(
        &mut self,
        now: Instant,
        destination: &Destination,
        source: Option<IpAddr>,
    ) {
        let Some(entry) = self.entries.get_mut(destination) else { return };
        let has_moved: bool = source.is_none_or(|ip| *entry.source.get_or_insert(ip) != ip);
        if has_moved || entry.is_stale(now) {
            self.entries.remove(destination);
        }
    }

    fn entry(&mut self, now: Instant, destination: &Destination) -> &mut Entry {
        if self.entries.len() >= MOST_ENTRIES && !self.knows(destination) {
            let oldest = self.entries.iter().min_by_key(|(_, entry)| entry.used_at);
            oldest.map(|(key, _)| key.clone()).and_then(|key| self.entries.remove(&key));
        }
        let entry: &mut Entry = self.entries.entry(destination.clone()).or_default();
        if entry.is_stale(now) {
            *entry = Entry::default();
        }
        entry.used_at = now;
        entry
    }

    /// When the destination last won a race among a name's addresses.
    pub(crate) fn reached_at(&self, destination: &Destination) -> Option<Instant> {
        self.entries.get(destination)?.reached_at
    }

    pub(crate) fn on_reached(&mut self, now: Instant, destination: &Destination) {
        self.entry(now, destination).reached_at = Some(now);
    }

    pub(crate) fn has_answered(&self, destination: &Destination) -> bool {
        self.entries.get(destination).is_some_and(|entry| entry.has_answered)
    }

    pub(crate) fn on_answer(&mut self, now: Instant, destination: &Destination, is_well: bool) {
        if is_well || self.knows(destination) {
            self.entry(now, destination).has_answered = is_well;
        }
    }

    /// For one connection. Of a crowd, only the first is told to vet: no controller paces a probe.
    pub(crate) fn advice(&mut self, now: Instant, destination: &Destination) -> Advice {
        let Some(entry) = self.entries.get_mut(destination) else { return Advice::Penstock };
        let may_vet: bool =
            entry.udp != Udp::Blocked && entry.cuts.len() == 1 && now >= entry.probe_at;
        match entry.udp {
            _ if entry.is_suspect() && may_vet => {
                entry.probe_at = now + PROBE_WAITS.0;
                Advice::Vet
            }
            _ if entry.is_suspect() => Advice::InsistOnTcp,
            Udp::Open => Advice::Penstock,
            Udp::Blocked => Advice::Tcp,
            Udp::OpenToNewPorts(until) if now < until => Advice::NewPort,
            Udp::OpenToNewPorts(_) => Advice::AnyPort,
        }
    }

    /// A connection that followed `advice` has opened.
    pub(crate) fn on_open(
        &mut self,
        now: Instant,
        destination: &Destination,
        advice: Advice,
        winner: Winner,
    ) {
        if winner == Winner::UsualPort && !self.knows(destination) {
            return;
        }
        let entry: &mut Entry = self.entry(now, destination);
        // Penstock has worked for a good while since, so the next cut is a first one again.
        if entry.cuts.last().and_then(|cut| cut.vetted_at).is_some_and(|at| now - at >= LIFE) {
            entry.cuts.clear();
        }
        match (winner, advice) {
            // A probe may have just found that UDP works.
            (Winner::Tcp, Advice::Tcp | Advice::InsistOnTcp)
            | (Winner::NewPort, Advice::NewPort) => {}
            (Winner::Tcp, _) => entry.udp = Udp::Blocked,
            (_, Advice::Vet | Advice::InsistOnTcp) => entry.trust(now, PORT_REST),
            (Winner::NewPort, _) => entry.udp = Udp::OpenToNewPorts(now + PORT_REST),
            (Winner::UsualPort, _) => entry.udp = Udp::Open,
        }
        if winner != Winner::Tcp {
            (entry.probe_at, entry.probe_wait) = Default::default();
        }
        let is_usual: bool = entry.udp == Udp::Open && entry.cuts.is_empty();
        if is_usual && entry.reached_at.is_none() && !entry.has_answered {
            self.entries.remove(destination);
        }
    }

    /// A stream that opened at `opened_at` has stopped. Returns a name for [`on_mended`](Self::on_mended).
    pub(crate) fn on_cut(
        &mut self,
        now: Instant,
        destination: &Destination,
        opened_at: Instant,
    ) -> Instant {
        let cuts: &mut Vec<Cut> = &mut self.entry(now, destination).cuts;
        if let Some(cut) = cuts.last_mut().filter(|cut| opened_at <= cut.at) {
            cut.streams += 1;
            return cut.at;
        }
        if cuts.len() == MOST_CUTS {
            cuts.remove(0);
        }
        cuts.push(Cut { at: now, streams: 1, vetted_at: None });
        now
    }

    /// The stream has come back, so that was an outage and no firewall.
    pub(crate) fn on_mended(&mut self, destination: &Destination, cut_at: Instant) {
        if let Some(entry) = self.entries.get_mut(destination) {
            entry.cuts.retain_mut(|cut| {
                cut.streams -= u64::from(cut.at == cut_at);
                cut.streams > 0
            });
        }
    }

    /// The probe that is due for a destination now reached by TCP. Follow it with [`end_probe`](Self::end_probe).
    pub(crate) fn begin_probe(&mut self, now: Instant, destination: &Destination) -> Option<Probe> {
        let entry: &mut Entry = self.entries.get_mut(destination)?;
        let is_wanted: bool = entry.udp == Udp::Blocked || entry.is_suspect();
        if !is_wanted || now < entry.probe_at.max(entry.held_until()) || self.probes == MOST_PROBES
        {
            return None;
        }
        self.probes += 1;
        entry.probe_wait = (entry.probe_wait * 2).clamp(PROBE_WAITS.0, PROBE_WAITS.1);
        entry.probe_at = now + entry.probe_wait;
        Some(if entry.is_suspect() { Probe::Thorough } else { Probe::Brief })
    }

    pub(crate) fn end_probe(
        &mut self,
        now: Instant,
        destination: &Destination,
        passed: Option<Probe>,
    ) {
        self.probes -= 1;
        match (self.entries.get_mut(destination), passed) {
            (Some(entry), Some(Probe::Thorough)) => entry.trust(now, PORT_REST),
            (Some(entry), Some(Probe::Brief)) => entry.udp = Udp::OpenToNewPorts(now),
            _ => {}
        }
    }
}

#[cfg(test)]
mod tests;
