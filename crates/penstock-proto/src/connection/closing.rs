//! How a connection ends: by both closes, by an abort, or by a failure.

use std::time::Duration;

use penstock_wire::RejectReason;
use tracing::debug;

use super::{Connection, Dial};
use crate::shared::Shared;
use crate::{Error, Instant, State};

/// A firewall that rejects packets for a moment says that the port is closed too. An open stream
/// believes that only when it is said again, this much later.
const CLOSED_PORT_DOUBT: Duration = Duration::from_millis(1500);

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Closing {
    /// Nobody will read any more.
    pub(super) released: bool,
    /// The application has given up its id.
    forgotten: bool,
    /// The peer's application has let go.
    pub(super) peer_gone: bool,
    /// The end of the stream left before the release, so it must go again to tell of that.
    pub(super) farewell_due: bool,
    aborts_when_acknowledged: bool,
    pub(super) reject_due: bool,
    pub(super) met_full_backlog: bool,
    /// The peer's host has said that its port is closed, and that is yet to be weighed.
    pub(super) has_closed_port_report: bool,
    pub(super) outcome: Option<Result<(), Error>>,
}

impl Closing {
    /// Whether nothing has yet been done to end the connection from this side.
    pub(super) fn is_untouched(&self) -> bool {
        self.outcome.is_none()
            && !self.released
            && !self.aborts_when_acknowledged
            && !self.has_closed_port_report
    }
}

impl Connection {
    pub(crate) fn outcome(&self) -> Option<Result<(), Error>> {
        self.closing.outcome
    }

    pub(crate) fn is_released(&self) -> bool {
        self.closing.forgotten
    }

    pub(crate) fn state(&self) -> State {
        match (self.closing.outcome, self.send.is_finished(), self.receive.is_complete()) {
            (Some(Ok(())), ..) => State::Closed,
            (Some(Err(_)), ..) => State::Failed,
            _ if self.opening.is_requesting() => State::Opening,
            (None, false, false) => State::Open,
            (None, true, false) => State::WriteClosed,
            (None, false, true) => State::ReadClosed,
            (None, true, true) => State::Closing,
        }
    }

    pub(crate) fn shutdown(&mut self) {
        if !self.send.is_finished() {
            debug!(parent: &self.span, at = %self.send.end(), "sending direction shut down");
            self.send.finish();
        }
    }

    /// The application lets go. As with TCP, what it wrote is delivered unless it left data unread.
    pub(crate) fn release(&mut self, shared: &mut Shared) {
        self.closing.forgotten = true;
        if self.receive.unread() > 0 {
            self.abort(shared);
        }
        self.receive.consume(self.receive.unread(), &mut shared.memory);
        self.stop_reading(shared);
    }

    /// Unread data still means a reset, but only once what was written has arrived.
    pub(crate) fn close_for_exit(&mut self, shared: &mut Shared) {
        self.flush_ack();
        if self.receive.unread() == 0 {
            self.stop_reading(shared);
        } else {
            self.closing.aborts_when_acknowledged = true;
            self.discard_unread(shared);
        }
        self.request_ack();
    }

    /// The peer may be unable to read until it has written, so what it sends must not pile up.
    pub(super) fn discard_unread(&mut self, shared: &mut Shared) {
        if self.closing.aborts_when_acknowledged {
            self.receive.consume(self.receive.unread(), &mut shared.memory);
            self.offer_window();
        }
    }

    /// Whether bytes were thrown away, so that a reader must not be told of a clean end.
    pub(super) fn has_discarded(&self) -> bool {
        self.closing.aborts_when_acknowledged
    }

    fn stop_reading(&mut self, shared: &mut Shared) {
        if std::mem::replace(&mut self.closing.released, true) {
            return;
        }
        if !self.opening.may_send_data() && self.send.buffered() == 0 {
            self.abort(shared);
        }
        self.closing.farewell_due = self.send.has_sent_fin() && !self.receive.is_complete();
        self.shutdown();
    }

    pub(super) fn abort_if_due(&mut self, shared: &mut Shared) {
        if self.closing.aborts_when_acknowledged && self.send.bytes_are_acknowledged() {
            self.abort(shared);
        }
    }

    pub(crate) fn abort(&mut self, shared: &mut Shared) {
        self.reset(Error::Aborted, shared);
    }

    /// Ends the connection, and tells the peer.
    pub(super) fn reset(&mut self, error: Error, shared: &mut Shared) {
        if self.closing.outcome.is_none() {
            self.closing.reject_due = !self.opening.is_requesting();
            self.end(Err(error), shared);
        }
    }

