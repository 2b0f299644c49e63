//! Stands for other programs that want the CPU.

use std::sync::Arc;
use std::thread;

/// They spin until this is dropped.
pub struct BusyThreads {
    _wanted: Arc<()>,
}

impl BusyThreads {
    pub fn start(count: usize) -> Self {
        let wanted: Arc<()> = Arc::new(());
        for wanted in std::iter::repeat_n(Arc::downgrade(&wanted), count) {
            thread::spawn(move || {
                while wanted.strong_count() > 0 {
                    std::hint::black_box(());
                }
            });
        }
        Self { _wanted: wanted }
    }
}
