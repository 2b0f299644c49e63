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
}

impl Scene {
    fn with_waiting(writers: usize) -> Self {
        let mut scene =
            Self { line: Line::default(), tickets: vec![None; writers], called: Arc::default() };
        scene.run(|line, woken| line.update(at(0), (0, FULL), LOOPBACK, woken));
        assert!((0..writers).all(|writer| !scene.enter(0, writer)));
        scene
    }

    fn enter(&mut self, millis: u64, writer: usize) -> bool {
        let waker = Arc::new(Caller(writer, self.called.clone())).into();
        self.line.enter(at(millis), &mut self.tickets[writer], 0, &waker)
    }

    /// Returns the writers that `step` woke.
    fn run<T>(&mut self, step: impl FnOnce(&mut Line, &mut Woken) -> T) -> Vec<usize> {
        let mut woken = Woken::new();
        step(&mut self.line, &mut woken);
        woken.into_iter().for_each(Waker::wake);
        std::mem::take(&mut self.called.lock().unwrap())
    }

    fn drain(&mut self) -> Vec<usize> {
        self.run(|line, woken| line.update(at(1), (FULL, 0), LOOPBACK, woken))
    }
}

#[test]
fn a_stream_never_waits_for_its_own_bytes() {
    let mut scene = Scene::with_waiting(0);
    assert!(scene.line.enter(at(0), &mut None, FULL, Waker::noop()));
}

#[test]
fn writers_are_called_in_order_and_only_as_many_as_fit() {
    let mut scene = Scene::with_waiting(3);
    assert!(!scene.enter(0, 0), "asking again must not move a writer to the back");
    assert_eq!(scene.drain(), [0]);
    assert!(!scene.enter(1, 1));
    assert!(scene.enter(1, 0));
    assert!(!scene.enter(1, 0), "its next stint comes after the others'");
    assert_eq!(scene.run(|line, woken| line.update(at(1), (0, 0), LOOPBACK, woken)), [1]);
}

#[test]
fn a_writer_that_has_left_is_passed_over() {
    let mut scene = Scene::with_waiting(3);
    let ticket = scene.tickets[0];
    scene.run(|line, woken| line.leave(ticket, 0, woken));
    assert_eq!(scene.drain(), [1]);
    let ticket = scene.tickets[1];
    assert_eq!(scene.run(|line, woken| line.leave(ticket, 0, woken)), [2]);
}

#[test]
fn a_writer_that_never_comes_holds_up_the_rest_only_briefly() {
    let mut scene = Scene::with_waiting(2);
    assert_eq!(scene.drain(), [0]);
    assert_eq!(scene.run(|line, woken| assert!(line.check(at(10), woken))), []);
    assert_eq!(scene.run(|line, woken| assert!(!line.check(at(20), woken))), [1]);
}

#[test]
fn a_line_that_stays_full_still_moves() {
    let mut scene = Scene::with_waiting(2);
    assert_eq!(scene.run(|line, woken| line.check(at(20), woken)), [0]);
    assert_eq!(scene.run(|line, woken| line.check(at(40), woken)), [1]);
}

#[test]
fn nobody_waits_on_a_far_path() {
    let mut scene = Scene::with_waiting(3);
    let far = Duration::from_millis(40);
    scene.run(|line, woken| line.update(at(10), (0, 0), far, woken));
    assert_eq!(scene.run(|line, woken| line.update(at(20), (0, 0), far, woken)), [0, 1, 2]);
}

#[test]
fn the_room_grows_with_what_the_path_holds() {
    let mut path = Path::default();
    // 10 Gbit/s for a period, over 2 ms.
    path.measure(at(10), 12_500_000, Duration::from_millis(2));
    assert_eq!(path.room, 10_000_000);
}