    /// Ends the connection for a reason outside this endpoint.
    pub(super) fn fail(&mut self, error: Error, shared: &mut Shared) {
        if self.closing.outcome.is_none() {
            shared.totals.count_failure(error);
        }
        let is_in_doubt: bool = self.opening.early.is_some() && self.opening.is_unresolved();
        self.end(Err(if is_in_doubt { Error::MaybeDelivered } else { error }), shared);
    }

    fn end(&mut self, outcome: Result<(), Error>, shared: &mut Shared) {
        if self.closing.outcome.is_none() {
            debug!(parent: &self.span, ?outcome, "connection ended");
            self.closing.outcome = Some(outcome);
            self.send.discard(&mut shared.memory);
            self.receive.discard_fragments(&mut shared.memory);
            self.stop_rebuilding(&mut shared.memory);
            self.cover = None;
        }
    }

    pub(crate) fn handle_reject(
        &mut self,
        now: Instant,
        reject: penstock_wire::Reject,
        shared: &mut Shared,
    ) {
        let refused = match reject.reason {
            // As with TCP, the request is repeated until there is room or the time is up.
            RejectReason::BACKLOG_FULL if self.opening.is_requesting() => {
                self.closing.met_full_backlog = true;
                return self.sample_request_rtt(now);
            }
            // The server has used up the attempt's serial and cookie without opening (Rule 4.9).
            RejectReason::NOT_LISTENING
            | RejectReason::BACKLOG_FULL
            | RejectReason::CONNECTION_LIMIT
                if self.opening.is_unresolved() && !self.opening.is_requesting() =>
            {
                return self.end(Err(Error::Refused(reject.reason)), shared);
            }
            RejectReason::UNSUPPORTED_VERSION => Error::UnsupportedVersion(reject.version),
            reason if self.opening.is_requesting() => Error::Refused(reason),
            reason => Error::Reset(reason),
        };
        if reject.reason == RejectReason::UNKNOWN_CONNECTION && !self.peer_is_gone() {
            self.ask_others_to_check(now, shared);
        }
        self.fail(refused, shared);
    }

    /// The peer's host says that its port is closed. `is_final` leaves no room for doubt.
    pub(crate) fn handle_port_closed(&mut self, is_final: bool, shared: &mut Shared) {
        let dialled_a_server = self.opening.dial.is_some_and(|dial| dial != Dial::Rendezvous);
        let has_nothing_to_lose =
            self.peer_is_gone() || (self.closing.released && self.send.bytes_are_acknowledged());
        if self.opening.is_requesting() {
            if dialled_a_server {
                self.fail(Error::PortClosed, shared);
            }
        } else if has_nothing_to_lose || is_final {
            self.fail(Error::Reset(RejectReason::UNKNOWN_CONNECTION), shared);
        } else {
            // A client's NAT says the same when it changes the mapping, and the client may yet call.
            self.liveness.on_port_closed();
            self.closing.has_closed_port_report = dialled_a_server;
        }
    }

    /// Hosts limit such reports, so those that the path's streams get are weighed together.
    #[cold]
    pub(super) fn weigh_closed_port_report(&mut self, now: Instant, shared: &mut Shared) {
        let report = (self.addresses.route.remote, self.liveness.heard_at(), CLOSED_PORT_DOUBT);
        self.timers.ping_at = self.membership.on_port_closed(now, report, &mut shared.notifier);
        if self.timers.ping_at.is_none() {
            self.fail(Error::Reset(RejectReason::UNKNOWN_CONNECTION), shared);
        }
    }

    /// Whether the peer has delivered everything and will read nothing more.
    pub(super) fn peer_is_gone(&self) -> bool {
        self.closing.peer_gone && self.receive.is_complete()
    }

    /// Whether the peer has everything that was written, and the end of the stream if it can care.
    pub(crate) fn is_acknowledged(&self) -> bool {
        self.send.bytes_are_acknowledged()
            && (!self.send.is_finished() || self.send.fin_is_acknowledged() || self.peer_is_gone())
    }

    /// Whether only a last acknowledgement keeps the connection from ending cleanly.
    pub(super) fn is_done(&self) -> bool {
        self.send.is_finished()
            && self.is_acknowledged()
            && (self.receive.is_complete() || self.closing.released)
    }

    pub(super) fn finish_if_done(&mut self, shared: &mut Shared) {
        if self.is_done() {
            self.end(Ok(()), shared);
        }
    }

    /// After a clean end: how long the peer may go on needing its close acknowledged.
    pub(crate) fn peer_may_ask_again_for(&self) -> Option<Duration> {
        let retry = self.recovery.rtt.timeout() + crate::time::MAX_ACK_DELAY;
        (self.receive.is_complete() && !self.closing.peer_gone).then(|| retry * 4)
    }
}
