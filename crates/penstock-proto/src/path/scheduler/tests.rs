use super::*;

const TURN: u64 = 10_000;
const QUOTA: u64 = 100_000;
const BULK: u64 = 1 << 30;
const PACKET: u64 = 1000;

/// Streams that have queued in order, each with so much to deliver.
struct Queue {
    scheduler: Scheduler,
    notifier: Notifier,
    terms: Terms,
    streams: Vec<(Claim, Backlog)>,
}

impl Queue {
    fn new(quota: Option<u64>, sizes: &[u64]) -> Self {
        let (scheduler, notifier, streams) = Default::default();
        let mut queue = Self { scheduler, notifier, terms: Terms { turn: TURN, quota }, streams };
        sizes.iter().for_each(|&size| queue.add(size));
        queue
    }

    fn add(&mut self, size: u64) {
        let (next, end) = (StreamOffset(0), StreamOffset(size));
        let backlog = Backlog { next, end, buffered: size, is_writer_held: size == BULK };
        let mut claim = Claim::new(Incarnation(self.streams.len() as u64));
        self.scheduler.join(&mut claim, (&backlog, self.terms), &self.notifier);
        self.streams.push((claim, backlog));
    }

    fn has_turn(&mut self, stream: usize) -> bool {
        let (claim, backlog) = &mut self.streams[stream];
        backlog.next < backlog.end
            && self.scheduler.has_turn(claim, (backlog, self.terms), &self.notifier)
    }

    fn send(&mut self, stream: usize, bytes: u64) {
        let (claim, backlog) = &mut self.streams[stream];
        self.scheduler.begin_turn(Instant::ZERO, claim, (backlog, self.terms));
        backlog.next += bytes;
        self.scheduler.on_sent(claim, (backlog, self.terms), bytes, &mut self.notifier);
        if backlog.next >= backlog.end {
            self.scheduler.on_nothing_due(claim, false, &mut self.notifier);
        }
    }

    /// Who sends each of the next packets, as streams and the lengths of their runs.
    fn runs(&mut self, packets: usize) -> Vec<(usize, usize)> {
        let next = |_| {
            let stream = (0..self.streams.len()).find(|&stream| self.has_turn(stream)).unwrap();
            self.send(stream, PACKET);
            stream
        };
        let senders: Vec<usize> = (0..packets).map(next).collect();
        senders.chunk_by(usize::eq).map(|run| (run[0], run.len())).collect()
    }

    fn called(&self) -> Vec<u64> {
        let mut notices = Vec::new();
        self.notifier.inbox.take(&mut notices);
        notices.into_iter().map(|(member, _)| member.0).collect()
    }

    fn would_end_turn(&self, stream: usize, bytes: u64) -> bool {
        let (claim, backlog) = &self.streams[stream];
        self.scheduler.would_end_turn(claim, (backlog, self.terms), bytes)
    }

    fn awaits_room(&self, stream: usize, room: u64) -> bool {
        self.scheduler.awaits_room(&self.streams[stream].0, self.terms, room)
    }

    /// The first three joined before there was a crowd, and want a quota only after their first turn.
    fn crowd() -> Self {
        let mut queue = Self::new(Some(QUOTA), &[BULK; 8]);
        assert_eq!(queue.runs(30), [(0, 10), (1, 10), (2, 10)]);
        assert!(queue.streams.iter().all(|(claim, _)| claim.wants_quota()));
        queue.streams.iter_mut().for_each(|(_, backlog)| backlog.end = backlog.next + PLACEHOLDER);
        queue.called();
        queue
    }
}

#[test]
fn busy_streams_take_equal_turns_and_each_is_called_for_its_own() {
    let mut queue = Queue::new(None, &[BULK; 3]);
    assert_eq!(queue.runs(45), [(0, 10), (1, 10), (2, 10), (0, 10), (1, 5)]);
    assert_eq!(queue.called(), [1, 2, 0, 1]);
}

#[test]
fn a_batch_that_overruns_a_turn_shortens_the_next() {
    let mut queue = Queue::new(None, &[BULK; 2]);
    queue.send(0, TURN + 3 * PACKET);
    assert_eq!(queue.runs(18), [(1, 10), (0, 7), (1, 1)]);
}

#[test]
fn a_lone_stream_s_turn_begins_when_another_comes() {
    let mut queue = Queue::new(None, &[BULK]);
    queue.runs(15);
    assert!(!queue.would_end_turn(0, TURN));
    queue.add(BULK);
    assert_eq!(queue.runs(11), [(0, 10), (1, 1)]);
}

