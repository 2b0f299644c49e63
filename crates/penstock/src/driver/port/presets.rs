//! The options that the driver, and not the protocol, applies to streams.

use std::net::SocketAddr;
use std::time::Duration;

use penstock_proto::StreamOptions;

/// Those of one stream.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct StreamSettings {
    /// Zero resets the stream when it is dropped. More blocks the drop until delivery, that long at most.
    pub(crate) linger: Option<Duration>,
    pub(crate) ttl: Option<u8>,
}

/// What a port's later streams start with.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Presets {
    pub(crate) options: StreamOptions,
    pub(crate) stream: StreamSettings,
    /// For every IPv4 packet. The ECN bits are clear.
    pub(crate) tos: u8,
    /// The same for IPv6.
    pub(crate) traffic_class: u8,
    /// For kernel TCP. Penstock's streams are always probed.
    pub(crate) keepalive: bool,
}

impl Presets {
    pub(super) fn tos_towards(&self, remote: SocketAddr) -> u8 {
        if remote.ip().to_canonical().is_ipv4() { self.tos } else { self.traffic_class }
    }

    pub(crate) fn marks_packets(&self) -> bool {
        (self.tos, self.traffic_class) != (0, 0)
    }
}
