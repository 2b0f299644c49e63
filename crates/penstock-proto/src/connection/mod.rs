//! One connection: a coordinator over the parts that hold its state.

mod application;
mod closing;
mod hello;
mod incoming;
mod liveness;
mod migration;
mod opening;
mod outgoing;
mod output;
mod planning;
mod progress;
mod rebuilding;
mod redundancy;
mod sharing;
mod silence;
mod timers;

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use penstock_wire::{Options, StreamOffset};
use tracing::{Span, debug, debug_span};

use self::application::Demands;
pub use self::application::StreamOptions;
use self::closing::Closing;
pub(crate) use self::hello::TIME_TO_PROVE;
pub use self::incoming::Arrival;
pub(crate) use self::incoming::{Dropped, ServerReply, carries_stream};
use self::liveness::Liveness;
use self::migration::Addresses;
pub use self::opening::Dial;
pub(crate) use self::opening::Opening;
use self::outgoing::Duties;
use self::progress::Progress;
use self::sharing::join_path;
use self::timers::Timers;
use crate::path::{Membership, Peer};
use crate::recovery::Recovery;
use crate::repair::{Cover, Rebuilder};
use crate::shared::Shared;
use crate::signals::{INITIAL_RTT, RttEstimator};
use crate::stream::{Acks, FIRST_WINDOW, Nagle, ReceiveWindow, SendWindow, WindowSizer};
use crate::{Instant, Route, Settings, StreamStats};

#[derive(Debug)]
#[cfg_attr(test, derive(Clone))]
pub(crate) struct Connection {
    pub(crate) opening: Opening,
    pub(crate) addresses: Addresses,
    closing: Closing,
    send: SendWindow,
    receive: ReceiveWindow,
    sizer: WindowSizer,
    acks: Acks,
    nagle: Nagle,
    recovery: Recovery,
    /// Both ends have offered repair. Its two halves exist only while they are in use.
    uses_repair: bool,
    cover: Option<Box<Cover>>,
    rebuilder: Option<Box<Rebuilder>>,
    membership: Membership,
    liveness: Liveness,
    progress: Progress,
    timers: Timers,
    demands: Demands,
    duties: Duties,
    counters: Counters,
    span: Span,
}

#[derive(Clone, Debug, Default)]
struct Counters {
    packets_sent: u64,
    packets_received: u64,
    bytes_resent: u64,
    repair_packets_sent: u64,
    bytes_rebuilt: u64,
    /// The peer's pings since the receive window shut.
    window_probes: u8,
}

/// What is known of the peer when a connection is made.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Prior {
    pub(crate) window: u32,
    pub(crate) rtt: Option<Duration>,
    /// `rtt` is a sample from this opening, not a memory of an earlier one.
    pub(crate) rtt_is_fresh: bool,
    pub(crate) path_token: Option<u64>,
    /// The address from which a client was given that token.
    pub(crate) local: Option<IpAddr>,
}

impl Connection {
    pub(crate) fn new(
        mut opening: Opening,
        route: Route,
        prior: Prior,
        options: StreamOptions,
        shared: &mut Shared,
    ) -> Self {
        let now = opening.started_at;
        let is_dial = opening.is_requesting() && prior.rtt.is_none();
        let hint = is_dial.then(|| shared.paths.hint(now, route.remote.ip())).flatten();
        let guess = || RttEstimator::new(prior.rtt.unwrap_or(INITIAL_RTT));
        let mut rtt = hint.as_ref().map_or_else(guess, |hint| hint.rtt.clone());
        if let Some(sample) = prior.rtt.filter(|_| prior.rtt_is_fresh) {
            rtt.update(now, sample, Default::default());
        }
        let peer =
            peer_named(prior.path_token, (route.remote, prior.local), options, &shared.settings);
        let membership = join_path(now, (opening.local, route), peer, &mut rtt, shared);
        let settings = &shared.settings;
        opening.asks_for_acks = settings.asks_for_acks();
        opening.rebuilds = settings.uses_repair();
        let span = debug_span!("connection", id = %opening.local, peer = %route.remote);
        debug!(parent: &span, dial = ?opening.dial, early = opening.early.is_some(), "opening");

        let mut send = SendWindow::default();
        send.set_first_window(prior.window);
        let mut acks = Acks::default();
        // The client's next opening may be waiting for the ticket.
        if opening.grants_ticket() {
            acks.send_now();
        }
        let (window, limit) = (opening.first_window.into(), options.receive_limit(settings));
        let mut connection = Self {
            addresses: Addresses::new(route),
            closing: Closing::default(),
            send,
            receive: ReceiveWindow::new(window, FIRST_WINDOW.min(limit)),
            sizer: WindowSizer::new(now, window, limit),
            acks,
            nagle: Nagle::default(),
            recovery: Recovery::new(settings, rtt),
            uses_repair: false,
            cover: None,
            rebuilder: None,
            membership,
            liveness: Liveness::new(&opening, settings),
            progress: Progress::default(),
            timers: Timers::default(),
            demands: Demands::new(options),
            duties: Duties::new(&opening),
            counters: Counters::default(),
            opening,
            span,
        };
        connection.duties.ping_twice = hint.is_some_and(|hint| hint.is_lossy);
        connection.name_self();
        connection
    }

