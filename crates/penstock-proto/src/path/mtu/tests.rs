use std::net::Ipv4Addr;

use super::*;

const MS: Duration = Duration::from_millis(1);

struct Route {
    mtu: PathMtu,
    now: Instant,
}

impl Route {
    fn new() -> Self {
        Self { mtu: PathMtu::new(Ipv4Addr::LOCALHOST.into(), usize::MAX), now: Instant::ZERO }
    }

    fn found(largest: usize) -> Self {
        let mut route = Self::new();
        route.search(largest);
        route
    }

    fn pass(&mut self, size: usize, is_lost: bool, is_probe: bool) {
        self.mtu.on_passage(self.now, &Passage { size, sent_at: self.now, is_lost, is_probe });
        self.now = self.now + MS;
    }

    /// The sizes that are probed, on a path that carries up to `largest`.
    fn search(&mut self, largest: usize) -> Vec<usize> {
        let next = || {
            let size: usize = self.mtu.wanted_probe(self.now, || u64::MAX)?;
            self.mtu.on_probe_sent(self.now, size);
            self.pass(size, size > largest, true);
            Some(size)
        };
        std::iter::from_fn(next).take(100).collect()
    }
}

#[test]
fn ethernet_is_proved_with_one_small_step() {
    assert_eq!(Route::new().search(1472), [&[1472][..], &[8972; 4], &[1495; 4]].concat());
}

#[test]
fn other_sizes_are_found_to_within_a_sixty_fourth() {
    for largest in [1200, 1300, 1450, 4000, 8972, 20_000, 65_508] {
        let mut route = Route::new();
        assert!(route.search(largest).len() < 50);
        let found: usize = route.mtu.confirmed();
        assert!(found <= largest && largest - found <= (found / 64).max(16), "{found}");
    }
}

#[test]
fn a_size_above_ethernet_s_waits_until_it_is_affordable_and_a_probe_is_not_awaited_for_ever() {
    let mut route = Route::new();
    assert_eq!(route.mtu.wanted_probe(route.now, || 0), Some(1472));
    route.mtu.on_probe_sent(route.now, 1472);
    route.pass(1472, false, true);
    assert_eq!(
        [8971, 8972].map(|most| route.mtu.wanted_probe(route.now, || most)),
        [None, Some(8972)]
    );
    route.mtu.on_probe_sent(route.now, 8972);
    let again = [2900, 3100].map(|ms| route.mtu.wanted_probe(route.now + ms * MS, || 9000));
    assert_eq!(again, [None, Some(8972)]);
}

#[test]
fn a_failed_size_is_tried_again_sooner_below_ethernet_s() {
    for (largest, wait) in [(1300, SEARCH_AGAIN_SOON), (1472 * 2, SEARCH_AGAIN)] {
        let mut route = Route::found(largest);
        assert_eq!(route.mtu.wanted_probe(route.now + wait / 2, || u64::MAX), None);
        assert!(route.mtu.wanted_probe(route.now + wait, || u64::MAX).is_some());
    }
}

#[test]
fn separate_losses_of_large_packets_with_none_arriving_are_a_black_hole() {
    let after = |fates: &[(usize, bool)]| {
        let mut route = Route::found(1472);
        fates.iter().for_each(|&(size, is_lost)| route.pass(size, is_lost, false));
        route.mtu.current()
    };
    let lost = (1472, true);
    assert_eq!(after(&[lost; 3]), 1472);
    assert_eq!(after(&[lost, lost, lost, (1300, false), lost]), 1200);
    assert_eq!(after(&[lost, (1300, true), lost, (1300, false), lost]), 1472);
    assert_eq!(after(&[lost; 9]), 1200);
    assert_eq!(after(&[(548, true); 9]), 1472);
    assert_eq!(after(&[(1200, true); 7]), 1200);
    assert_eq!(after(&[(1200, true); 8]), 548);
}

#[test]
fn losses_from_one_batch_or_from_before_an_arrival_show_nothing() {
    let mut route = Route::found(1472);
    let lost = |sent_at: Instant| Passage { size: 1472, sent_at, is_lost: true, is_probe: false };
    (0..9).for_each(|_| route.mtu.on_passage(route.now, &lost(route.now)));
    route.now = route.now + 100 * MS;
    route.pass(1472, false, false);
    (0..9).for_each(|ms| route.mtu.on_passage(route.now, &lost(Instant::ZERO + ms * MS)));
    assert_eq!(route.mtu.current(), 1472);
}

#[test]
fn after_a_timeout_the_size_in_use_gets_twice_the_chances() {
    let mut route = Route::found(1472);
    assert_eq!([1, 2, 3].map(|silences| route.mtu.after_silences(silences)), [1472, 1200, 548]);
    (0..2).for_each(|_| route.mtu.on_timeout());
    assert_eq!(route.mtu.current(), 1200);
    assert_eq!(route.search(1300).iter().take_while(|&&size| size == 1472).count(), 8);
}

#[test]
fn a_report_that_a_size_is_too_big_is_taken_only_if_it_is_news() {
    let mut route = Route::found(8972);
    for (size, current) in [(548, 8972), (70_000, 8972), (8972, 1200), (1200, 548)] {
        route.mtu.on_too_big(route.now, size);
        assert_eq!(route.mtu.current(), current);
    }
    route.mtu.on_too_big(route.now, 1400);
    assert!(route.search(9000).iter().all(|&size| size < 1200));

    let mut route = Route::new();
    route.mtu.on_probe_sent(route.now, 1472);
    route.mtu.on_too_big(route.now, 1400);
    assert_eq!(route.mtu.wanted_probe(route.now, || 0), Some(1300));
}
