//! Who holds a port, and when it closes.

use std::io::{self, ErrorKind};
use std::panic::{AssertUnwindSafe, catch_unwind};

use penstock_proto::{Instant, MAX_BATCH_BYTES, Settings, StreamId};

use super::State;
use crate::driver::port::permits::{Permit, Permits};
use crate::driver::port::presets::Presets;
use crate::driver::port::socket::{CALLBACK_PANICKED, PortSocket};
use crate::error::duplicate;

#[derive(Default)]
pub(super) struct Lifetime {
    /// Whether a listener, an endpoint or a bound socket holds the port.
    is_owned: bool,
    owners: u32,
    has_accepted: bool,
    is_closed: bool,
    /// Why the port closed while it was still in use.
    failure: Option<io::Error>,
    /// Lets the socket stay open for a stream that has been dropped.
    permit: Option<Permit>,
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

    pub(crate) fn has_accepted(&self) -> bool {
        self.lifetime.has_accepted
    }

    pub(crate) fn set_has_accepted(&mut self) {
        self.lifetime.has_accepted = true;
    }

    /// How many owners the port has had.
    pub(crate) fn owners(&self) -> u32 {
        self.lifetime.owners
    }

    /// Whether the socket is open only for the streams of an owner that has gone.
    pub(crate) fn is_leftover(&self) -> bool {
        !self.is_owned() && !self.is_closed() && self.datagrams.is_none()
    }

    pub(crate) fn set_owned(&mut self) {
        (self.lifetime.is_owned, self.lifetime.permit) = (true, None);
        self.lifetime.owners += 1;
    }

    /// A new owner inherits nothing but the streams.
    pub(crate) fn take_over(&mut self, now: Instant, settings: Settings, socket: &PortSocket) {
        self.set_owned();
        self.wake_port_waiters();
        socket.observe(None);
        self.endpoint.reconfigure(now, settings);
        self.set_presets(Presets::default());
    }

    pub(crate) fn disown(&mut self) {
        self.lifetime.is_owned = false;
        self.endpoint.stop_listening();
    }

    /// Returns whether the socket may stay open for a stream that has been dropped.
    pub(crate) fn take_permit(&mut self, permits: &Permits) -> bool {
        self.lifetime.permit = self.lifetime.permit.take().or_else(|| permits.take());
        self.lifetime.permit.is_some()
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
        self.count_drops(socket);
        self.membership = None;
        if let Some(socket) = socket.close() {
            self.schedule.stop(&*socket, &mut self.woken);
        }
    }

    pub(super) fn unwanted_from(&self) -> Option<Instant> {
        let is_held = self.is_owned()
            || self.datagrams.is_some()
            || self.sends_in_progress > 0
            || !self.retries.is_empty();
        if is_held { None } else { self.endpoint.idle_from() }
    }

    /// Closes the port if nobody needs it. A socket stays in case a peer repeats its close, as far as
    /// `lingering` allows.
    pub(in crate::driver::port) fn close_if_unwanted(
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
            self.discard_output(now());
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
