//! The builder that users fill in.

mod settings;

use std::time::Duration;

use settings::Values;
pub use settings::{ConfigError, Settings};

use crate::congestion::Congestion;

/// How lost packets are repaired. Peers need not agree.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Arq {
    /// One packet at a time.
    StopAndWait,
    /// The receiver discards what is out of order, and the sender resends from the loss.
    GoBackN,
    /// The receiver keeps what is out of order, and the sender resends only what was lost.
    #[default]
    SelectiveRepeat,
}

/// Settings for an endpoint and its streams. The defaults need no tuning.
///
/// Values are checked when the configuration is used, or by [`validate`](Self::validate).
///
/// ```
/// # use penstock_proto::Config;
/// # use std::time::Duration;
/// let config = Config::new().peer_timeout(Duration::from_secs(10)).rate_cap(50_000_000);
/// assert!(config.validate().is_ok());
///
/// let error = Config::new().backlog(0).validate().unwrap_err();
/// assert_eq!(error.to_string(), "backlog is 0, but must be from 1 to 16777216");
/// ```
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Config(Values);

macro_rules! setters {
    ($($(#[$doc:meta])* $name:ident($argument:ident: $kind:ty);)*) => {$(
        $(#[$doc])*
        pub fn $name(mut self, $argument: $kind) -> Self {
            self.0.$name = $argument.into();
            self
        }
    )*};
}

impl Config {
    /// The defaults.
    pub fn new() -> Self {
        Self::default()
    }

    /// Checks every value against its range.
    pub fn validate(&self) -> Result<Settings, ConfigError> {
        Settings::new(self.0.clone())
    }

    /// The congestion controller. Default: [`Congestion::Bbr`]. Any other runs as it would in TCP: with a
    /// path for each stream, no [`repair`](Self::repair), and an acknowledgement for every other packet.
    pub fn congestion(mut self, algorithm: Congestion) -> Self {
        self.0.runs_as_in_tcp = !matches!(algorithm, Congestion::Bbr);
        self.0.congestion = algorithm;
        self
    }

    /// As [`congestion`](Self::congestion), but changes nothing else, so that controllers can be compared.
    ///
    /// ```
    /// # use penstock_proto::{Config, congestion::Congestion};
    /// // CUBIC, with shared paths and fewer acknowledgements, but no repair.
    /// let config = Config::new().controller(Congestion::Cubic).repair(false);
    /// assert!(config.validate().is_ok());
    /// ```
    pub fn controller(mut self, algorithm: Congestion) -> Self {
        (self.0.congestion, self.0.runs_as_in_tcp) = (algorithm, false);
        self
    }

    setters! {
        /// How lost packets are repaired. Default: [`Arq::SelectiveRepeat`].
        arq(policy: Arq);
        /// Keeps at most this many packets unacknowledged, from 1 to 2²⁴. Default: no such limit.
        fixed_window(packets: u32);
        /// Holds each stream to this many bits a second of UDP payload, from 8,000 up. Default: no cap.
        rate_cap(bits_per_second: u64);
        /// Whether to spread packets out as the controller asks. Default: true.
        pacing(enabled: bool);
        /// Whether streams to one peer share a path: one estimate of it, one congestion window, and
        /// turns to send. It takes both ends, and the default [`congestion`](Self::congestion) and ARQ with
        /// no fixed window or rate cap. Default: true.
        share_paths(enabled: bool);
        /// Whether the sender asks for the acknowledgements that it needs, in place of one for every other
        /// packet. It takes the default [`congestion`](Self::congestion) and ARQ with no fixed window. Default: true.
        ask_for_acks(enabled: bool);
        /// Whether to send ECN-capable packets where the path carries them. Default: true.
        ecn(enabled: bool);
        /// Whether a stream that sends little and sees random loss sends each message a second time, as a
        /// copy or as a [`repair`](Self::repair) packet. Default: true.
        thin_stream_repeats(enabled: bool);
        /// Whether, on a path that loses packets at random, a burst ends with repair packets from which
        /// the receiver rebuilds what was lost, without a round trip. It takes both ends, and the default
        /// [`congestion`](Self::congestion) and ARQ with no fixed window. Default: true.
        repair(enabled: bool);
        /// The largest UDP payload that path MTU discovery tries, from 1,200 to 65,507 (the default).
        max_packet_size(bytes: usize);
        /// The most stream bytes in one packet, from 1 to 65,507 (the default).
        max_payload(bytes: usize);
        /// How far a stream's send buffer may grow, from 2 KiB to 1 GiB. Default: 256 MiB.
        max_send_window(bytes: u64);
        /// How far a stream's receive window may grow, from 2 KiB to 1 GiB. Default: 256 MiB.
        max_receive_window(bytes: u64);
        /// The memory that an endpoint's streams may take for their buffers, from 64 KiB up. Each
        /// connection reserves 1 KiB of it. As it fills, windows shrink and writers wait; then new
        /// connections are refused. Default: 1 GiB.
        memory_budget(bytes: u64);
        /// The separate runs of out-of-order data that a stream keeps, from 1 to 2²⁴. The peer
        /// resends the rest. Default: 65,536.
        max_fragments(count: usize);
        /// Connections that may wait for `accept`, from 1 to 2²⁴. Default: 1,024.
        backlog(count: usize);
        /// Connections that an endpoint holds at once, from 1 to 2²⁴. One address (for IPv6, one
        /// /64) can take about three quarters of them, and less beside others. Default: 262,144.
        max_connections(count: usize);
        /// Whether a listener accepts a request that is proved new without a handshake. Default: true.
        early_accept(enabled: bool);
        /// Peers that an endpoint remembers for early opening, as a server and again as a client,
        /// from 0 to 2²⁴. Default: 65,536.
        max_cached_peers(count: usize);
        /// Closed connections remembered, so that a repeated close is acknowledged, from 0 to 2²⁴.
        /// Default: 65,536.
        max_closed_records(count: usize);
        /// How long a request may go unanswered, from 1 ms to a day. Default: 30 s.
        connect_timeout(duration: Duration);
        /// How long a peer may be silent, or take none of the data that it has room for, before
        /// its stream fails, from 100 ms to a day. A client also asks its server to let an idle stream
        /// be silent for this long. Default: 45 s.
        peer_timeout(duration: Duration);
        /// The most that a listener grants a client which asks for more than the listener's own
        /// `peer_timeout`, from 0 to a day. It probes that client later by as much.
        /// Default: 15 min, or nothing more once `peer_timeout` or `keepalive_interval` is changed.
        ///
        /// ```
        /// # use penstock_proto::Config;
        /// # use std::time::Duration;
        /// let minutes = |count: u64| Duration::from_secs(60 * count);
        /// // The phone's radio rests for ten minutes at a time.
        /// let phone = Config::new().keepalive_interval(minutes(10)).peer_timeout(minutes(30));
        /// let server = Config::new().max_idle_timeout(minutes(30));
        /// # assert!(phone.validate().is_ok() && server.validate().is_ok());
        /// ```
        max_idle_timeout(duration: Duration);
        /// How long a stream is idle before it is probed, from 10 ms to a day; a third of
        /// `peer_timeout` applies if that is less. Default: 15 s.
        keepalive_interval(duration: Duration);
        /// How long a dropped stream waits for a live peer that reads none of what is left, from
        /// 100 ms to a day. It is then reset. Default: 15 min.
        orphan_timeout(duration: Duration);
        /// How long an exiting process waits for written bytes to be acknowledged, from 0 to a day.
        /// Default: 30 s.
        exit_wait(duration: Duration);
        /// The size asked of the OS for each of the UDP socket's buffers, from 4 KiB to 1 GiB.
        /// Default: 4 MiB.
        socket_buffer(bytes: usize);
        /// Whether to use segmentation and receive offload where the OS has them, and on Linux
        /// to let a steady flow of packets gather for up to 2 ms before they are read: those of a long
        /// transfer, or of peers whose round trips are 32 times the delay.
        /// Default: true.
        offload(enabled: bool);
        /// The bytes of unread datagrams that an endpoint keeps, from 2 KiB to 1 GiB. Default: 1 MiB.
        datagram_queue(bytes: usize);
        /// Whether a listener also listens on kernel TCP, at the same address and port, and a client
        /// uses kernel TCP where Penstock gets no answer or is refused. The settings for Penstock's
        /// packets, buffers and probes do not apply to such a stream. The simulator has no TCP.
        /// Default: false.
        tcp_fallback(enabled: bool);
    }

    /// Lets tests start streams just short of the packet number's wrap.
    #[doc(hidden)]
    pub fn first_packet_number(mut self, number: u32) -> Self {
        self.0.first_packet_number = number;
        self
    }
}
