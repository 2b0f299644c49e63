//! One test over many seeds.

use std::error::Error;

use super::notice::Notice;
use super::replay::{self, SEED};
use super::{Sim, panics};

/// Calls `test` with a new simulation for each seed, or only for the one in the environment
/// variable `PENSTOCK_SEED` if that is set. With the feature `capture`, `PENSTOCK_CAPTURE` names a
/// pcap file to write.
///
/// ```
/// use penstock::net::{TcpListener, TcpStream};
/// use penstock_sim::Link;
///
/// penstock_sim::for_seeds(0..20, |sim| {
///     sim.link(Link::mobile().loss(0.1));
///     sim.host("server", || async {
///         let _listener = TcpListener::bind("0.0.0.0:80").await?;
///         std::future::pending().await
///     });
///     sim.client("client", async {
///         TcpStream::connect("server:80").await?;
///         Ok(())
///     });
///     sim.run()
/// });
/// ```
///
/// # Panics
///
/// At the first seed for which `test` fails or panics, with a message that says how to replay it.
/// Also if there are no seeds, or the variable is not a number.
#[track_caller]
pub fn for_seeds(
    seeds: impl IntoIterator<Item = u64>,
    mut test: impl FnMut(&mut Sim) -> Result<(), Box<dyn Error>>,
) {
    let seeds = match replay::seeds(seeds) {
        Ok(seeds) => seeds,
        Err(problem) => panic!("{problem}"),
    };
    let notice = Notice::default();
    for seed in seeds {
        let outcome = panics::watch(false, || {
            let mut sim = Sim::new(seed);
            sim.scheduler.notice = notice.clone();
            replay::with_capture(&mut sim, &mut test).map_err(|error| error.to_string())
        });
        if let Err(problem) = outcome.flatten() {
            panic!("seed {seed} failed; replay it with {SEED}={seed}\n{problem}");
        }
    }
}
