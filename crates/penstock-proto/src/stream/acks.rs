//! Which packets have arrived, and when to say so.

#[cfg(test)]
mod tests;

use std::time::Duration;

use penstock_wire::{Ack, AckRangesBuf, PacketNumber, ShortNumber, StreamOffset};

use crate::range_set::RangeSet;
use crate::time::{MAX_ACK_DELAY, expire};
use crate::{Ecn, Instant};

/// Each arrival is reported in this many acknowledgements, so that losing some costs nothing.
const REPEATS: usize = 6;
const MAX_RUNS_KEPT: usize = 256;
/// With no new packet for this long, old runs are no longer worth their memory.
const QUIET: Duration = Duration::from_secs(1);
const TWO_FULL_PACKETS: u64 = 2000;
/// One packet of this size stands for many.
const HUGE_PACKET: u64 = 32 * 1024;
const SEVERAL_BATCHES: u64 = 240 * 1024;
/// A sender declares a loss once this many later packets are acknowledged (Rule 8.2).
const PACKETS_THAT_PROVE_A_LOSS: u32 = 3;
/// A sender that asks for its acknowledgements gets at most this many others in a row, for gaps and
/// marks. It asks less often when the way back is thin, and loss must not fill that either.
const UNASKED_ACKS: u8 = 2;
const MANY_SMALL_PACKETS: u32 = 8;
const NO_NEWS: PacketNumber = PacketNumber(u64::MAX);

#[derive(Clone, Debug)]
pub(crate) struct Acks {
    received: RangeSet<PacketNumber>,
    largest_arrived_at: Instant,
    /// The lowest number to arrive before each of the last few acknowledgements, newest first.
    lowest_news: [PacketNumber; REPEATS],
    unreported_packets: u32,
    unreported_bytes: u64,
    urgent: bool,
    /// Those sent for a gap or a mark since one was asked for, or overdue.
    unasked: u8,
    /// The peer asks for the acknowledgements that it needs.
    pub(crate) are_on_request: bool,
    /// How many more packets must arrive before the last gap is worth reporting again.
    gap_countdown: u32,
    deadline: Option<Instant>,
    ecn_capable: u32,
    ecn_marked: u32,
}

impl Default for Acks {
    fn default() -> Self {
        Self {
            received: RangeSet::default(),
            largest_arrived_at: Instant::ZERO,
            lowest_news: [NO_NEWS; REPEATS],
            unreported_packets: 0,
            unreported_bytes: 0,
            urgent: false,
            unasked: 0,
            are_on_request: false,
            gap_countdown: 0,
            deadline: None,
            ecn_capable: 0,
            ecn_marked: 0,
        }
    }
}

impl Acks {
    /// The number's full form, or `None` if that packet has already arrived.
    #[inline]
    pub(crate) fn identify(&self, number: ShortNumber) -> Option<PacketNumber> {
        let Some(newest) = self.received.last() else {
            // Only the low bits go back to the peer; starting a lap up leaves room for stragglers.
            return Some(PacketNumber(1 << 32) + u64::from(number.0));
        };
        let number = number.expand(newest.end);
        (number >= newest.end || !self.received.contains(number)).then_some(number)
    }

    /// Whether no packet with a higher number has arrived.
    pub(crate) fn is_newest(&self, number: PacketNumber) -> bool {
        self.received.last().is_none_or(|newest| number >= newest.end)
    }

    /// Records the arrival of consecutive packets. Returns whether some before them are missing. If
    /// their bytes `follow_on` from the last, one missing number is no loss: senders skip some.
    #[inline]
    pub(crate) fn on_packets(
        &mut self,
        now: Instant,
        (number, count): (PacketNumber, u32),
        (len, follows_on): (u64, bool),
        ecn: Ecn,
    ) -> bool {
        let expected = self.received.last().map_or(number, |newest| newest.end);
        let expected = expected + u64::from(follows_on && number == expected + 1);
        if number >= expected {
            self.largest_arrived_at = now;
        }
        self.received.insert(number..number + u64::from(count));
        if self.received.len() > MAX_RUNS_KEPT
            && let Some(oldest) = self.received.first()
        {
            self.received.remove_below(oldest.end);
        }
        self.lowest_news[0] = self.lowest_news[0].min(number);
        self.ecn_capable = self.ecn_capable.wrapping_add(count * u32::from(ecn != Ecn::NotCapable));
        self.ecn_marked = self.ecn_marked.wrapping_add(count * u32::from(ecn == Ecn::Marked));

        self.unreported_packets = self.unreported_packets.saturating_add(count);
        self.unreported_bytes += len;
        let is_news =
            number != expected || ecn == Ecn::Marked || (1..=count).contains(&self.gap_countdown);
        if is_news && !self.urgent && self.unasked < UNASKED_ACKS {
            self.urgent = true;
            self.unasked += u8::from(self.are_on_request);
        }
        self.gap_countdown = match number > expected && self.are_on_request {
            true => PACKETS_THAT_PROVE_A_LOSS.saturating_sub(count),
            false => self.gap_countdown.saturating_sub(count),
        };
        self.deadline.get_or_insert(now + MAX_ACK_DELAY);
        number > expected
    }

