//! Congestion control: the choice of algorithm, and the trait for writing another.
//!
//! Windows are in bytes of UDP payload, and rates in such bytes a second.
//!
//! ```
//! use penstock_proto::Config;
//! use penstock_proto::congestion::{AckEvent, Congestion, CongestionEvent, Controller};
//!
//! /// Always allows twenty packets.
//! #[derive(Debug)]
//! struct Twenty(u64);
//!
//! impl Controller for Twenty {
//!     fn on_ack(&mut self, _: &AckEvent) {}
//!     fn on_congestion(&mut self, _: &CongestionEvent) {}
//!     fn set_packet_size(&mut self, bytes: u64) {
//!         self.0 = bytes;
//!     }
//!     fn window(&self) -> u64 {
//!         20 * self.0
//!     }
//! }
//!
//! let config = Config::new().congestion(Congestion::custom(|start| Twenty(start.packet_size)));
//! assert!(config.validate().is_ok());
//! ```

mod classic;
mod control;
mod controller;
mod cubic;
mod model;
mod near;
mod unlimited;

use std::fmt;
use std::sync::Arc;

use classic::{Classic, Compound, NewReno, Reno, Tahoe, Vegas};
pub(crate) use control::Control;
pub use controller::{AckEvent, CongestionEvent, Controller, Signal, Start};
pub(crate) use model::GuessBudget;

/// A congestion control algorithm.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub enum Congestion {
    /// Watches the path's delay to keep its queue short, which is BBR's aim too. Random loss does not slow
    /// it, and it gives way as CUBIC does when a queue overflows.
    #[default]
    Bbr,
    /// CUBIC (RFC 9438), which takes every loss for congestion.
    Cubic,
    /// Slow start and additive increase; any loss starts the window again from one packet.
    Tahoe,
    /// As Tahoe, but a loss only halves the window (RFC 5681). A second loss from the same window
    /// halves it again, and a third starts it from one packet.
    Reno,
    /// As Reno, but the window halves once however many of its packets are lost (RFC 6582).
    NewReno,
    /// Watches the round trip, and keeps from two to four packets in the queue, which it takes to hold
    /// w · (1 − lowest RTT / RTT) of a window w. Its slow start doubles every other round trip.
    Vegas,
    /// NewReno, plus a part of the window that grows fast while the queue is short: w^¾/8 in a
    /// round trip, for a window w over 38 packets of which fewer than 30 are queued.
    Compound,
    /// None: only the peer's window and a fixed window limit the sender. For experiments on paths
    /// that nobody shares.
    Unlimited,
    /// Made by [`Congestion::custom`].
    Custom(Factory),
}

/// Makes a user's controller for each connection.
#[derive(Clone)]
pub struct Factory(Arc<Make>);

type Make = dyn Fn(&Start) -> Box<dyn Controller> + Send + Sync;

impl fmt::Debug for Factory {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Factory")
    }
}

impl Congestion {
    /// Uses the controllers that `make` returns, one for each connection and path.
    pub fn custom<C: Controller + 'static>(
        make: impl Fn(&Start) -> C + Send + Sync + 'static,
    ) -> Self {
        Self::Custom(Factory(Arc::new(move |start| Box::new(make(start)))))
    }

    /// Differs between any two that make different controllers.
    pub(crate) fn identity(&self) -> usize {
        match self {
            Self::Bbr => 0,
            Self::Cubic => 1,
            Self::Tahoe => 2,
            Self::Reno => 3,
            Self::NewReno => 4,
            Self::Vegas => 5,
            Self::Compound => 6,
            Self::Unlimited => 7,
            Self::Custom(factory) => Arc::as_ptr(&factory.0).addr(),
        }
    }

    /// `None` for the default, which reads more of the path than a [`Controller`] is shown.
    pub(crate) fn build(&self, start: &Start) -> Option<Box<dyn Controller>> {
        Some(match self {
            Self::Bbr => return None,
            Self::Cubic => Box::new(cubic::Cubic::new(start)),
            Self::Tahoe => Box::new(Classic::<Tahoe>::new(start)),
            Self::Reno => Box::new(Classic::<Reno>::new(start)),
            Self::NewReno => Box::new(Classic::<NewReno>::new(start)),
            Self::Vegas => Box::new(Classic::<Vegas>::new(start)),
            Self::Compound => Box::new(Classic::<Compound>::new(start)),
            Self::Unlimited => Box::new(unlimited::Unlimited),
            Self::Custom(factory) => factory.0(start),
        })
    }
}
