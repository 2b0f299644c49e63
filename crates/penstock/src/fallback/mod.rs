//! Kernel TCP, for peers that Penstock cannot reach. These are tokio's sockets, with no framing.

mod listener;
mod stream;

use std::io::{self, ErrorKind};
use std::net::SocketAddr;

use penstock_proto::Settings;

pub(crate) use self::listener::KernelListener;
pub(crate) use self::stream::KernelStream;
use crate::driver::{Binding, Host, Presets};
use crate::network::Open;
use crate::os::tcp::{Options, Socket};

/// The ports that the OS may pick for UDP, in search of one that is free for TCP too.
const MOST_PICKS: usize = 128;

/// A UDP port and, with the fallback on, the TCP port of the same number.
pub(crate) struct Ports {
    pub(crate) binding: Binding,
    pub(crate) tcp: Option<Socket>,
}

impl Ports {
    pub(crate) fn bind(host: &Host, request: &Open, settings: &Settings) -> io::Result<Self> {
        // They are held, so that the OS cannot pick them again.
        let mut unfit: Vec<Binding> = Vec::new();
        loop {
            let binding = Binding::new(host.clone(), request, settings.clone())?;
            if !settings.tcp_fallback || !host.network().has_tcp() {
                return Ok(Self { binding, tcp: None });
            }
            let local: SocketAddr = binding.local_addr();
            match Socket::open(&Open { local, ..request.clone() }) {
                Ok(socket) => return Ok(Self { binding, tcp: Some(socket) }),
                // Windows denies the ports that it has set aside.
                Err(error)
                    if request.local.port() == 0
                        && unfit.len() < MOST_PICKS
                        && matches!(
                            error.kind(),
                            ErrorKind::AddrInUse | ErrorKind::PermissionDenied
                        ) =>
                {
                    unfit.push(binding)
                }
                Err(error) => {
                    let problem = format!("tcp_fallback cannot have TCP at {local}: {error}");
                    return Err(io::Error::new(error.kind(), problem));
                }
            }
        }
    }
}

pub(crate) fn tcp_options(presets: Presets) -> Options {
    // Ours are doubled, as the kernel's will be.
    let as_asked = |limit: Option<u64>| limit.map(|limit| (limit / 2) as usize);
    Options {
        nodelay: presets.options.nodelay,
        keepalive: presets.keepalive,
        linger: presets.stream.linger,
        send_buffer: as_asked(presets.options.send_buffer),
        receive_buffer: as_asked(presets.options.receive_buffer),
        tos: presets.tos,
        traffic_class: presets.traffic_class,
    }
}
