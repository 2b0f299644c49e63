//! Who holds a port, its deadlines, and when it closes.

use std::collections::HashSet;
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Duration;

use penstock_proto::{Instant, MAX_BATCH_BYTES, Settings, StreamId};

use super::State;
use crate::driver::port::permits::{Permit, Permits};
use crate::driver::port::presets::Presets;
use crate::driver::port::socket::{CALLBACK_PANICKED, PortSocket};
use crate::error::duplicate;

/// The pins of streams that have ended are kept for this long, or until there are many.
const PIN_REVIEW: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct Lifetime {
    /// Whether a listener, an endpoint or a bound socket holds the port.
    is_owned: bool,
    owners: u32,
    is_closed: bool,
    /// Why the port closed while it was still in use.
    failure: Option<io::Error>,
    /// Lets the socket stay open for a stream that has been dropped.
    permit: Option<Permit>,
    /// How many more peers may be pinned, or how long may pass, before the pins are reviewed.
    pins_allowed: u32,
    review_pins_at: Option<Instant>,
}

impl Lifetime {
    pub(super) fn failure(&self) -> Option<&io::Error> {
        self.failure.as_ref()
    }
}

impl State {
    pub(crate) fn is_closed(&self) -> bool {
        self.lifetime.is_closed
    }

    pub(crate) fn check(&self) -> io::Result<()> {
        match &self.lifetime.failure {
            Some(error) => Err(duplicate(error)),
            None if self.is_closed() => {
                Err(io::Error::new(ErrorKind::NotConnected, "the endpoint is closed"))
            }
            None => Ok(()),
        }
    }

    pub(crate) fn is_owned(&self) -> bool {
        self.lifetime.is_owned
    }

    /// How many owners the port has had.
    pub(crate) fn owners(&self) -> u32 {
        self.lifetime.owners
    }

    /// Whether the socket is open only for the streams of an owner that has gone.
    pub(crate) fn is_vacant(&self) -> bool {
        !self.is_owned() && !self.is_closed() && self.datagrams.is_none()
    }

    pub(crate) fn occupy(&mut self) {
        (self.lifetime.is_owned, self.lifetime.permit) = (true, None);
        self.lifetime.owners += 1;
    }

    /// A new owner inherits nothing but the streams.
    pub(crate) fn reoccupy(&mut self, now: Instant, settings: Settings, socket: &PortSocket) {
        self.occupy();
        self.wake_port_waiters();
        socket.observe(None);
        self.endpoint.reconfigure(now, settings);
        self.set_presets(Presets::default());
    }

    pub(crate) fn vacate(&mut self, socket: &PortSocket) {
        self.lifetime.is_owned = false;
        if self.kind.reuses_port && self.endpoint.is_listening() {
            socket.change(|socket| socket.withdraw());
        }
        self.endpoint.stop_listening();
    }

    /// Returns whether the socket may stay open for a stream that has been dropped.
    pub(crate) fn take_permit(&mut self, permits: &Permits) -> bool {
        self.lifetime.permit = self.lifetime.permit.take().or_else(|| permits.take());
        self.lifetime.permit.is_some()
    }

    /// Keeps a stream's packets coming here when other processes start or stop sharing the port.
    pub(crate) fn pin(&mut self, now: Instant, id: StreamId, socket: &PortSocket) {
        match self.lifetime.pins_allowed.checked_sub(1) {
            Some(allowed) => self.lifetime.pins_allowed = allowed,
            None => self.review_pins(now, socket),
        }
        socket.change(|socket| socket.pin(self.endpoint.route(id)));
        self.lifetime.review_pins_at.get_or_insert(now + PIN_REVIEW);
    }

    fn review_pins(&mut self, now: Instant, socket: &PortSocket) {
        let routes = || self.endpoint.streams().map(|id| self.endpoint.route(id));
        let peers: HashSet<SocketAddr> = routes().map(|route| route.remote).collect();
        let pins = socket.change(|socket| {
            routes().for_each(|route| socket.pin(route));
            socket.retain_pins(&|peer| peers.contains(&peer)) as u32
        });
        let pins = pins.unwrap_or(0);
        self.lifetime.pins_allowed = 16 + pins / 2;
        self.lifetime.review_pins_at = (pins > 0).then(|| now + PIN_REVIEW * (1 + pins / 10_000));
    }

    /// Runs a step that may call a user's controller. If that panics, the port's streams fail.
    pub(super) fn guarded(&mut self, socket: &PortSocket, step: impl FnOnce(&mut Self)) {
        if catch_unwind(AssertUnwindSafe(|| step(self))).is_err() {
            self.fail(io::Error::other(CALLBACK_PANICKED), socket);
        }
    }