    /// What has arrived can wait for an acknowledgement that leaves for another reason.
    pub(crate) fn cancel_deadline(&mut self) {
        self.deadline = None;
    }

    pub(crate) fn send_now(&mut self) {
        (self.urgent, self.unasked) = (true, 0);
    }

    /// On a short path, data that comes in whole batches is acknowledged less often: each
    /// acknowledgement costs both hosts a system call, and the sender asks for those that it needs.
    #[inline]
    pub(crate) fn is_urgent(&self, is_short_path: bool) -> bool {
        let is_enough = match self.unreported_bytes {
            _ if self.are_on_request => false,
            HUGE_PACKET.. => !is_short_path || self.unreported_bytes >= SEVERAL_BATCHES,
            TWO_FULL_PACKETS.. => self.unreported_packets >= 2,
            _ => self.unreported_packets >= MANY_SMALL_PACKETS,
        };
        self.urgent || is_enough
    }

    /// Whether there is something to report, now or later.
    pub(crate) fn is_pending(&self) -> bool {
        self.urgent || self.deadline.is_some()
    }

    pub(crate) fn deadline(&self) -> Option<Instant> {
        self.deadline
    }

    pub(crate) fn handle_timeout(&mut self, now: Instant) {
        if expire(&mut self.deadline, now) {
            self.send_now();
        }
    }

    /// The block to send now, with a clock if it is given an origin. Call [`on_sent`](Self::on_sent) if it leaves.
    #[inline]
    pub(crate) fn build<'a>(
        &self,
        (now, clock_origin): (Instant, Option<u16>),
        cumulative: StreamOffset,
        window: u32,
        runs: &'a mut AckRangesBuf,
    ) -> Ack<'a> {
        let newest = self.received.last();
        let largest = newest.as_ref().map_or(0, |newest| newest.end.0 - 1);
        if newest.is_some_and(|newest| runs.push(newest)) && self.received.len() > 1 {
            self.add_older_runs(runs);
        }
        let clock =
            clock_origin.map(|origin| origin.wrapping_add((now.as_nanos() / 1_000_000) as u16));
        Ack {
            largest: PacketNumber(largest).shorten(),
            delay_micros: Ack::delay_field(now.nanos_since(self.largest_arrived_at) / 1000, clock),
            cumulative,
            window,
            ecn_capable: self.ecn_capable,
            ecn_marked: self.ecn_marked,
            ranges: runs.ranges(),
        }
    }

    #[inline(never)]
    fn add_older_runs(&self, runs: &mut AckRangesBuf) {
        let floor = self.lowest_news.into_iter().fold(NO_NEWS, PacketNumber::min);
        for (index, run) in self.received.iter().rev().enumerate().skip(1) {
            let is_news = index < 2 || run.end > floor;
            if !is_news || !runs.push(run) {
                break;
            }
        }
    }

    #[inline]
    pub(crate) fn on_sent(&mut self) {
        if self.lowest_news[0] != NO_NEWS {
            self.lowest_news.copy_within(..REPEATS - 1, 1);
            self.lowest_news[0] = NO_NEWS;
        }
        self.unreported_packets = 0;
        self.unreported_bytes = 0;
        self.urgent = false;
        self.deadline = None;
    }

    /// Forgets runs that no acknowledgement will mention again.
    pub(crate) fn shrink(&mut self, now: Instant) {
        let is_quiet = now - self.largest_arrived_at >= QUIET;
        let kept =
            self.received.iter().rev().nth(if is_quiet { 1 } else { AckRangesBuf::CAPACITY / 2 });
        if let Some(run) = kept {
            self.received.remove_below(run.start);
        }
        self.received.shrink();
    }
}
