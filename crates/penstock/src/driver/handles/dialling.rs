//! Opens a stream on a socket of its own, so that it has its own local address.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use penstock_proto::{Dial, Settings};

use super::stream::StreamHandle;
use crate::driver::host::Host;
use crate::driver::port::{Contest, Presets, reachable_form};
use crate::network::{Open, wildcard_like};

pub(crate) async fn dial(
    (host, settings): (&Host, &Settings),
    remote: SocketAddr,
    (presets, device): (Presets, Option<Vec<u8>>),
    contest: Option<&Arc<Contest>>,
) -> io::Result<StreamHandle> {
    start((host, settings), remote, (presets, device), contest)?.opened().await
}

fn start(
    (host, settings): (&Host, &Settings),
    remote: SocketAddr,
    (presets, device): (Presets, Option<Vec<u8>>),
    contest: Option<&Arc<Contest>>,
) -> io::Result<StreamHandle> {
    let local = wildcard_like(remote);
    let is_plain = device.is_none() && !presets.marks_packets();
    let request = Open { remote: Some(reachable_form(remote, local)?), device, ..Open::at(local) };
    let port = host.open(&request, settings.clone())?;
    let attached = host.attach(&port);

    let mut state = port.lock();
    state.disown(port.socket());
    attached?;
    state.set_presets(presets);
    let mut stream = StreamHandle::dial(&port, &mut state, remote, Dial::OneOff, contest)?;
    state.set_sole_stream(stream.id());
    if is_plain {
        stream.allow_moving_within(host.clone());
    }
    Ok(stream)
}
