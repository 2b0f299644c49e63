//! Configuration values: their defaults and their ranges.

use std::fmt::Debug;
use std::ops::{Deref, RangeInclusive};
use std::sync::Arc;
use std::time::Duration;

use super::Arq;
use crate::MAX_BATCH_BYTES;
use crate::congestion::Congestion;

const KIB: u64 = 1 << 10;
const MIB: u64 = 1 << 20;
const GIB: u64 = 1 << 30;
const MANY: usize = 1 << 24;
const DAY: Duration = Duration::from_secs(86_400);
const PEER_TIMEOUT: Duration = Duration::from_secs(45);
const KEEPALIVE_INTERVAL: Duration = Duration::from_secs(15);
const MAX_IDLE_TIMEOUT: Duration = Duration::from_secs(900);

/// A [`Config`](crate::Config) value outside its range.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{field} is {value}, but must be from {min} to {max}{condition}")]
pub struct ConfigError {
    field: &'static str,
    value: String,
    min: String,
    max: String,
    condition: &'static str,
}

impl ConfigError {
    /// The name of the builder method that set the value.
    pub fn field(&self) -> &'static str {
        self.field
    }
}

impl From<ConfigError> for std::io::Error {
    fn from(error: ConfigError) -> Self {
        Self::new(std::io::ErrorKind::InvalidInput, error)
    }
}

/// A checked [`Config`](crate::Config), cheap to clone. It has a field for each builder method
/// that a driver must act on: `backlog`, `max_connections`, `connect_timeout`, `exit_wait`,
/// `socket_buffer`, `offload`, `datagram_queue` and `tcp_fallback`.
#[derive(Clone, Debug)]
pub struct Settings(Arc<Values>);

impl Deref for Settings {
    type Target = Values;
    fn deref(&self) -> &Values {
        &self.0
    }
}

#[derive(Clone, Debug)]
pub struct Values {
    pub(crate) congestion: Congestion,
    pub(crate) runs_as_in_tcp: bool,
    pub(crate) ask_for_acks: bool,
    pub(crate) arq: Arq,
    pub(crate) fixed_window: Option<u32>,
    pub(crate) rate_cap: Option<u64>,
    pub(crate) pacing: bool,
    pub(crate) share_paths: bool,
    pub(crate) ecn: bool,
    pub(crate) thin_stream_repeats: bool,
    pub(crate) repair: bool,
    pub(crate) max_packet_size: usize,
    pub(crate) max_payload: usize,
    pub(crate) max_send_window: u64,
    pub(crate) max_receive_window: u64,
    pub(crate) memory_budget: u64,
    pub(crate) max_fragments: usize,
    pub max_connections: usize,
    pub(crate) early_accept: bool,
    pub(crate) max_cached_peers: usize,
    pub(crate) max_closed_records: usize,
    pub connect_timeout: Duration,
    pub(crate) peer_timeout: Duration,
    pub(crate) max_idle_timeout: Option<Duration>,
    pub(crate) keepalive_interval: Duration,
    pub(crate) orphan_timeout: Duration,
    pub(crate) first_packet_number: u32,
    pub backlog: usize,
    pub exit_wait: Duration,
    pub socket_buffer: usize,
    pub offload: bool,
    pub datagram_queue: usize,
    pub tcp_fallback: bool,
}

impl Default for Values {
    fn default() -> Self {
        Self {
            congestion: Congestion::default(),
            runs_as_in_tcp: false,
            ask_for_acks: true,
            arq: Arq::default(),
            fixed_window: None,
            rate_cap: None,
            pacing: true,
            share_paths: true,
            ecn: true,
            thin_stream_repeats: true,
            repair: true,
            max_packet_size: MAX_BATCH_BYTES,
            max_payload: MAX_BATCH_BYTES,
            max_send_window: 256 * MIB,
            max_receive_window: 256 * MIB,
            memory_budget: GIB,
            max_fragments: 65_536,
            max_connections: 262_144,
            early_accept: true,
            max_cached_peers: 65_536,
            max_closed_records: 65_536,
            connect_timeout: Duration::from_secs(30),
            peer_timeout: PEER_TIMEOUT,
            max_idle_timeout: None,
            keepalive_interval: KEEPALIVE_INTERVAL,
            orphan_timeout: Duration::from_secs(900),
            first_packet_number: 0,
            backlog: 1024,
            exit_wait: Duration::from_secs(30),
            socket_buffer: 4 * MIB as usize,
            offload: true,
            datagram_queue: MIB as usize,
            tcp_fallback: false,
        }
    }
}

