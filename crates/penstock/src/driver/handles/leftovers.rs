//! Binding where sockets are still open for the streams of listeners that have gone.

use std::io::{self, ErrorKind};
use std::sync::Arc;

use penstock_proto::Settings;

use crate::driver::host::Host;
use crate::driver::port::{Port, covers};
use crate::network::Open;
use crate::os::Group;

/// The sockets in `request`'s way that are open only for their streams. There are none if a socket
/// that is still held is in its way too, so that the OS refuses it.
pub(super) fn leftovers_at(host: &Host, request: &Open) -> Vec<Arc<Port>> {
    let mut leftovers = Vec::new();
    for port in host.ports_numbered(request.local.port()) {
        let state = port.state();
        let (old, new) = (state.local_addr().ip(), request.local.ip());
        let overlaps = covers(old, new) || covers(new, old);
        if !overlaps || state.is_closed() || state.sole_stream().is_some() {
            continue;
        }
        if state.is_leftover() {
            leftovers.push(port.clone());
        } else if !(state.kind().reuses_port && request.reuse_port) {
            return Vec::new();
        }
    }
    leftovers
}

pub(super) fn open_beside(
    leftovers: &[Arc<Port>],
    host: &Host,
    request: &Open,
    settings: Settings,
) -> io::Result<Arc<Port>> {
    let allow_neighbours = |allowed: bool| {
        for port in leftovers {
            port.state().set_has_siblings();
            port.socket().change(|socket| socket.allow_neighbours(allowed));
        }
    };
    let open = |beside_others: bool| {
        host.open(&Open { beside_others, ..request.clone() }, settings.clone())
    };
    // For UDP, reusing an address would also take a port that another program holds in that way.
    let may_reuse = || {
        let is_dialled = |port: &Arc<Port>| port.state().sole_stream().is_some();
        request.beside_others && host.ports_numbered(request.local.port()).iter().any(is_dialled)
    };
    allow_neighbours(true);
    // A port that the OS picks while sharing is allowed might be one that is already in use.
    let port = match open(!leftovers.is_empty()) {
        Err(error) if error.kind() == ErrorKind::AddrInUse && may_reuse() => open(true),
        opened => opened,
    };
    let is_vacated = || host.network().is_kernel() && Group::is_vacated(request.local);
    let port = match port {
        Err(error) if error.kind() == ErrorKind::AddrInUse && is_vacated() => {
            host.open(&Open { is_successor: true, ..request.clone() }, settings.clone())
        }
        opened => opened,
    };
    allow_neighbours(false);
    if request.reuse_port || !leftovers.is_empty() {
        port.iter().for_each(|port| port.state().set_has_siblings());
    }
    port
}
