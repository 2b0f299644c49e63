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

#[test]
fn a_hole_excuses_more_where_few_bursts_have_a_second_packet() {
    let excused = |batches: &[(u8, u64)]| {
        let mut loss = Loss::default();
        for &(ahead, packets) in batches.iter().cycle().take(600) {
            let mut stamp = Stamp::default();
            stamp.ahead = ahead;
            loss.on_sent(stamp, packets);
        }
        lose(&mut loss, 0, Successor::Arrived);
        ends_excused(loss)
    };
    assert!((4..=5).contains(&excused(&[(0, 2)])));
    assert!((4..=5).contains(&excused(&[(0, 1), (1, 1), (2, 1)])));
    assert!((7..=8).contains(&excused(&[(0, 1), (0, 5)])));
    assert_eq!(excused(&[(0, 1)]), 9);
}

#[test]
fn a_lone_message_is_excused_only_by_an_empty_queue_and_an_idle_sender() {
    let mut stamp = Stamp::default();
    stamp.app_limited = true;
    let alone =
        LostRun { packets: 1, stamp, continues: true, index: 0, successor: Successor::InNextBatch };
    let is_excused = |run: LostRun, (arrived, is_queue_empty): (u64, bool)| {
        let mut loss = Loss::default();
        lose(&mut loss, 5, Successor::Unknown);
        loss.on_arrived(arrived, None, Sequence(1));
        loss.on_lost(NOW, &run, (Sequence(1), is_queue_empty));
        loss.is_by_chance(NOW)
    };
    assert!(is_excused(alone, (4, true)));
    assert!(!is_excused(alone, (3, true)) && !is_excused(alone, (4, false)));
    stamp.ahead = 1;
    for run in [
        LostRun { stamp: Stamp::default(), ..alone },
        LostRun { stamp, ..alone },
        LostRun { packets: 2, ..alone },
        LostRun { index: 1, ..alone },
        LostRun { successor: Successor::Unknown, ..alone },
    ] {
        assert!(!is_excused(run, (4, true)), "{run:?}");
    }
}

#[test]
fn the_rate_follows_a_change_and_late_packets_take_their_excuses_back() {
    let mut loss = after_holes(400);
    for _ in 0..200 {
        loss.on_arrived(69, None, Sequence(1));
        lose(&mut loss, 0, Successor::Arrived);
    }
    assert!((loss.measured().unwrap() - 0.01).abs() < 0.0005);
    loss.on_found(5);
    assert_eq!(ends_excused(loss), 15);
}

#[test]
fn a_batch_is_not_taken_for_the_one_whose_bit_it_reuses() {
    let stamp = |sequence: u64| {
        let mut stamp = Stamp::default();
        (stamp.sequence, stamp.follows) = (Sequence(sequence), true);
        stamp
    };
    let is_hole = |lost: u64, sent_since: &[u64], next: u64| {
        let mut loss = Loss::default();
        loss.on_arrived(1, Some(stamp(5001)), Sequence(5003));
        sent_since.iter().for_each(|&sequence| loss.on_sent(stamp(sequence), 1));
        let successor = Successor::InNextBatch;
        let run = LostRun { packets: 1, stamp: stamp(lost), continues: false, index: 0, successor };
        loss.on_lost(NOW, &run, (Sequence(next), true));
        loss.is_by_chance(NOW)
    };
    assert!(is_hole(5000, &[5003], 5004));
    assert!(
        !is_hole(5001, &[], 5003) && !is_hole(5000, &[], 7000) && !is_hole(6024, &[6025], 6026)
    );
}

#[test]
fn a_run_of_losses_across_batches_costs_one_excuse() {
    let mut loss = Loss::default();
    let (stamp, successor) = (Stamp::default(), Successor::Unknown);
    let run = LostRun { packets: 5, stamp, continues: true, index: 0, successor };
    (0..9).for_each(|_| loss.on_lost(NOW, &run, (Sequence(1), true)));
    assert_eq!(ends_excused(loss), 2);
}
