//! Hands ICMP errors to the streams that they concern.
//!
//! An error overtakes the datagrams queued before it, so it is postponed until those have been read.

use std::io;

use penstock_proto::{Instant, StreamId};
use penstock_wire::has_magic;

use super::State;
use crate::driver::port::socket::Report;
use crate::os::errors;

const MOST_POSTPONED: usize = 1024;

pub(super) enum Postponed {
    Unreachable(io::Error),
    TooBig(usize),
}

impl State {
    pub(in crate::driver::port) fn handle_reports(&mut self, reports: &mut Vec<Report>) {
        for report in reports.drain(..) {
            let (quote, destination) = (report.quote(), report.error.destination);
            // Some hosts quote nothing. That is too easily forged to end more than an attempt.
            let dialling = self.sole_stream.filter(|&id| quote.is_empty() && self.is_dialling(id));
            match (
                self.endpoint.sender_of(quote, destination).or(dialling),
                report.error.max_payload,
            ) {
                (Some(id), Some(most)) => self.postpone(id, Postponed::TooBig(most + 1)),
                (Some(id), None) => self.postpone_error(id, report.error.error),
                (None, None) if !has_magic(quote) => {
                    if let Some(queue) = &mut self.datagrams {
                        queue.on_error(destination, report.error.error);
                    }
                }
                (None, _) => {}
            }
        }
    }

    fn is_dialling(&self, id: StreamId) -> bool {
        self.endpoint.contains(id) && !self.endpoint.is_open(id)
    }

    pub(super) fn postpone_error(&mut self, id: StreamId, error: io::Error) {
        self.postpone(id, Postponed::Unreachable(error));
    }

    fn postpone(&mut self, id: StreamId, what: Postponed) {
        if self.postponed.len() < MOST_POSTPONED {
            self.postponed.push((id, what));
        }
        self.set_readable();
    }

    #[cold]
    pub(super) fn apply_postponed(&mut self, now: Instant) {
        for (id, what) in std::mem::take(&mut self.postponed) {
            match what {
                Postponed::TooBig(size) => self.endpoint.handle_too_big(now, id, size),
                Postponed::Unreachable(error) if errors::is_port_closed(&error) => {
                    self.endpoint.handle_port_closed(id)
                }
                // As with TCP, only a stream that is still dialling ends for any other error.
                Postponed::Unreachable(error) => {
                    if self.is_dialling(id) && !self.streams.entry(id).is_rendezvous {
                        self.streams.entry(id).cause = Some(error);
                        self.endpoint.abort(id);
                    }
                }
            }
        }
    }
}
