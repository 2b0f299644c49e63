//! Counts that add up across endpoints.

use crate::Error;

macro_rules! totals {
    ($($(#[$doc:meta])* $name:ident,)*) => {
        /// What all of a process's sockets have done. Every field but the first two only grows.
        /// Streams over kernel TCP count only in the two fields named for it.
        #[derive(Clone, Debug, Default, PartialEq, Eq)]
        #[non_exhaustive]
        pub struct Totals {
            /// Connections held now, in any state.
            pub connections: usize,
            /// The memory that streams' buffers take now.
            pub buffered_bytes: u64,
            $($(#[$doc])* pub $name: u64,)*
        }

        impl Totals {
            /// Adds the fields that only grow.
            #[doc(hidden)]
            pub fn add_counters(&mut self, more: &Self) {
                $(self.$name += more.$name;)*
            }

            /// Those fields, by name.
            #[doc(hidden)]
            pub fn counters(&self) -> impl Iterator<Item = (&'static str, u64)> + use<> {
                [$((stringify!($name), self.$name)),*].into_iter()
            }
        }
    };
}

totals! {
    /// Connections that peers have opened, whether or not the program has taken them yet.
    connections_accepted,
    /// Attempts to open one. Each address that is tried counts.
    connections_dialled,
    /// Peers' requests that were refused. A client repeats its request while the backlog is full.
    requests_refused,
    /// Connections that their peers reset.
    connections_reset,
    /// Connections and attempts that were given up for silence.
    connections_timed_out,
    /// The UDP payload that connections have sent, headers and all.
    bytes_sent,
    /// The UDP payload that has arrived at sockets for streams, good or bad.
    bytes_received,
    /// The packets of `bytes_sent`.
    packets_sent,
    /// Those that were taken for lost.
    packets_lost,
    /// Bytes of streams that were sent again.
    bytes_resent,
    /// Lost bytes of peers' streams that were rebuilt from repair packets.
    bytes_rebuilt,
    /// What repair packets have taken of `bytes_sent`.
    redundant_bytes_sent,
    /// Datagrams that found a socket's buffer full. Only Linux tells.
    socket_drops,
    /// Streams that this process opened over kernel TCP instead.
    tcp_fallbacks,
    /// Streams that it accepted over kernel TCP.
    tcp_accepted,
}

impl Totals {
    pub(crate) fn count_failure(&mut self, error: Error) {
        match error {
            Error::Reset(_) => self.connections_reset += 1,
            Error::ConnectTimedOut | Error::PeerTimedOut | Error::BlackHole | Error::Suspended => {
                self.connections_timed_out += 1
            }
            _ => {}
        }
    }
}
