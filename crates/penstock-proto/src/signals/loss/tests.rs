use super::*;

const NOW: Instant = Instant::from_nanos(1_000_000_000);

/// Loses the packet at `index` of a burst, after 30 others have arrived.
fn lose(loss: &mut Loss, index: u32, successor: Successor) {
    loss.on_arrived(30, None, Sequence(1));
    let run = LostRun { packets: 1, stamp: Stamp::default(), continues: false, index, successor };
    loss.on_lost(NOW, &run, (Sequence(1), true));
}

fn after_holes(count: u32) -> Loss {
    let mut loss = Loss::default();
    (0..count).for_each(|_| lose(&mut loss, 0, Successor::Arrived));
    loss
}

fn ends_excused(mut loss: Loss) -> usize {
    let mut is_excused = || {
        lose(&mut loss, 5, Successor::Unknown);
        !loss.is_unexplained()
    };
    (0..100).take_while(|_| is_excused()).count()
}

#[test]
fn holes_excuse_a_bounded_number_of_lost_ends() {
    assert_eq!([0, 1, 2, 50].map(|holes| ends_excused(after_holes(holes))), [2, 5, 8, 20]);
}

#[test]
fn a_hole_late_in_a_burst_excuses_little() {
    let mut loss = Loss::default();
    (0..3).for_each(|_| lose(&mut loss, 2, Successor::Arrived));
    assert_eq!(ends_excused(loss), 3);
}

#[test]
fn lost_ends_alone_are_never_chance() {
    let mut loss = Loss::default();
    lose(&mut loss, 5, Successor::Unknown);
    assert!(loss.is_recent(NOW) && !loss.is_by_chance(NOW));
}

#[test]
fn the_rate_is_measured_once_there_are_enough_losses() {
    assert_eq!(after_holes(2).measured(), None);
    let rate: f64 = after_holes(60).measured().unwrap();
    assert!((rate - 1.0 / 31.0).abs() < 0.002, "{rate}");
}

#[test]
fn after_congestion_one_hole_is_not_enough() {
    let mut loss = after_holes(10);
    loss.on_congestion(NOW);
    assert!(!loss.is_by_chance(NOW));
    lose(&mut loss, 0, Successor::Arrived);
    assert!(!loss.is_by_chance(NOW) && loss.is_by_chance(NOW + DOUBT * 2));
    lose(&mut loss, 0, Successor::Arrived);
    assert!(loss.is_by_chance(NOW) && !loss.is_by_chance(NOW + MEMORY));
}

#[test]
fn chance_is_forgotten_when_the_loss_stops_or_proves_to_be_reordering() {
    let mut stopped = after_holes(20);
    stopped.on_arrived(100, None, Sequence(1));
    assert!(stopped.is_by_chance(NOW));
    stopped.on_arrived(900, None, Sequence(1));
    let mut reordered = after_holes(3);
    reordered.on_found(3);
    assert!(!stopped.is_by_chance(NOW) && !reordered.is_by_chance(NOW));
}
