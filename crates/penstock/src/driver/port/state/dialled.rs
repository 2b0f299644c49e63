//! Tells the dialler what becomes of its attempts and its streams.

use std::sync::Arc;

use penstock_proto::StreamId;

use super::State;
use crate::driver::port::contest::Contest;
use crate::driver::port::streams::{Dialled, Watch};

impl State {
    pub(crate) fn enter(&mut self, id: StreamId, contest: Arc<Contest>) {
        self.has_raced = true;
        self.stream(id).dialled = Some(Box::new(Dialled::Racing(contest)));
    }

    pub(crate) fn watch(&mut self, id: StreamId, watch: Watch) {
        self.stream(id).dialled = Some(Box::new(Dialled::Watched(id, watch)));
    }

    /// For an attempt that has had its reply. One that has lost is aborted.
    pub(crate) fn has_won(&mut self, id: StreamId) -> bool {
        self.tell_dialler(id);
        !matches!(self.stream(id).dialled.as_deref(), Some(Dialled::Lost))
    }

    pub(super) fn tell_dialler(&mut self, id: StreamId) {
        let (endpoint, dialled) = (&mut self.endpoint, &mut self.streams.entry(id).dialled);
        match dialled.as_deref_mut().filter(|_| endpoint.contains(id)) {
            Some(Dialled::Racing(contest)) if endpoint.is_open(id) => {
                *dialled = (!contest.win()).then(|| Box::new(Dialled::Lost));
                if dialled.is_some() {
                    endpoint.abort(id);
                }
            }
            Some(Dialled::Racing(contest)) if endpoint.has_met_full_backlog(id) => {
                contest.on_full_backlog()
            }
            Some(Dialled::Watched(own, watch)) if *own == id => {
                endpoint.is_cut_off(id).into_iter().for_each(watch)
            }
            _ => {}
        }
    }
}
