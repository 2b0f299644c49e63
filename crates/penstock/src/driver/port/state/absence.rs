//! Ends the streams that their servers gave up while this process was stopped or suspended.

use std::net::SocketAddr;
use std::time::Duration;

use penstock_proto::{Instant, StreamId};

use super::State;
use crate::driver::port::registry::Registry;
use crate::os;

/// A look visits every connection, and a port that is only overloaded has late timers too.
const LOOK_INTERVAL: Duration = Duration::from_millis(250);

pub(super) struct Absence {
    looked_at: Instant,
    time_asleep: Duration,
    /// They are ended once the packets that waited in the socket have been read.
    lapsed: Vec<StreamId>,
}

impl Default for Absence {
    fn default() -> Self {
        Self { looked_at: Instant::ZERO, time_asleep: os::time_asleep(), lapsed: Vec::new() }
    }
}

impl State {
    /// Call before packets or timers are handled.
    #[inline]
    pub(in crate::driver::port) fn note_absence<P>(&mut self, now: Instant, ports: &Registry<P>) {
        // A simulated clock jumps for both ends alike.
        if self.endpoint.was_away(now)
            && self.schedule.is_on_real_clock()
            && now - self.absence.looked_at >= LOOK_INTERVAL
        {
            self.find_lapsed_streams(now, |number: u16| ports.has_number(number));
        }
    }

    /// A server that was away too has given nothing up, so its streams are only probed.
    #[cold]
    fn find_lapsed_streams(&mut self, now: Instant, is_ours: impl Fn(u16) -> bool) {
        let time_asleep: Duration = os::time_asleep();
        let has_slept: bool = time_asleep > self.absence.time_asleep + LOOK_INTERVAL;
        let was_away_too = |id: StreamId| {
            let server: SocketAddr = self.endpoint.route(id).remote;
            let is_on_this_machine: bool = server.ip().to_canonical().is_loopback()
                || server.ip() == self.local_addr_of(id).ip();
            is_on_this_machine && (has_slept || is_ours(server.port()))
        };
        let lapsed = self.endpoint.lapsed_streams(now).filter(|&id| !was_away_too(id));
        let lapsed: Vec<StreamId> = self.absence.lapsed.iter().copied().chain(lapsed).collect();
        self.absence = Absence { looked_at: now, time_asleep, lapsed };
    }

    #[inline]
    pub(in crate::driver::port) fn has_lapsed_streams(&self) -> bool {
        !self.absence.lapsed.is_empty()
    }

    #[cold]
    pub(in crate::driver::port) fn end_lapsed_streams(&mut self) {
        for id in std::mem::take(&mut self.absence.lapsed) {
            self.endpoint.end_lapsed(id);
        }
    }
}