#[test]
fn sparse_streams_go_first_until_their_credit_is_spent_and_others_earn_it_back() {
    let mut queue = Queue::new(None, &[BULK, BULK]);
    for sparse in 2..2 + MOST_CREDIT.div_ceil(5 * PACKET) as usize {
        queue.add(5 * PACKET);
        assert_eq!(queue.runs(5), [(sparse, 5)]);
    }
    let late: usize = queue.streams.len();
    queue.add(PACKET);
    assert_eq!(queue.runs(3), [(0, 3)]);
    queue.add(5 * PACKET);
    assert_eq!(queue.runs(5), [(late + 1, 5)]);
    queue.add(PACKET);
    assert_eq!(queue.runs(19), [(0, 7), (1, 10), (late, 1), (late + 2, 1)]);
}

#[test]
fn a_turn_ends_with_its_bytes_or_with_the_stream_s() {
    let mut queue = Queue::new(None, &[BULK; 2]);
    queue.runs(4);
    assert_eq!([5999, 6000].map(|bytes| queue.would_end_turn(0, bytes)), [false, true]);
    queue.add(3000);
    assert_eq!([2999, 3000].map(|bytes| queue.would_end_turn(2, bytes)), [false, true]);
}

#[test]
fn the_next_stream_is_called_once_when_the_first_goes() {
    let mut queue = Queue::new(None, &[BULK; 4]);
    queue.scheduler.leave_queue(&mut queue.streams[2].0, &mut queue.notifier);
    assert!(queue.called().is_empty());
    queue.scheduler.leave_queue(&mut queue.streams[0].0, &mut queue.notifier);
    assert_eq!(queue.called(), [1]);
    queue.scheduler.withdraw(&mut queue.streams[1].0, &mut queue.notifier);
    assert_eq!((queue.called(), queue.scheduler.waiting()), (vec![3], 1));
}

#[test]
fn in_a_fast_crowd_a_stream_writes_only_when_its_quota_begins() {
    let mut queue = Queue::crowd();
    let room = |queue: &Queue| queue.streams[3].0.write_room(&queue.streams[3].1);
    assert_eq!(room(&queue), 0);
    assert_eq!([QUOTA - 1, QUOTA].map(|room| queue.awaits_room(3, room)), [true, false]);
    queue.send(3, PACKET);
    assert_eq!(room(&queue), QUOTA);
    assert!(!queue.awaits_room(3, 0));
    assert_eq!(queue.streams[3].0.deadline(), Some(Instant::ZERO + WRITER_PATIENCE));
    let rest: u64 = PLACEHOLDER - PACKET;
    assert_eq!([rest - 1, rest].map(|bytes| queue.would_end_turn(3, bytes)), [false, true]);

    // What the writer then brings goes ahead of the queue, but not of a sparse stream.
    queue.send(3, rest);
    assert!(queue.streams[3].0.deadline().is_some() && queue.has_turn(4));
    queue.streams[3].1.end += QUOTA;
    assert!(queue.has_turn(3) && !queue.streams[3].0.is_queued());
    queue.add(PACKET);
    assert_eq!(queue.runs(2), [(8, 1), (3, 1)]);
    assert_eq!(queue.streams[3].0.deadline(), None);
    assert_eq!(queue.runs(92), [(3, 91), (4, 1)]);
    assert!(queue.streams[3].0.wants_quota());
}

#[test]
fn only_a_few_writers_are_awaited_at_once() {
    let mut queue = Queue::crowd();
    for stream in 3..7 {
        assert!(!queue.awaits_room(stream, QUOTA));
        queue.send(stream, PLACEHOLDER);
    }
    assert!(queue.has_turn(7) && queue.awaits_room(7, QUOTA));
    queue.called();
    queue.scheduler.stop_awaiting_writer(&mut queue.streams[3].0, &mut queue.notifier);
    assert!(queue.called() == [7] && !queue.awaits_room(7, QUOTA));
}

#[test]
fn room_for_a_quota_is_awaited_only_at_the_start_of_a_contested_busy_turn() {
    let awaits = |sizes: &[u64], packets: usize| {
        let mut queue = Queue::new(Some(QUOTA), sizes);
        queue.runs(packets);
        queue.awaits_room(0, 0)
    };
    assert!(awaits(&[BULK, BULK], 0));
    assert!(!awaits(&[BULK], 0) && !awaits(&[BULK, BULK], 1) && !awaits(&[PACKET, BULK], 0));
}

#[test]
fn an_idle_stream_may_write_freely_once_the_crowd_has_gone() {
    let mut queue = Queue::crowd();
    let wants =
        [true, true, true, true, true, false, true, true].into_iter().zip(&mut queue.streams);
    let wants = wants.map(|(is_idle, (claim, _))| {
        queue.scheduler.on_nothing_due(claim, is_idle, &mut queue.notifier);
        claim.wants_quota()
    });
    assert!(wants.eq([true, true, true, true, false, true, false, false]));
}
