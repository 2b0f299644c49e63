//! Who may begin a stint towards one peer, and who waits.

#[cfg(test)]
mod tests;

use std::collections::VecDeque;
use std::task::Waker;
use std::time::Duration;

use penstock_proto::Instant;

use super::STINT;
use crate::driver::waiting::Woken;

/// With a stint on top, this keeps a receiver on the same host busy.
const LEAST_ROOM: u64 = 768 * 1024;
/// Room for each stream's window to be twice what its path holds, and for the rate to double.
const PIPES: f64 = 4.0;
/// Further away the path sets the pace, not the receiver, and nobody waits.
const NEAR: Duration = Duration::from_millis(4);
/// A line that has stood still for this long moves anyway: a writer that was called may never come.
const PATIENCE: Duration = Duration::from_millis(20);
const PERIOD: Duration = Duration::from_millis(10);

/// A place in the line, counted from the first ever taken.
#[derive(Clone, Copy, Debug)]
pub(super) struct Ticket(u64);

#[derive(Default)]
pub(super) struct Line {
    under_way: u64,
    /// The tickets below this have been called.
    called: u64,
    /// The holders of the later ones. A place that was given up is empty.
    waiting: VecDeque<Option<Waker>>,
    /// Writers that have been called and have not yet come.
    expected: u64,
    moved_at: Instant,
    path: Path,
}

/// What the streams have shown of their common path.
#[derive(Default)]
struct Path {
    /// The bytes that may be under way. Until a period has shown a far path, it is the least.
    room: u64,
    period_start: Instant,
    landed: u64,
    min_rtt: Option<Duration>,
}

impl Path {
    fn measure(&mut self, now: Instant, landed: u64, min_rtt: Duration) {
        let min_rtt = self.min_rtt.map_or(min_rtt, |known| known.min(min_rtt));
        let (landed, elapsed) = (self.landed + landed, now - self.period_start);
        if elapsed < PERIOD {
            (self.landed, self.min_rtt) = (landed, Some(min_rtt));
            return;
        }
        let pipe = landed as f64 * min_rtt.div_duration_f64(elapsed);
        let room = if min_rtt < NEAR { (pipe * PIPES) as u64 } else { u64::MAX };
        *self = Self { room, period_start: now, landed: 0, min_rtt: None };
    }
}

impl Line {
    /// Whether a stream that has `own` bytes under way may begin a stint. If not, it holds a
    /// `ticket`, and `waker` is woken when that is called.
    pub(super) fn enter(
        &mut self,
        now: Instant,
        ticket: &mut Option<Ticket>,
        own: u64,
        waker: &Waker,
    ) -> bool {
        let is_free = self.waiting.is_empty() && self.has_room(own);
        match ticket.map(|ticket| self.place_of(ticket)) {
            Some(Some(place)) => {
                *place = Some(waker.clone());
                return false;
            }
            Some(None) => self.expected = self.expected.saturating_sub(1),
            None if is_free => {}
            None => {
                *ticket = Some(Ticket(self.called + self.waiting.len() as u64));
                self.waiting.push_back(Some(waker.clone()));
                return false;
            }
        }
        (*ticket, self.moved_at) = (None, now);
        true
    }

    /// One stream's bytes under way have gone from `before` to `after`.
    pub(super) fn update(
        &mut self,
        now: Instant,
        (before, after): (u64, u64),
        min_rtt: Duration,
        woken: &mut Woken,
    ) {
        self.under_way = self.under_way - before + after;
        self.path.measure(now, before.saturating_sub(after), min_rtt);
        self.call_while_there_is_room(woken);
    }

    /// A stream has gone, with `own` bytes under way.
    pub(super) fn leave(&mut self, ticket: Option<Ticket>, own: u64, woken: &mut Woken) {
        self.under_way -= own;
        match ticket.map(|ticket| self.place_of(ticket)) {
            Some(Some(place)) => woken.extend(place.take()),
            Some(None) => self.expected = self.expected.saturating_sub(1),
            None => {}
        }
        self.call_while_there_is_room(woken);
    }

    /// Moves a line that is stuck. Returns whether anybody is still waiting.
    pub(super) fn check(&mut self, now: Instant, woken: &mut Woken) -> bool {
        if now - self.moved_at >= PATIENCE {
            (self.expected, self.moved_at) = (0, now);
            self.call_next(woken);
            self.call_while_there_is_room(woken);
        }
        !self.waiting.is_empty()
    }

    /// `None` once the ticket has been called.
    fn place_of(&mut self, Ticket(number): Ticket) -> Option<&mut Option<Waker>> {
        self.waiting.get_mut(number.checked_sub(self.called)? as usize)
    }

    fn has_room(&self, own: u64) -> bool {
        self.under_way - own + self.expected * u64::from(STINT) < self.path.room.max(LEAST_ROOM)
    }

    fn call_while_there_is_room(&mut self, woken: &mut Woken) {
        while !self.waiting.is_empty() && self.has_room(0) {
            self.call_next(woken);
        }
    }

    fn call_next(&mut self, woken: &mut Woken) {
        while let Some(place) = self.waiting.pop_front() {
            self.called += 1;
            if let Some(waker) = place {
                self.expected += 1;
                return woken.push(waker);
            }
        }
    }
}
