//! Opening with first bytes that may go to every address tried, as a ClientHello may.
#![cfg_attr(not(feature = "rustls-0_23"), allow(dead_code))]

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use bytes::Bytes;

use super::{Dialler, probe};
use crate::driver::{Contest, Host, StreamHandle, dial_with_hello};
use crate::history::Destination;

pub(crate) struct Hello {
    /// Every attempt over Penstock carries as many of these as it has room for. One over TCP does not.
    pub(crate) bytes: Bytes,
    /// More is ready to follow them, so a server that is known to answer is not waited for.
    pub(crate) is_early: bool,
}

impl Dialler<'_> {
    pub(crate) fn with_hello(mut self, hello: Hello) -> Self {
        self.presets.options.nodelay = true;
        Self { hello: Some(hello), ..self }
    }

    pub(super) async fn say_hello(
        &self,
        (remote, hello): (SocketAddr, &Hello),
        may_be_early: bool,
        contest: Option<&Arc<Contest>>,
    ) -> io::Result<StreamHandle> {
        let is_known = || {
            let destination: Destination = self.destination(remote);
            probe::review(&self.host, &destination);
            self.host.history().has_answered(&destination)
        };
        let is_at_once: bool =
            hello.is_early && may_be_early && is_known() && contest.is_none_or(|race| race.win());
        let origin = (&self.host, &self.settings);
        dial_with_hello(origin, remote, self.presets, (&hello.bytes, is_at_once), contest).await
    }
}

/// Records how a handshake with `remote` over Penstock has ended.
pub(crate) fn note_answer(host: &Host, remote: SocketAddr, is_well: bool) {
    let destination = Destination { remote, local: None, device: None };
    let was_known: bool = host.history().knows(&destination);
    host.history().on_answer(host.now(), &destination, is_well);
    if !was_known {
        probe::review(host, &destination);
    }
}
