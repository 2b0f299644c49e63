//! Who may begin a stint towards one peer, and who waits.

#[cfg(test)]
mod tests;

use std::collections::VecDeque;
use std::task::Waker;
use std::time::Duration;

use penstock_proto::Instant;

use super::{LONGEST_STINT, SHORTEST_STINT};
use crate::driver::waiting::Woken;

/// With a stint on top, this keeps a receiver on the same host busy.
const LEAST_ROOM: u64 = 768 * 1024;
/// Room for each stream's window to be twice what its path holds, and for the rate to double.
const PIPES: f64 = 4.0;
/// Further away the path sets the pace, not the receiver, and nobody waits.
const NEAR: Duration = Duration::from_millis(4);
/// Hundreds of streams that open at once delay each other, and all measure a long round trip. To a
/// peer on this host, that is not believed until the line has had this long to show a shorter one.
const DOUBT: Duration = Duration::from_secs(1);
/// A writer that is called may never come: its write was cancelled, or its thread is busy. After
/// this long, several times as many are called.
const GRACE: Duration = Duration::from_millis(1);
const MORE_CALLS: usize = 8;
/// Stints shrink to keep a round of the line this short...
const ROUND: Duration = Duration::from_millis(150);
/// ...and where even that fails, nobody waits much longer than this.
const LONGEST_WAIT: Duration = Duration::from_millis(250);
const PERIOD: Duration = Duration::from_millis(10);

/// A place in the line, counted from the first ever taken.
#[derive(Clone, Copy, Debug)]
pub(super) struct Ticket(u64);

#[derive(Default)]
pub(super) struct Line {
    under_way: u64,
    /// The tickets below this have been called.
    called: u64,
    /// The holders of the later ones, and since when. A place that was given up has no waker.
    waiting: VecDeque<(Option<Waker>, Instant)>,
    /// How many writers were last called and when, if none has come since.
    unanswered: Option<(usize, Instant)>,
    /// Somebody has been asked to [`advance`](Self::advance) the line then.
    reminder: Instant,
    path: Path,
}

/// What the streams have shown of their common path.
#[derive(Default)]
struct Path {
    /// The bytes that may be under way, if more than the least.
    room: u64,
    /// The bytes that it carries in a [`ROUND`].
    round: u64,
    counts_as_near_until: Instant,
    period_start: Instant,
    landed: u64,
    min_rtt: Option<Duration>,
}

impl Path {
    fn measure(&mut self, now: Instant, landed: u64, min_rtt: Duration) {
        let min_rtt = self.min_rtt.map_or(min_rtt, |known| known.min(min_rtt));
        let (landed, elapsed) = (self.landed + landed, now - self.period_start);
        if elapsed < PERIOD.max(min_rtt) {
            (self.landed, self.min_rtt) = (landed, Some(min_rtt));
            return;
        }
        let carried_in = |span: Duration| landed as f64 * span.div_duration_f64(elapsed);
        let is_near = min_rtt < NEAR || now < self.counts_as_near_until;
        let room = if is_near { (carried_in(min_rtt) * PIPES) as u64 } else { u64::MAX };
        *self = Self {
            room,
            round: carried_in(ROUND) as u64,
            period_start: now,
            landed: 0,
            min_rtt: None,
            ..*self
        };
    }
}

impl Line {
    pub(super) fn new(now: Instant, is_on_this_host: bool) -> Self {
        let counts_as_near_until = if is_on_this_host { now + DOUBT } else { now };
        Self { path: Path { counts_as_near_until, ..Path::default() }, ..Self::default() }
    }

    /// The length of the stint that a stream with `own` bytes under way may begin now. Otherwise it
    /// holds a `ticket`, and `waker` is woken when that is called.
    pub(super) fn enter(
        &mut self,
        now: Instant,
        ticket: &mut Option<Ticket>,
        own: u64,
        waker: &Waker,
    ) -> Option<u32> {
        let is_free = self.waiting.is_empty() && self.has_room(own);
        match ticket.map(|ticket| self.place_of(ticket)) {
            Some(Some(place)) => {
                place.get_or_insert_with(|| waker.clone()).clone_from(waker);
                return None;
            }
            None if !is_free => {
                *ticket = Some(Ticket(self.called + self.waiting.len() as u64));
                self.waiting.push_back((Some(waker.clone()), now));
                return None;
            }
            _ => (*ticket, self.unanswered) = (None, None),
        }
        let share = self.path.round.checked_div(self.waiting.len() as u64).unwrap_or(u64::MAX);
        Some(share.clamp(SHORTEST_STINT.into(), LONGEST_STINT.into()) as u32)
    }

    /// One stream's bytes under way have gone from `before` to `after`.
    pub(super) fn update(&mut self, now: Instant, (before, after): (u64, u64), min_rtt: Duration) {
        self.under_way = self.under_way - before + after;
        self.path.measure(now, before.saturating_sub(after), min_rtt);
    }

    /// A stream has gone, with `own` bytes under way.
    pub(super) fn leave(&mut self, ticket: Option<Ticket>, own: u64, woken: &mut Woken) {
        self.under_way -= own;
        match ticket.map(|ticket| self.place_of(ticket)) {
            Some(Some(place)) => woken.extend(place.take()),
            Some(None) => self.unanswered = None,
            None => {}
        }
    }

    /// Calls whoever is due. Returns when to do so again, if no acknowledgement is coming to prompt it.
    pub(super) fn advance(&mut self, now: Instant, woken: &mut Woken) -> Option<Instant> {
        while self.waiting.front().is_some_and(|&(_, since)| now - since >= LONGEST_WAIT) {
            woken.extend(self.pop());
        }
        if self.waiting.is_empty() || !self.has_room(0) {
            return None;
        }
        let (count, at) = match self.unanswered {
            None => self.call(now, 1, woken),
            Some((count, at)) if now - at >= GRACE => {
                self.call(now, count.saturating_mul(MORE_CALLS), woken)
            }
            Some(call) => call,
        };
        self.unanswered = (!self.waiting.is_empty()).then_some((count, at));
        let needs_reminder =
            self.under_way == 0 && self.unanswered.is_some() && self.reminder <= now;
        needs_reminder.then(|| {
            self.reminder = at + GRACE;
            self.reminder
        })
    }

    pub(super) fn has_waiting(&self) -> bool {
        !self.waiting.is_empty()
    }

    fn call(&mut self, now: Instant, count: usize, woken: &mut Woken) -> (usize, Instant) {
        let places = std::iter::from_fn(|| self.has_waiting().then(|| self.pop()));
        woken.extend(places.flatten().take(count));
        (count, now)
    }

    fn pop(&mut self) -> Option<Waker> {
        self.called += 1;
        self.waiting.pop_front().and_then(|(waker, _)| waker)
    }

    /// `None` once the ticket has been called.
    fn place_of(&mut self, Ticket(number): Ticket) -> Option<&mut Option<Waker>> {
        let place = self.waiting.get_mut(number.checked_sub(self.called)? as usize);
        place.map(|(waker, _)| waker)
    }

    fn has_room(&self, own: u64) -> bool {
        self.under_way - own < self.path.room.max(LEAST_ROOM)
    }
}
