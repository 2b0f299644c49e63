//! One end of a trial: a process that runs a workload and watches itself from another thread.

mod usage;

use std::io;
use std::sync::mpsc::{self, Receiver};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};

use crate::control::{self, LONGEST_WINDOW, Memory, Observed, Order, Reply};
use crate::job::{Job, Role, Runtime};
use crate::reply::{self, fail};
use crate::tally::{Phase, Tally};
use crate::{os, pattern, transport};

const TIMELINE_STEP: Duration = Duration::from_millis(100);
const FIRST_ORDER_TIMEOUT: Duration = Duration::from_secs(10);
/// A side whose coordinator has vanished without closing the connection ends by itself.
const ORDER_TIMEOUT: Duration = Duration::from_secs(180);
const WORKER_THREADS: usize = 2;

pub fn main(role: Role) -> ! {
    // tokio would swallow a task's panic, and the trial would go on with a flow missing.
    let print_panic = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        print_panic(panic);
        fail(anyhow::anyhow!("{panic}"))
    }));
    let Err(error) = run(role);
    fail(error)
}

fn run(role: Role) -> Result<std::convert::Infallible> {
    let orders = read_orders();
    let Ok(Order::Prepare(job)) = orders.recv_timeout(FIRST_ORDER_TIMEOUT) else {
        bail!("no job arrived");
    };
    job.workload.validate()?;
    let runtime = prepare_process(&job)?;
    let tally: &'static Tally = Box::leak(Box::new(Tally::new(job.workload.flows())));

    let is_client = matches!(role, Role::Client(_));
    let grace = job.workload.time_to_finish().filter(|_| is_client);
    // A server hears nothing while its client finishes.
    let patience = ORDER_TIMEOUT.saturating_add(job.workload.time_to_finish().unwrap_or_default());
    let memory_before = usage::memory()?;
    thread::spawn(move || {
        let Err(error) = obey(&orders, tally, memory_before, grace, patience);
        fail(error)
    });
    // Spawned, as a server's work is: `block_on` would keep it off the workers.
    runtime.spawn(async move {
        match transport::run(&job, role, tally).await {
            Ok(()) => tally.finish(),
            Err(error) => fail(error),
        }
    });
    runtime.block_on(std::future::pending())
}

fn read_orders() -> Receiver<Order> {
    let (sender, orders) = mpsc::sync_channel(4);
    thread::spawn(move || {
        loop {
            match control::receive(&mut io::stdin().lock()) {
                Ok(Some(order)) => drop(sender.send(order)),
                Ok(None) => os::exit_at_once(0),
                Err(error) => fail(error),
            }
        }
    });
    orders
}

fn prepare_process(job: &Job) -> Result<tokio::runtime::Runtime> {
    if let Some(core) = job.core {
        os::pin_to_core(core).with_context(|| format!("cannot pin to core {core}"))?;
    }
    rlimit::increase_nofile_limit(u64::MAX)?;
    pattern::prepare();

    let mut builder = match job.runtime {
        Runtime::CurrentThread => tokio::runtime::Builder::new_current_thread(),
        Runtime::MultiThread => tokio::runtime::Builder::new_multi_thread(),
    };
    Ok(builder.worker_threads(WORKER_THREADS).enable_all().build()?)
}

fn obey(
    orders: &Receiver<Order>,
    tally: &Tally,
    memory_before: Memory,
    grace: Option<Duration>,
    patience: Duration,
) -> Result<std::convert::Infallible> {
    loop {
        match orders.recv_timeout(patience).context("the coordinator went silent")? {
            Order::Prepare(_) => bail!("a side runs only one job"),
            Order::Start => tally.start(),
            Order::Measure(window) => {
                ensure!(window <= LONGEST_WINDOW, "a window of {window:?} is too long");
                let mut observed = observe(tally, window, memory_before)?;
                // Exchanges still under way are the slowest ones, so they must be counted.
                if let Some(grace) = grace {
                    ensure!(tally.wait_finished(grace), "hung: no answer for {grace:?}");
                }
                observed.latency = tally.latency_percentiles();
                observed.mean_latency_micros = tally.mean_latency_micros();
                observed.samples = tally.samples();
                reply::send(&Reply::Observed(observed));
            }
        }
    }
}

fn observe(tally: &Tally, window: Duration, memory_before: Memory) -> Result<Observed> {
    let machine_before = usage::cpu_of_machine()?;
    let cpu_before = usage::cpu_of_other_threads()?;
    let sent_before = usage::traffic()?;
    let (start, counts_before) = (Instant::now(), tally.counts());
    tally.enter(Phase::Measuring);

    let total_before: u64 = counts_before.iter().sum();
    let mut timeline = Vec::new();
    let mut due = Duration::ZERO;
    while due < window {
        due = (due + TIMELINE_STEP).min(window);
        thread::sleep(due.saturating_sub(start.elapsed()));
        let total: u64 = tally.counts().iter().sum();
        timeline.push((start.elapsed().as_secs_f64(), total - total_before));
    }

    let sent = usage::traffic()?.since(sent_before);
    let (seconds, counts) = (start.elapsed().as_secs_f64(), tally.counts());
    let cpu_seconds = usage::cpu_of_other_threads()?.saturating_sub(cpu_before).as_secs_f64();
    let machine_cpu_seconds = usage::cpu_of_machine()?
        .zip(machine_before)
        .map(|(after, before)| after.saturating_sub(before).as_secs_f64());
    let memory = usage::memory()?.since(memory_before);
    tally.enter(Phase::Over);

    let counts = counts.iter().zip(counts_before).map(|(after, before)| after - before).collect();
    Ok(Observed {
        seconds,
        cpu_seconds,
        machine_cpu_seconds,
        counts,
        timeline,
        memory,
        sent,
        ..Observed::default()
    })
}