impl Values {
    /// The textbook's algorithms expect a stream to themselves, an acknowledgement for every other
    /// packet, and to make good each loss in their own way.
    fn is_textbook(&self) -> bool {
        self.runs_as_in_tcp || self.arq != Arq::SelectiveRepeat || self.fixed_window.is_some()
    }

    pub(crate) fn asks_for_acks(&self) -> bool {
        self.ask_for_acks && !self.is_textbook()
    }

    pub(crate) fn uses_repair(&self) -> bool {
        self.repair && !self.is_textbook()
    }

    pub(crate) fn may_share_paths(&self) -> bool {
        self.share_paths && !self.is_textbook() && self.rate_cap.is_none()
    }

    /// The IDLE_TIMEOUT that this end sends: as a server, to a client that `asked` (Rule 10.5).
    pub(crate) fn idle_timeout_millis(&self, asked: Option<u32>) -> Option<u32> {
        // Whoever has tuned how soon a dead peer is noticed has not agreed to wait longer.
        let is_untuned: bool =
            (self.peer_timeout, self.keepalive_interval) == (PEER_TIMEOUT, KEEPALIVE_INTERVAL);
        let limit: Option<Duration> =
            self.max_idle_timeout.or(is_untuned.then_some(MAX_IDLE_TIMEOUT));
        let wanted = Duration::from_millis(asked.unwrap_or(0).into());
        let timeout: Duration = wanted.min(limit.unwrap_or_default()).max(self.peer_timeout);
        (asked.is_some() || timeout != PEER_TIMEOUT).then_some(timeout.as_millis() as u32)
    }

    /// How long a server that `stated` an IDLE_TIMEOUT keeps a silent client. One that stated none
    /// has the default, or is too old to say and is probably set up like this end.
    pub(crate) fn patience_of_server(&self, stated: Option<u32>) -> Duration {
        let assumed: Duration = self.peer_timeout.max(PEER_TIMEOUT);
        stated.map_or(assumed, |millis| Duration::from_millis(millis.into()))
    }
}

impl Settings {
    /// The same settings, for a listener that shares its address with others and so cannot know
    /// what they have accepted.
    #[must_use]
    #[doc(hidden)]
    pub fn without_early_accept(&self) -> Self {
        Self(Arc::new(Values { early_accept: false, ..Values::clone(self) }))
    }

    pub(super) fn new(mut values: Values) -> Result<Self, ConfigError> {
        macro_rules! check {
            ($($field:ident: $range:expr,)*) => {
                $(within(stringify!($field), values.$field.into(), $range)?;)*
            };
        }
        let millis = Duration::from_millis;
        check! {
            fixed_window: 1..=MANY as u32,
            rate_cap: 8000..=u64::MAX,
            max_packet_size: 1200..=MAX_BATCH_BYTES,
            max_payload: 1..=MAX_BATCH_BYTES,
            max_send_window: 2 * KIB..=GIB,
            max_receive_window: 2 * KIB..=GIB,
            memory_budget: 64 * KIB..=u64::MAX,
            max_fragments: 1..=MANY,
            backlog: 1..=MANY,
            max_connections: 1..=MANY,
            max_cached_peers: 0..=MANY,
            max_closed_records: 0..=MANY,
            connect_timeout: millis(1)..=DAY,
            peer_timeout: millis(100)..=DAY,
            max_idle_timeout: Duration::ZERO..=DAY,
            keepalive_interval: millis(10)..=DAY,
            orphan_timeout: millis(100)..=DAY,
            exit_wait: Duration::ZERO..=DAY,
            socket_buffer: 4096..=GIB as usize,
            datagram_queue: 2048..=GIB as usize,
        }
        values.keepalive_interval = values.keepalive_interval.min(values.peer_timeout / 3);
        if values.arq == Arq::StopAndWait {
            within("fixed_window", values.fixed_window, 1..=1)
                .map_err(|error| ConfigError { condition: " with stop-and-wait", ..error })?;
            values.fixed_window = Some(1);
        }
        Ok(Self(Arc::new(values)))
    }
}

fn within<T: PartialOrd + Debug>(
    field: &'static str,
    value: Option<T>,
    range: RangeInclusive<T>,
) -> Result<(), ConfigError> {
    match value {
        Some(value) if !range.contains(&value) => Err(ConfigError {
            field,
            value: format!("{value:?}"),
            min: format!("{:?}", range.start()),
            max: format!("{:?}", range.end()),
            condition: "",
        }),
        _ => Ok(()),
    }
}
