use std::sync::{Arc, Mutex};
use std::task::Wake;

use super::*;

const FULL: u64 = 2 << 20;
const LOOPBACK: Duration = Duration::from_micros(20);

fn at(millis: u64) -> Instant {
    Instant::ZERO + Duration::from_millis(millis)
}

struct Caller(usize, Arc<Mutex<Vec<usize>>>);

impl Wake for Caller {
    fn wake(self: Arc<Self>) {
        self.1.lock().unwrap().push(self.0);
    }
}

/// A line that one stream has filled, and the writers who have come since.
struct Scene {
    line: Line,
    tickets: Vec<Option<Ticket>>,
    called: Arc<Mutex<Vec<usize>>>,
    reminder: Option<Instant>,
}

impl Scene {
    fn with_waiting(writers: usize) -> Self {
        let tickets = vec![None; writers];
        let mut scene =
            Self { line: Line::default(), tickets, called: Arc::default(), reminder: None };
        scene.line.update(at(0), (0, FULL), LOOPBACK);
        assert!((0..writers).all(|writer| scene.enter(0, writer).is_none()));
        scene
    }

    fn drained(writers: usize) -> Self {
        let mut scene = Self::with_waiting(writers);
        scene.line.update(at(0), (FULL, 0), LOOPBACK);
        scene
    }

    fn enter(&mut self, millis: u64, writer: usize) -> Option<u32> {
        let waker = Arc::new(Caller(writer, self.called.clone())).into();
        self.line.enter(at(millis), &mut self.tickets[writer], 0, &waker)
    }

    /// Returns the writers that were called.
    fn advance(&mut self, millis: u64) -> Vec<usize> {
        let mut woken = Woken::new();
        self.reminder = self.line.advance(at(millis), &mut woken);
        woken.into_iter().for_each(Waker::wake);
        std::mem::take(&mut self.called.lock().unwrap())
    }

    fn leave(&mut self, writer: usize) {
        self.line.leave(self.tickets[writer], 0, &mut Woken::new());
    }
}

#[test]
fn a_stream_never_waits_for_its_own_bytes() {
    let mut scene = Scene::with_waiting(0);
    assert_eq!(scene.line.enter(at(0), &mut None, FULL, Waker::noop()), Some(LONGEST_STINT));
}

#[test]
fn writers_are_called_in_order_and_one_at_a_time() {
    let mut scene = Scene::with_waiting(3);
    assert_eq!(scene.advance(0), []);
    assert!(scene.enter(0, 0).is_none(), "asking again must not move a writer to the back");
    scene.line.update(at(0), (FULL, 0), LOOPBACK);
    assert_eq!(scene.advance(0), [0]);
    assert_eq!(scene.advance(0), []);
    assert!(scene.enter(0, 1).is_none());
    assert!(scene.enter(0, 0).is_some());
    assert!(scene.enter(0, 0).is_none(), "its next stint comes after the others'");
    assert_eq!(scene.advance(0), [1]);
}

#[test]
fn a_writer_that_has_left_is_passed_over() {
    let mut scene = Scene::drained(4);
    scene.leave(0);
    assert_eq!(scene.advance(0), [1]);
    scene.leave(1);
    assert_eq!(scene.advance(0), [2]);
}

#[test]
fn hundreds_of_writers_that_never_come_hold_up_the_last_for_three_milliseconds() {
    let mut scene = Scene::drained(500);
    for (millis, count) in [(0, 1), (1, 8), (2, 64)] {
        assert_eq!(scene.advance(millis).len(), count);
        assert_eq!(scene.reminder, Some(at(millis + 1)));
    }
    assert_eq!(scene.advance(3).last(), Some(&499));
    assert_eq!(scene.reminder, None);
}

#[test]
fn nobody_waits_for_ever_in_a_line_that_stays_full() {
    let mut scene = Scene::with_waiting(2);
    assert_eq!(scene.advance(249), []);
    assert_eq!(scene.advance(250), [0, 1]);
}

#[test]
fn nobody_waits_on_a_far_path() {
    let mut scene = Scene::with_waiting(0);
    for millis in [10, 60] {
        scene.line.update(at(millis), (0, 0), Duration::from_millis(40));
    }
    assert!(scene.line.enter(at(60), &mut None, 0, Waker::noop()).is_some());
}

#[test]
fn a_long_round_trip_on_this_host_is_doubted_at_first() {
    let (mut line, far) = (Line::new(at(1000), true), Duration::from_millis(40));
    line.update(at(1000), (0, FULL), far);
    assert!(!line.has_room(0));
    line.update(at(2000), (FULL, FULL), far);
    assert!(line.has_room(0));
}

#[test]
fn stints_are_shorter_in_a_long_line() {
    let mut scene = Scene::with_waiting(121);
    // 2 MiB in 10 ms is 30 MiB a round.
    scene.line.update(at(10), (FULL, 0), LOOPBACK);
    assert_eq!(scene.advance(10), [0]);
    assert_eq!(scene.enter(10, 0), Some(256 * 1024));
}

#[test]
fn the_room_grows_with_what_the_path_holds() {
    let mut path = Path::default();
    // 10 Gbit/s for a period, over 2 ms.
    path.measure(at(10), 12_500_000, Duration::from_millis(2));
    assert_eq!(path.room, 10_000_000);
}
