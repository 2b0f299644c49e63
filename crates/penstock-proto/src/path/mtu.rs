//! Path MTU discovery by probing (RFC 8899). Sizes are of the UDP payload.

use std::net::IpAddr;
use std::time::Duration;

use crate::Instant;

/// A path is taken to carry this much until it shows otherwise.
pub(crate) const BASE_MTU: usize = 1200;
/// What fits in the 576 bytes that every IPv4 host must take (RFC 791).
pub(crate) const LEAST_MTU: usize = 548;
/// The sizes to fall back to when larger packets vanish.
const FALLBACKS: [usize; 2] = [BASE_MTU, LEAST_MTU];
const ETHERNET: usize = 1500;
const JUMBO: usize = 9000;
const LOOPBACK: usize = 65_536;
/// A size is given up after this many lost probes in a row; one in use gets twice the chances.
const MAX_PROBES: u32 = 4;
/// This many separate losses of large packets, with none arriving, suggest a black hole.
const SUSPICIOUS_LOSSES: u32 = 4;
const PROBE_LIFETIME: Duration = Duration::from_secs(3);
const SEARCH_AGAIN_SOON: Duration = Duration::from_secs(30);
const SEARCH_AGAIN: Duration = Duration::from_secs(600);

/// The fate of a packet, as far as it bears on the path's size.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Passage {
    pub(crate) size: usize,
    pub(crate) sent_at: Instant,
    pub(crate) is_lost: bool,
    pub(crate) is_probe: bool,
}

/// Losses of packets above one of the fallback sizes, since one as large last arrived.
#[derive(Clone, Copy, Debug, Default)]
struct LossStreak {
    count: u32,
    smallest: u32,
    /// When the last such arrival left, and the last such loss.
    arrival_sent_at: Option<Instant>,
    loss_sent_at: Option<Instant>,
}

impl LossStreak {
    /// Returns whether the losses now suggest a black hole.
    fn on_passage(&mut self, passage: &Passage) -> bool {
        let (size, sent_at) = (passage.size as u32, Some(passage.sent_at));
        if sent_at <= self.arrival_sent_at {
            return false;
        }
        if passage.is_lost {
            self.smallest = if self.count == 0 { size } else { self.smallest.min(size) };
            self.count += u32::from(self.loss_sent_at.replace(passage.sent_at) != sent_at);
        } else if size >= self.smallest {
            *self = Self { arrival_sent_at: sent_at, ..Self::default() };
        }
        passage.is_lost && self.count >= SUSPICIOUS_LOSSES
    }

    fn end(&mut self) {
        *self = Self { arrival_sent_at: self.arrival_sent_at, ..Self::default() };
    }
}

#[derive(Clone, Debug)]
pub(super) struct PathMtu {
    confirmed: usize,
    /// Less than `confirmed` while that is being probed again.
    current: usize,
    limit: usize,
    ip_overhead: usize,
    /// The smallest size that has failed, and when to doubt that.
    too_big: Option<(usize, Instant)>,
    /// When the probe in flight left, and its size.
    probe: Option<(Instant, usize)>,
    lost_probes: u32,
    streaks: [LossStreak; FALLBACKS.len()],
}

impl PathMtu {
    pub(super) fn new(remote: IpAddr, limit: usize) -> Self {
        let ip_overhead = if remote.to_canonical().is_ipv4() { 28 } else { 48 };
        Self {
            confirmed: BASE_MTU,
            current: BASE_MTU,
            limit: limit.clamp(BASE_MTU, LOOPBACK - ip_overhead),
            ip_overhead,
            too_big: None,
            probe: None,
            lost_probes: 0,
            streaks: Default::default(),
        }
    }

    pub(super) fn confirmed(&self) -> usize {
        self.confirmed
    }

    /// The size to send data at.
    pub(super) fn current(&self) -> usize {
        self.current
    }

    /// The size for a repeat after so many silences: the large packets themselves may be what is
    /// being dropped.
    pub(super) fn after_silences(&self, silences: u32) -> usize {
        match silences {
            0 | 1 => self.current,
            2 => self.current.min(BASE_MTU),
            _ => LEAST_MTU,
        }
    }

    pub(super) fn is_in_doubt(&self) -> bool {
        self.current < self.confirmed
    }

