//! Bounds how many of something exist at once, such as sockets for streams that have been dropped.

use std::sync::Arc;

pub(crate) struct Permits {
    /// Each permit that is out holds a share of this.
    counter: Arc<()>,
    limit: usize,
}

pub(crate) struct Permit {
    _share: Arc<()>,
}

impl Permits {
    pub(crate) fn new(limit: usize) -> Self {
        Self { counter: Arc::new(()), limit }
    }

    pub(crate) fn taken(&self) -> usize {
        Arc::strong_count(&self.counter) - 1
    }

    pub(crate) fn take(&self) -> Option<Permit> {
        let permit = Permit { _share: self.counter.clone() };
        (Arc::strong_count(&self.counter) <= self.limit + 1).then_some(permit)
    }
}
