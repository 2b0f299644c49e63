//! Timers that are coarse, and clocks that stop.

use std::pin::Pin;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll};

use penstock::seam::{Instant, Network, Open, Resolving, Socket, Timer};
use penstock_sim::Link;
use penstock_sim::runner::{Runner, Transfer};
use tokio::time::Sleep;

use crate::*;

#[test]
fn timers_as_coarse_as_windows_s_still_fill_a_link() -> Result<(), Box<dyn std::error::Error>> {
    let mut rates: Vec<(u64, f64, f64)> = Vec::new();
    let round_trips = [1, 3, 8, 15, 20, 31, 40, 80, 150].into_iter();
    for (rtt, loss) in round_trips.flat_map(|rtt| [(rtt, 0.0), (rtt, 0.01)]) {
        let mut runner = Runner::new(rtt);
        runner.set_timers(Duration::from_micros(15_625), Duration::ZERO);
        let sender = runner.add_endpoint("10.0.0.1:5000".parse()?, &Config::new())?;
        let receiver = runner.add_endpoint("10.0.0.2:80".parse()?, &Config::new())?;
        let link = Link::new().rate(100_000_000).rtt(Duration::from_millis(rtt)).loss(loss);
        runner.join(sender, receiver, link)?;
        let mut transfer = Transfer::start(&mut runner, sender, receiver, u64::MAX)?;
        transfer.run(&mut runner, Duration::from_secs(3))?;
        let before: u64 = transfer.received();
        transfer.run(&mut runner, Duration::from_secs(9))?;
        rates.push((rtt, loss, (transfer.received() - before) as f64 * 8.0 / 6e6));
    }
    println!("round trip in ms, loss, and Mbit/s: {rates:.2?}");
    assert!(rates.iter().all(|&(_, loss, megabits)| megabits >= 90.0 - 500.0 * loss));
    Ok(())
}

/// A machine whose clock leaves out the time for which it slept. It runs only while its runtime does.
#[derive(Clone, Default)]
struct Laptop(Arc<Mutex<Duration>>);

impl Laptop {
    fn suspend(&self, time: Duration) {
        std::thread::sleep(time);
        *self.0.lock().expect("nothing panics") += time;
    }
}

impl Network for Laptop {
    fn open(&self, request: &Open) -> io::Result<Box<dyn Socket>> {
        PortableNetwork.open(request)
    }

    fn resolve(&self, name: &str, port: u16) -> Resolving {
        PortableNetwork.resolve(name, port)
    }

    fn now(&self) -> Instant {
        let slept: Duration = *self.0.lock().expect("nothing panics");
        Instant::ZERO + (PortableNetwork.now() - Instant::ZERO - slept)
    }

    fn timer(&self) -> Option<Box<dyn Timer>> {
        Some(Box::new(Alarm(self.clone(), None)))
    }

    fn seed(&self) -> [u8; 32] {
        PortableNetwork.seed()
    }
}

struct Alarm(Laptop, Option<Pin<Box<Sleep>>>);

impl Timer for Alarm {
    fn poll_until(&mut self, cx: &mut Context<'_>, deadline: Option<Instant>) -> Poll<()> {
        self.1 = deadline.map(|at| Box::pin(tokio::time::sleep(at - self.0.now())));
        self.1.as_mut().map_or(Poll::Pending, |sleep| sleep.as_mut().poll(cx))
    }
}

#[test]
fn a_stream_survives_a_short_suspend_and_fails_after_a_long_one() {
    const PEER_TIMEOUT: Duration = Duration::from_secs(3);
    on_current_thread(async || {
        let laptop = Laptop::default();
        let client = Host::new(laptop.clone()).scope(Endpoint::bind(ANY_PORT)).await?;
        let server = endpoint(Config::new().peer_timeout(PEER_TIMEOUT)).await?;
        let mut ends = connect(&client, &server).await?;
        ends.0.write_u8(1).await?;
        laptop.suspend(PEER_TIMEOUT / 10);
        assert_eq!(ends.1.read_u8().await?, 1);
        transfer_both_ways(&mut ends, 100 * KIB).await?;

        while ends.1.stats().state != penstock::State::Failed {
            laptop.suspend(PEER_TIMEOUT / 10);
        }
        assert_eq!(kind(ends.1.read_u8().await), TimedOut);
        let _ = ends.0.write_u8(2).await;
        assert!(read_all(&mut ends.0).await.is_err());
        Ok(())
    });
}
