//! Property 6: a path with nothing in flight and something to send has a time at which it sends.

use std::time::Duration;

use penstock_proto::{Endpoint, State, StreamId, StreamStats};

/// The slowest pace lets a packet go within this, and this many round trips.
const LONGEST_WAIT: Duration = Duration::from_secs(6);
const MOST_ROUND_TRIPS: u32 = 12;

#[derive(Default)]
pub struct SenderWatch {
    /// The stream that could have sent at each check since some time, and when its patience ends.
    waiting: Option<(StreamId, Duration)>,
}

impl SenderWatch {
    /// Call whenever the endpoint has sent all that it will for now.
    pub fn check(&mut self, now: Duration, endpoint: Option<&Endpoint>) {
        if let Some((id, deadline)) = self.waiting {
            assert!(now <= deadline, "property 6: {id:?} sent nothing on an empty path");
        }
        let ready = endpoint.and_then(ready_on_empty_path);
        let deadline = |rtt: Duration| now + LONGEST_WAIT + rtt * MOST_ROUND_TRIPS;
        self.waiting = ready.map(|(id, rtt)| self.waiting.unwrap_or((id, deadline(rtt))));
    }
}

/// A stream that has bytes which its peer has room for, and its round trip, if nothing is in flight.
fn ready_on_empty_path(endpoint: &Endpoint) -> Option<(StreamId, Duration)> {
    let has_unsent = |id: StreamId| endpoint.is_open(id) && endpoint.unsent(id) > 0;
    let mut ready = None;
    endpoint.streams().find(|&id| has_unsent(id))?;
    for id in endpoint.streams() {
        let stats: StreamStats = endpoint.stream_stats(id);
        if stats.bytes_in_flight > 0 || stats.state == State::Opening {
            return None;
        }
        let wanted: u64 = (stats.bytes_written - stats.bytes_acknowledged).min(stats.mtu as u64);
        if has_unsent(id) && stats.send_window >= wanted {
            ready = Some((id, stats.rtt));
        }
    }
    ready
}
