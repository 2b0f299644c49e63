//! Whether the path carries ECN faithfully, and what it has marked (RFC 9000 §13.4.2).

#[cfg(test)]
mod tests;

use std::ops::Range;

use penstock_wire::{Ack, PacketNumber};

/// A path that marks every one of this many first packets is broken. Congestion could mark the first
/// few flights.
const TRIAL_PACKETS: u64 = 256;
/// A path that loses this many flights of capable packets in a row, and passes others, drops them.
const LOST_FLIGHTS: u32 = 2;
/// One packet leaves already marked after at least this many, and at most twice as many. A peer that
/// hid marks would take the share of those that do not (RFC 9000 §21.7).
const AUDIT_PACKETS: u64 = 1024;

/// A packet that left already marked.
#[derive(Clone, Copy, Debug)]
struct Audit {
    packet: PacketNumber,
    has_arrived: bool,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct EcnValidator {
    enabled: bool,
    acknowledged: u64,
    reported_capable: u64,
    reported_marked: u64,
    own_marks: u64,
    has_hidden_marks: bool,
    audit: Option<Audit>,
    /// The count of `acknowledged` from which the next audit is reckoned.
    audited_at: u64,
    lost_flights: u32,
    /// Packets below this left before the last lost flight was noticed.
    next_flight: PacketNumber,
}

impl EcnValidator {
    pub(crate) fn new(enabled: bool) -> Self {
        Self { enabled, ..Self::default() }
    }

    pub(crate) fn is_enabled(&self) -> bool {
        self.enabled
    }

    pub(crate) fn marks(&self) -> u64 {
        self.reported_marked - self.own_marks
    }

    /// Such a peer's packets are now dropped in place of being marked, so no loss of theirs is chance.
    pub(crate) fn has_hidden_marks(&self) -> bool {
        self.has_hidden_marks
    }

    /// Whether the next capable packet is to leave marked.
    #[inline]
    pub(crate) fn is_audit_due(&self) -> bool {
        self.enabled && self.audit.is_none() && self.acknowledged >= self.audited_at + AUDIT_PACKETS
    }

    pub(crate) fn on_audit_sent(&mut self, packet: PacketNumber, random: u64) {
        self.audit = Some(Audit { packet, has_arrived: false });
        self.audited_at = self.acknowledged + random % AUDIT_PACKETS;
    }

    pub(crate) fn on_capable_acknowledged(&mut self, packets: Range<PacketNumber>) {
        self.acknowledged += packets.end - packets.start;
        self.lost_flights = 0;
        if let Some(audit) = &mut self.audit {
            audit.has_arrived |= packets.contains(&audit.packet);
        }
    }

    /// Takes the counts of the newest acknowledgement so far. Returns the number of new marks.
    pub(crate) fn on_counts(&mut self, ack: &Ack<'_>, packets_sent: u64) -> u64 {
        if !self.enabled {
            return 0;
        }
        let growth = |total: u64, short: u32| u64::from(short.wrapping_sub(total as u32));
        let new_marks = growth(self.reported_marked, ack.ecn_marked);
        let capable = self.reported_capable + growth(self.reported_capable, ack.ecn_capable);
        let marked = self.reported_marked + new_marks;
        let bleached = capable < self.acknowledged;
        let invented = capable > packets_sent || marked > capable;
        let marks_everything = capable >= TRIAL_PACKETS && marked == capable;
        let hidden = new_marks == 0 && self.audit.is_some_and(|audit| audit.has_arrived);
        self.has_hidden_marks = hidden && !bleached;
        if bleached || invented || marks_everything || hidden {
            self.enabled = false;
            return 0;
        }
        (self.reported_capable, self.reported_marked) = (capable, marked);
        let own = u64::from(self.audit.take_if(|_| new_marks > 0).is_some());
        self.own_marks += own;
        new_marks - own
    }

    /// Probes go unmarked, so they reveal this loss even on a path that drops every capable packet.
    /// A path that has passed one gets twice the chances.
    pub(crate) fn on_capable_lost(&mut self, packets: Range<PacketNumber>, next: PacketNumber) {
        self.audit.take_if(|audit| packets.contains(&audit.packet));
        if packets.start >= self.next_flight {
            self.next_flight = next;
            self.lost_flights += 1;
            self.enabled &= self.lost_flights < LOST_FLIGHTS << u32::from(self.acknowledged > 0);
        }
    }
}
