//! Downloads through a NAT that keeps changing its ports.

use std::time::Duration;

use futures::future::try_join_all;
use penstock::Endpoint;
use penstock_sim::{Link, Nat, Sim};
use tokio::io::AsyncReadExt;
use tokio::time::sleep;

use crate::rig::*;

fn behind_nat(seed: u64, len: usize, changes: Vec<Duration>) -> Sim {
    let mut sim = Sim::new(seed);
    sim.link(Link::new().rate(20_000_000).rtt(ms(40)));
    sim.nat(&["client"], Nat::new());
    sim.host("server", move || file_server(len));
    let control = sim.control();
    sim.host("router", move || {
        let (control, changes) = (control.clone(), changes.clone());
        async move {
            for wait in changes {
                sleep(wait).await;
                control.rebind_nat("client");
            }
            Ok(())
        }
    });
    sim
}

#[test]
fn queued_downloads_all_follow_several_changes_in_quick_succession() -> Outcome {
    for seed in 0..8 {
        let changes = [1000, 200 + 70 * seed, 600 - 50 * seed, 300].map(ms).to_vec();
        let mut sim = behind_nat(seed, 50_000, changes);
        let control = sim.control();
        sim.client("client", async move {
            let endpoint = Endpoint::bind("0.0.0.0:0").await?;
            try_join_all((0..200).map(|_| async {
                match seed % 2 {
                    0 => download("server", 50_000).await,
                    _ => Ok(_ =
                        endpoint.connect("server:80").await?.read_to_end(&mut Vec::new()).await?),
                }
            }))
            .await?;
            assert!(control.elapsed() < secs(9), "{:?}, seed {seed}", control.elapsed());
            Ok(())
        });
        sim.run()?;
    }
    Ok(())
}

#[test]
fn a_download_goes_on_through_several_changes_a_second() -> Outcome {
    for (seed, period) in (0..).zip([300, 300, 250, 330, 370, 450, 1000]) {
        let mut sim = behind_nat(seed, 5 << 20, vec![ms(period); 200]);
        let control = sim.control();
        sim.client("client", async move {
            sleep(ms(seed * 31)).await;
            download("server", 5 << 20).await?;
            println!("{:?} at one in {period} ms", control.elapsed());
            assert!(control.elapsed() < secs(10), "{:?} at one in {period} ms", control.elapsed());
            Ok(())
        });
        sim.run()?;
    }
    Ok(())
}
