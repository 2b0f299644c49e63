use super::*;

const MS: Duration = Duration::from_millis(1);

/// An acknowledgement that arrives at `at` ms, after these queues and 20 ms each way.
fn queued(way: &mut WayBack, at: u32, (out, back): (u32, u32), origin: u32) -> u128 {
    let clock = ((origin + at - 20 - back) % (1 << 15)) as u16;
    way.on_sample(Instant::ZERO + at * MS, (40 + out + back) * MS, Some(clock));
    way.latest().as_millis()
}

#[test]
fn each_direction_s_queue_is_told_apart_as_the_clock_wraps() {
    for origin in [0, 12_345, 32_700] {
        let mut way = WayBack::default();
        for at in (1000..100_000).step_by(1000) {
            assert_eq!(queued(&mut way, at, (0, 0), origin), 0);
            assert_eq!(queued(&mut way, at + 300, (80, 0), origin), 0);
            assert!((50..=51).contains(&queued(&mut way, at + 600, (80, 50), origin)));
        }
    }
}

#[test]
fn a_false_clock_explains_no_more_than_the_round_trip_has_gained() {
    let mut way = WayBack::default();
    queued(&mut way, 1000, (0, 0), 0);
    for origin in (0..1 << 15).step_by(97) {
        assert!(queued(&mut way, 2000 + origin, (7, 0), origin * 31) <= 7);
    }
}

#[test]
fn a_slow_clock_is_no_queue() {
    let mut way = WayBack::default();
    queued(&mut way, 1000, (0, 0), 20_000);
    for second in 2..1000 {
        // It loses a millisecond in 20 s.
        assert_eq!(queued(&mut way, second * 1000, (80, 0), 20_000 - second / 20), 0);
    }
}