    /// The socket is of no more use. Every stream ends with `error`.
    pub(crate) fn fail(&mut self, error: io::Error, socket: &PortSocket) {
        if self.is_closed() {
            return;
        }
        tracing::warn!(local = %self.local_addr, %error, "the socket failed");
        self.lifetime.failure = Some(error);
        for id in self.endpoint.streams().collect::<Vec<StreamId>>() {
            self.endpoint.abort(id);
        }
        for id in self.retries.take_all().filter_map(|message| message.transmit.stream) {
            self.endpoint.end_transmit(id);
        }
        self.close(socket);
    }

    fn close(&mut self, socket: &PortSocket) {
        (self.lifetime.is_closed, self.lifetime.permit) = (true, None);
        if let Some(socket) = socket.close() {
            self.schedule.stop(&*socket, &mut self.woken);
        }
    }

    fn unwanted_from(&self) -> Option<Instant> {
        let is_held = self.is_owned()
            || self.datagrams.is_some()
            || self.sends_in_progress > 0
            || !self.retries.is_empty();
        if is_held { None } else { self.endpoint.idle_from() }
    }

    pub(crate) fn deadline(&self) -> Option<Instant> {
        Instant::earliest([
            self.endpoint.poll_timeout(),
            self.retries.deadline(),
            self.reception.retry_at,
            self.datagrams.as_ref().and_then(|queue| queue.blocked_until),
            self.lifetime.review_pins_at,
            self.unwanted_from(),
        ])
    }

    /// Whether a timer is due for which the socket should first be read: the answer may be there.
    pub(in crate::driver::port) fn must_receive_by(&mut self, now: Instant) -> bool {
        self.endpoint.is_due(now) || self.reception.retry_at.is_some_and(|at| at <= now)
    }

    pub(in crate::driver::port) fn handle_timeout(&mut self, now: Instant, socket: &PortSocket) {
        self.guarded(socket, |state| state.endpoint.handle_timeout(now));
        self.retries.handle_timeout(now);
        if let Some(queue) = &mut self.datagrams {
            queue.blocked_until.take_if(|until| *until <= now);
        }
        if self.lifetime.review_pins_at.is_some_and(|at| at <= now) {
            self.review_pins(now, socket);
        }
        if self.schedule.is_task_late(now) || !self.schedule.has_task() {
            self.resume_yielded();
        }
    }

    /// Moves an alarm that would ring for nothing, which costs far less than the wake-up.
    pub(in crate::driver::port) fn postpone_alarm(&mut self, now: Instant) {
        if !self.is_closed()
            && !self.must_receive_by(now)
            && !self.has_work()
            && let Some(at) = self.deadline().filter(|&at| self.schedule.is_alarm_well_before(at))
        {
            self.set_alarm(now, at);
        }
    }

    fn set_alarm(&mut self, now: Instant, at: Instant) {
        let is_blocked = self.datagrams.as_ref().is_some_and(|queue| queue.is_blocked());
        let is_punctual = self.endpoint.is_punctual(at) || !self.retries.is_empty() || is_blocked;
        self.schedule.set_alarm(now, at, is_punctual, &mut self.woken);
    }

    /// Whether there is more to do at once.
    pub(crate) fn has_work(&self) -> bool {
        !self.is_closed()
            && (self.wants_to_send() || self.wants_to_receive() || self.schedule.has_yielded())
    }

    /// Closes the port if nobody needs it, or else sees that somebody comes back for what is left.
    /// A socket stays in case a peer repeats its close, as far as `lingering` allows.
    pub(in crate::driver::port) fn settle(
        &mut self,
        now: impl Fn() -> Instant,
        socket: &PortSocket,
        lingering: &Permits,
    ) {
        if let Some(from) = self.unwanted_from().filter(|_| !self.is_closed())
            && (from <= now() || (self.schedule.is_on_real_clock() && !self.take_permit(lingering)))
        {
            self.close(socket);
        }
        if self.is_closed() {
            return self.discard_output(now());
        }
        let check_at = self.schedule.leave_work(self.has_work(), &now, &mut self.woken);
        if let Some(at) = Instant::earliest([check_at, self.deadline()])
            && self.schedule.needs_alarm(at)
        {
            self.set_alarm(now(), at);
        }
    }

    /// Streams end, and leave their paths, only once they have said their last.
    #[cold]
    fn discard_output(&mut self, now: Instant) {
        if self.endpoint.wants_to_transmit() {
            let mut buffer = vec![0; MAX_BATCH_BYTES];
            while self.endpoint.poll_transmit(now, &mut buffer, 1).is_some() {}
        }
    }
}
