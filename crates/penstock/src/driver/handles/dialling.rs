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
    start((host, settings), remote, (presets, device), None, contest)?.opened().await
}

/// With `is_at_once` it waits for no answer, and the hello leaves with what its task writes next.
pub(crate) async fn dial_with_hello(
    origin: (&Host, &Settings),
    remote: SocketAddr,
    presets: Presets,
    (hello, is_at_once): (&[u8], bool),
    contest: Option<&Arc<Contest>>,
) -> io::Result<StreamHandle> {
    let contest: Option<&Arc<Contest>> = contest.filter(|_| !is_at_once);
    let stream = start(origin, remote, (presets, None), Some((hello, is_at_once)), contest)?;
    if is_at_once { Ok(stream) } else { stream.opened().await }
}

fn start(
    (host, settings): (&Host, &Settings),
    remote: SocketAddr,
    (presets, device): (Presets, Option<Vec<u8>>),
    hello: Option<(&[u8], bool)>,
    contest: Option<&Arc<Contest>>,
) -> io::Result<StreamHandle> {
    let local = wildcard_like(remote);
    let is_plain = device.is_none() && !presets.marks_packets();
    let request = Open { remote: Some(reachable_form(remote, local)?), device, ..Open::at(local) };
    let port = host.open(&request, settings.clone())?;
    let attached = host.attach(&port);

    let mut state = port.lock();
    state.disown();
    attached?;
    state.set_presets(presets);
    let dial: Dial = if hello.is_some() { Dial::Hello } else { Dial::OneOff };
    let mut stream = StreamHandle::dial(&port, &mut state, remote, dial, contest)?;
    state.set_sole_stream(stream.id());
    if let Some((hello, is_at_once)) = hello {
        // The caller finds how much was taken in the stream's `bytes_written`.
        let _ = state.endpoint_mut().write(stream.id(), hello);
        if is_at_once {
            state.send_later();
        }
    }
    if is_plain {
        stream.allow_moving_within(host.clone());
    }
    Ok(stream)
}
