//! One host's tokio runtime: its clock is set from outside, and it runs only when told to.

use std::future::{Future, poll_fn};
use std::io;
use std::pin::{Pin, pin};
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, Wake, Waker};
use std::time::Duration;

use penstock::seam::Host;
use tokio::runtime::{Builder, Runtime, RuntimeMetrics};
use tokio::task::LocalSet;
use tokio::time::Instant;

use super::control::{Control, Request};
use crate::world::lock;

/// The resolution of tokio's timers.
pub(super) const TICK: Duration = Duration::from_millis(1);
/// After this many polls in one instant, the host's future is taken to be waiting by yielding.
const POLLS_AN_INSTANT: u32 = 256;
/// How long, in real time, virtual time stands still for `spawn_blocking`.
const BLOCKING_WAIT: Duration = Duration::from_secs(5);

pub(super) struct HostRuntime {
    /// Polls the `LocalSet`, and never ends.
    local_tasks: Pin<Box<dyn Future<Output = ()>>>,
    runtime: Option<Runtime>,
    metrics: RuntimeMetrics,
    signals: Arc<Signals>,
    origin: Instant,
    /// Blocking threads that outlasted the wait, and are not waited for again.
    overdue_threads: usize,
}

#[derive(Default)]
struct Signals {
    /// Wakes whatever future `block_on` is running.
    block_on: Mutex<Option<Waker>>,
    local_tasks_woken: AtomicBool,
    is_idle: AtomicBool,
    /// Lets the runtime park, which moves its clock to the next timer.
    may_park: AtomicBool,
    blocking_threads: AtomicUsize,
}

impl Signals {
    fn interrupt(&self) {
        if let Some(waker) = &*lock(&self.block_on) {
            waker.wake_by_ref();
        }
    }
}

impl Wake for Signals {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        self.local_tasks_woken.store(true, Release);
        self.interrupt();
    }
}

fn builder(signals: &Arc<Signals>, host: Host) -> Builder {
    let [parking, unparked, starting, stopping] = [(); 4].map(|()| signals.clone());
    let control: Option<Control> = Control::current();
    let mut builder = Builder::new_current_thread();
    builder
        .enable_time()
        .start_paused(true)
        // The clock stands still while tasks run, so there is nothing to check for between them.
        .event_interval(u32::MAX)
        .on_thread_park(move || {
            if !parking.may_park.load(Relaxed) {
                parking.is_idle.store(true, Relaxed);
                parking.interrupt();
            }
        })
        .on_thread_unpark(move || {
            if unparked.may_park.load(Relaxed) {
                unparked.interrupt();
            }
        })
        // A blocking thread is named before it starts, and ends with its work, so these count work.
        .thread_keep_alive(Duration::ZERO)
        .thread_name_fn(move || {
            starting.blocking_threads.fetch_add(1, Relaxed);
            "penstock-sim-blocking".to_owned()
        })
        .on_thread_start(move || {
            std::mem::forget((host.enter(), control.as_ref().map(Control::enter)))
        })
        .on_thread_stop(move || {
            stopping.blocking_threads.fetch_sub(1, Release);
        });
    builder
}

impl HostRuntime {
    /// `seed` orders `select!`, where tokio lets it.
    pub(super) fn new(
        host: Host,
        seed: [u8; 32],
        has_io: bool,
        main: impl Future<Output = ()> + 'static,
    ) -> io::Result<Self> {
        let signals = Arc::new(Signals::default());
        let mut builder = builder(&signals, host);
        if has_io {
            builder.enable_all();
        }
        #[cfg(tokio_unstable)]
        builder.rng_seed(tokio::runtime::RngSeed::from_bytes(&seed));
        #[cfg(not(tokio_unstable))]
        let _ = seed;
        let runtime = builder.build()?;
        let origin = runtime.block_on(poll_fn(|cx| {
            *lock(&signals.block_on) = Some(cx.waker().clone());
            Poll::Ready(Instant::now())
        }));
        let local = LocalSet::new();
        local.spawn_local(main);
        signals.local_tasks_woken.store(true, Release);
        Ok(Self {
            local_tasks: Box::pin(async move { local.run_until(std::future::pending()).await }),
            metrics: runtime.metrics(),
            runtime: Some(runtime),
            signals,
            origin,
            overdue_threads: 0,
        })
    }

    fn runtime(&self) -> &Runtime {
        self.runtime.as_ref().expect("the runtime is kept until it is dropped")
    }

