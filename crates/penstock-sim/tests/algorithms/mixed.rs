//! Peers whose settings differ, and a controller from outside the crate.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use penstock_proto::congestion::{AckEvent, Congestion, CongestionEvent, Controller};
use penstock_proto::{Arq, Config};

use crate::rig::*;

#[test]
fn every_pair_of_settings_delivers_over_a_bad_link() {
    let configs = [
        Config::new(),
        using(Congestion::Unlimited).arq(Arq::StopAndWait),
        using(Congestion::Unlimited).arq(Arq::GoBackN).fixed_window(8).max_payload(333),
        using(Congestion::Unlimited).fixed_window(5),
        Config::new().arq(Arq::GoBackN),
        using(Congestion::Tahoe).arq(Arq::GoBackN),
        using(Congestion::Reno).max_receive_window(4096),
        using(Congestion::NewReno).fixed_window(3),
        Config::new().congestion(Congestion::Vegas),
        Config::new().congestion(Congestion::Compound),
        Config::new().congestion(Congestion::Cubic),
    ];
    let path = link(10_000_000, 20).loss(0.05).duplicate(0.02).reorder(0.05, millis(5));
    for (sending, sender) in configs.iter().enumerate() {
        for (receiving, receiver) in configs.iter().enumerate() {
            println!("settings {sending} send to settings {receiving}");
            let mut rig = Rig::idle(sender, receiver, path);
            rig.start(60_001);
            rig.finish();
            assert_eq!(rig.transfers[0].received(), 60_001);
        }
    }
}

/// Allows twenty packets whatever happens, and counts the bytes reported lost.
#[derive(Debug)]
struct Stubborn {
    packet_size: u64,
    lost: Arc<AtomicU64>,
}

impl Controller for Stubborn {
    fn on_ack(&mut self, _: &AckEvent) {}

    fn on_congestion(&mut self, event: &CongestionEvent) {
        self.lost.fetch_add(event.bytes, Ordering::Relaxed);
    }

    fn set_packet_size(&mut self, bytes: u64) {
        self.packet_size = bytes;
    }

    fn window(&self) -> u64 {
        20 * self.packet_size
    }
}

#[test]
fn a_users_controller_sets_the_rate_and_hears_of_loss() {
    let lost = Arc::new(AtomicU64::new(0));
    let shared = Arc::clone(&lost);
    let algorithm = Congestion::custom(move |start| Stubborn {
        packet_size: start.packet_size,
        lost: Arc::clone(&shared),
    });
    let mut rig = Rig::new(&using(algorithm), link(1_000_000_000, 50));
    assert_near(rig.goodput(seconds(1), seconds(10)), 20.0 * MSS as f64 * 8.0 / 0.05, 0.01);
    rig.lose(|count| count == 7);
    rig.run_for(seconds(1));
    assert_eq!(lost.load(Ordering::Relaxed) as f64, PACKET);
}

#[test]
fn a_controller_can_be_chosen_alone() {
    let cubic = || Config::new().controller(Congestion::Cubic);
    for (config, sharing, is_asking) in [
        (Config::new().congestion(Congestion::Cubic), 1, false),
        (cubic(), 2, true),
        (cubic().ask_for_acks(false), 2, false),
        (cubic().share_paths(false), 1, true),
    ] {
        let mut rig = Rig::idle(&config, &config, link(100_000_000, 40));
        (0..2).for_each(|_| rig.start(100_000_000));
        rig.run_for(seconds(2));
        let sender = rig.runner.endpoint(rig.sender);
        let stats = sender.stream_stats(rig.transfers[0].streams().0);
        assert_eq!(stats.streams_on_path, sharing, "{config:?}");
        assert_eq!(stats.packets_received * 3 < stats.packets_sent, is_asking, "{stats:?}");
    }
}