    /// The size to probe now, if any. Above Ethernet's it must be within `affordable`.
    pub(super) fn wanted_probe(
        &mut self,
        now: Instant,
        affordable: impl FnOnce() -> u64,
    ) -> Option<usize> {
        // The stream that sent the probe may have ended, or have had no more to send.
        self.probe.take_if(|(sent_at, _)| now - *sent_at > PROBE_LIFETIME);
        if self.probe.is_some() {
            return None;
        }
        if self.is_in_doubt() {
            return Some(self.confirmed);
        }
        self.too_big.take_if(|(_, doubt_at)| *doubt_at <= now);
        let size = self.next_size()?;
        (size <= self.ethernet() || size as u64 <= affordable()).then_some(size)
    }

    fn ethernet(&self) -> usize {
        ETHERNET - self.ip_overhead
    }

    fn next_size(&self) -> Option<usize> {
        let common = [BASE_MTU, self.ethernet(), JUMBO - self.ip_overhead, self.limit]
            .map(|size| size.min(self.limit));
        let Some((too_big, _)) = self.too_big else {
            return common.into_iter().find(|&size| size > self.confirmed);
        };
        let step = (self.confirmed / 64).max(16);
        if too_big <= self.confirmed + step {
            None
        } else if self.confirmed == self.ethernet() {
            // Most paths end exactly here, and one small step proves it.
            Some(self.confirmed + step)
        } else {
            let halfway = self.confirmed.midpoint(too_big);
            common
                .into_iter()
                .find(|&size| size > self.confirmed && size < too_big)
                .or(Some(halfway))
        }
    }

    pub(super) fn on_probe_sent(&mut self, now: Instant, size: usize) {
        self.probe = Some((now, size));
    }

    #[inline]
    pub(super) fn on_passage(&mut self, now: Instant, passage: &Passage) {
        let size = passage.size;
        if passage.is_probe {
            if self.probe.take_if(|probe| *probe == (passage.sent_at, size)).is_some() {
                self.on_probe_outcome(now, size, passage.is_lost);
            }
            return;
        }
        for (index, fallback) in FALLBACKS.into_iter().enumerate() {
            // Packets that are already given up for their size say nothing about smaller ones.
            if (fallback + 1..=self.current).contains(&size)
                && self.streaks[index].on_passage(passage)
            {
                self.fall_back();
            }
        }
    }

    fn on_probe_outcome(&mut self, now: Instant, size: usize, is_lost: bool) {
        if is_lost {
            self.lost_probes += 1;
            if self.lost_probes >= MAX_PROBES << u32::from(self.is_in_doubt()) {
                self.on_too_big(now, size);
            }
        } else {
            self.set_confirmed(self.confirmed.max(size));
        }
    }

    fn set_confirmed(&mut self, size: usize) {
        (self.confirmed, self.current, self.lost_probes) = (size, size, 0);
        self.streaks.iter_mut().for_each(LossStreak::end);
    }

    /// A long silence. Data goes at the base size until a probe shows that more still passes.
    pub(super) fn on_timeout(&mut self) {
        if self.current > BASE_MTU {
            self.fall_back();
        }
    }

    fn fall_back(&mut self) {
        (self.current, self.probe, self.lost_probes) = (fallback_below(self.current), None, 0);
        self.streaks.iter_mut().for_each(LossStreak::end);
    }

    /// Packets of `size` do not pass.
    pub(super) fn on_too_big(&mut self, now: Instant, size: usize) {
        if size <= LEAST_MTU
            || size > self.limit
            || self.too_big.is_some_and(|(known, _)| known <= size)
        {
            return;
        }
        if size <= self.confirmed {
            self.set_confirmed(self.current.min(fallback_below(size)));
        }
        let wait = if size <= self.ethernet() { SEARCH_AGAIN_SOON } else { SEARCH_AGAIN };
        self.too_big = Some((size, now + wait));
        self.probe.take_if(|(_, probed)| *probed >= size);
        self.lost_probes = 0;
    }
}

fn fallback_below(size: usize) -> usize {
    if size > BASE_MTU { BASE_MTU } else { LEAST_MTU }
}

#[cfg(test)]
mod tests;
