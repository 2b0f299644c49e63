//! Keeps a warning that could come with every packet from flooding the log.

use std::sync::Mutex;
use std::time::Duration;

use penstock_proto::Instant;

use crate::lock::lock;
use crate::os;

const INTERVAL: Duration = Duration::from_secs(60);

pub(crate) struct RateLimit(Mutex<Instant>);

impl RateLimit {
    pub(crate) const fn new() -> Self {
        Self(Mutex::new(Instant::ZERO))
    }

    /// True once a minute at most.
    pub(crate) fn allows(&self) -> bool {
        let (now, mut next_at) = (os::now(), lock(&self.0));
        (now >= *next_at).then(|| *next_at = now + INTERVAL).is_some()
    }
}