    /// Takes on what the application did with an attempt that sent no data.
    pub(crate) fn inherit(&mut self, attempt: Self) {
        let window = self.send.edge().0 as u32;
        (self.send, self.demands, self.closing) = (attempt.send, attempt.demands, attempt.closing);
        self.send.set_first_window(window);
        self.sizer.limit = attempt.sizer.limit;
    }

    pub(crate) fn smoothed_rtt(&self) -> Duration {
        self.recovery.rtt.smoothed()
    }

    #[inline]
    pub(crate) fn min_rtt(&self) -> Duration {
        self.recovery.rtt.min()
    }

    pub(crate) fn cumulative(&self) -> StreamOffset {
        self.receive.cumulative()
    }

    pub(crate) fn is_lossy(&self, now: Instant) -> bool {
        self.path().lock().signals().allows_doubling(now)
    }

    pub(crate) fn stats(&self, settings: &Settings) -> StreamStats {
        let handle = self.path();
        let path = handle.lock();
        StreamStats {
            state: self.state(),
            send_window: self.send.edge() - self.send.base(),
            receive_window: self.sizer.size(),
            pacing_rate: path.pacing_rate(settings),
            mtu: path.confirmed_mtu(),
            streams_on_path: path.streams(),
            bytes_written: self.send.end().0,
            bytes_acknowledged: self.send.base().min(self.send.end()).0,
            bytes_resent: self.counters.bytes_resent,
            bytes_received: self.receive.in_order().0,
            bytes_unread: self.receive.unread(),
            packets_sent: self.counters.packets_sent,
            packets_received: self.counters.packets_received,
            repair_packets_sent: self.counters.repair_packets_sent,
            bytes_rebuilt: self.counters.bytes_rebuilt,
            ..self.recovery.stats(&path)
        }
    }

    /// Readies a released connection for another endpoint.
    pub(crate) fn detach(&mut self, shared: &mut Shared) {
        self.receive.discard_fragments(&mut shared.memory);
        self.stop_rebuilding(&mut shared.memory);
        self.membership.detach(&mut shared.notifier);
        shared.memory.refund(self.send.cost());
    }

    pub(crate) fn attach(&mut self, shared: &mut Shared) {
        shared.memory.charge(self.send.cost());
        self.membership.attach(&shared.notifier);
        // The peer must hear of the new port.
        self.duties.ping = true;
    }

    /// Takes note of what the peer can do.
    fn adopt_options(&mut self, options: &Options) {
        self.liveness.peer_timeout_millis = options.idle_timeout_millis;
        self.receive.may_shrink = options.window_may_shrink;
        self.acks.are_on_request = options.asks_for_acks;
        self.uses_repair = options.reed_solomon && self.opening.rebuilds;
    }
}

/// The peer whose path a connection shares, if both ends allow that.
fn peer_named(
    token: Option<u64>,
    ends: (SocketAddr, Option<IpAddr>),
    options: StreamOptions,
    settings: &Settings,
) -> Option<Peer> {
    token.filter(|_| options.may_share_path(settings)).map(|token| Peer::new(ends, token, settings))
}
