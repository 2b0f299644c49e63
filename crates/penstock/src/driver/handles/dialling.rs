//! Opens a stream on a socket of its own, so that it has its own local address.

use std::io;
use std::net::SocketAddr;

use penstock_proto::Dial;

use super::stream::StreamHandle;
use crate::driver::host::Host;
use crate::driver::port::{Presets, reachable_form};
use crate::network::{Open, wildcard_like};

pub(crate) async fn dial(
    remote: SocketAddr,
    presets: Presets,
    device: Option<Vec<u8>>,
) -> io::Result<StreamHandle> {
    start(remote, presets, device)?.opened().await
}

fn start(
    remote: SocketAddr,
    presets: Presets,
    device: Option<Vec<u8>>,
) -> io::Result<StreamHandle> {
    let host = Host::current();
    let local = wildcard_like(remote);
    let is_plain = device.is_none() && !presets.marks_packets();
    let request = Open { remote: Some(reachable_form(remote, local)?), device, ..Open::at(local) };
    let port = host.open(&request, host.settings())?;
    let attached = host.attach(&port);

    let mut state = port.lock();
    state.disown(port.socket());
    attached?;
    state.set_presets(presets);
    let mut stream = StreamHandle::dial(&port, &mut state, remote, Dial::OneOff)?;
    state.set_sole_stream(stream.id());
    if is_plain {
        stream.allow_moving_within(host);
    }
    Ok(stream)
}