    /// Whether a task has been woken since the runtime last ran.
    pub(super) fn is_woken(&self) -> bool {
        self.signals.local_tasks_woken.load(Acquire) || self.metrics.global_queue_depth() > 0
    }

    /// The time since the clock's origin.
    pub(super) fn clock(&self) -> Duration {
        let _context = self.runtime().enter();
        Instant::now() - self.origin
    }

    /// Fires no timer: that happens when the runtime next runs.
    pub(super) fn set_clock(&self, since_origin: Duration) {
        let _context = self.runtime().enter();
        let step = (self.origin + since_origin).saturating_duration_since(Instant::now());
        // The clock moves at the first poll; the rest is a yield.
        let _ = pin!(tokio::time::advance(step)).poll(&mut Context::from_waker(Waker::noop()));
    }

    /// Runs tasks until none can go on. Returns whether the host's future or a local task ran.
    pub(super) fn settle(&mut self) -> bool {
        let mut polls = 0;
        loop {
            self.run_until_idle(&mut polls);
            self.await_blocking_work();
            if polls == POLLS_AN_INSTANT || !self.is_woken() {
                return polls > 0;
            }
        }
    }

    fn run_until_idle(&mut self, polls: &mut u32) {
        let Self { local_tasks, runtime: Some(runtime), signals, .. } = self else { return };
        let mut has_fired_timers = false;
        signals.is_idle.store(false, Relaxed);
        runtime.block_on(poll_fn(|cx| {
            if *polls == POLLS_AN_INSTANT {
                return Poll::Ready(());
            }
            let was_idle = signals.is_idle.swap(false, Relaxed);
            if signals.local_tasks_woken.swap(false, Acquire) {
                *polls += 1;
                let waker = Waker::from(signals.clone());
                let _ = local_tasks.as_mut().poll(&mut Context::from_waker(&waker));
            } else if was_idle {
                return Poll::Ready(());
            }
            if !std::mem::replace(&mut has_fired_timers, true) {
                cx.waker().wake_by_ref();
            }
            Poll::Pending
        }));
    }

    fn await_blocking_work(&mut self) {
        let threads = || self.signals.blocking_threads.load(Acquire);
        let overdue = self.overdue_threads.min(threads());
        if threads() > overdue {
            let began = std::time::Instant::now();
            while threads() > overdue && began.elapsed() < BLOCKING_WAIT {
                std::thread::sleep(Duration::from_micros(50));
            }
            if let Some(control) = Control::current().filter(|_| threads() > overdue) {
                control.request(Request::Notice(
                    "spawn_blocking work has outlasted five real seconds, and virtual time no longer \
                     waits for it, so timeouts may fire early. Make a lasting worker a task",
                ));
            }
        }
        self.overdue_threads = threads();
    }

    /// Has the timer wheel deal with all that is due, and runs none of the tasks that this wakes.
    ///
    /// A wake-up stops a paused runtime's next park from moving the clock, unless a park in between
    /// has found nothing due. That is what [`wheel_had_work`](Self::wheel_had_work) reads.
    pub(super) fn turn_wheel(&self) {
        let mut has_turned = false;
        self.runtime().block_on(poll_fn(|cx| {
            if std::mem::replace(&mut has_turned, true) {
                return Poll::Ready(());
            }
            cx.waker().wake_by_ref();
            Poll::Pending
        }));
    }

    /// Whether [`turn_wheel`](Self::turn_wheel) fired a timer, or moved one to a finer level.
    /// If it did neither, the clock moves on by a tick.
    pub(super) fn wheel_had_work(&self) -> bool {
        let tasks = self.metrics.num_alive_tasks();
        self.signals.may_park.store(true, Relaxed);
        let clock_stood = self.runtime().block_on(async {
            let before = Instant::now();
            let (mut stop, mut has_parked) = (pin!(tokio::time::sleep(TICK)), false);
            poll_fn(|cx| match std::mem::replace(&mut has_parked, true) {
                false => stop.as_mut().poll(cx),
                true => Poll::Ready(()),
            })
            .await;
            Instant::now() == before
        });
        self.signals.may_park.store(false, Relaxed);
        clock_stood || self.is_woken() || self.metrics.num_alive_tasks() != tasks
    }
}

impl Drop for HostRuntime {
    fn drop(&mut self) {
        // The waker and the runtime's hooks hold each other.
        lock(&self.signals.block_on).take();
        if let Some(runtime) = self.runtime.take() {
            {
                let _context = runtime.enter();
                self.local_tasks = Box::pin(std::future::pending());
            }
            runtime.shutdown_background();
        }
    }
}
