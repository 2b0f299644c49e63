//! An idle connection is small, whatever it has been through.

use std::time::Duration;

use penstock_proto::{Config, StreamId};

use crate::bytes_held;
use crate::path::{CLIENT, Path, SERVER, TICK};

const CONNECTIONS: i64 = 32;
const LIMIT: i64 = 3500;
const BULK: usize = 3_000_000;

/// Checks the mean of what one end of a connection holds, its share of the tables included.
fn check(history: impl Fn(&mut Path, [StreamId; 2])) {
    let mut path = Path::new(Config::new(), Duration::from_millis(2));
    for _ in 0..CONNECTIONS {
        let streams = path.open();
        history(&mut path, streams);
    }
    path.run_for(Duration::from_secs(4));
    assert!(path.ends.iter().all(|end| end.stats().connections as i64 == CONNECTIONS));
    // What is freed leaves out the erasure code's tables, which a process keeps once.
    let ends = std::mem::replace(&mut path.ends, Path::new(Config::new(), TICK).ends);
    let each = -bytes_held(&allocation_counter::measure(|| drop(ends))) / (2 * CONNECTIONS);
    println!("{each} bytes for each end");
    assert!((1..=LIMIT).contains(&each));
}

/// Moves bytes from the client to the server, whose reader waits for `pause` before the last `late`.
fn transfer(path: &mut Path, [writer, reader]: [StreamId; 2], late: usize, pause: Duration) {
    let (source, mut written, mut read) = (vec![0; BULK], 0, 0);
    for wanted in [BULK - late, BULK] {
        let deadline = path.now + TICK * 1_000_000;
        while read < wanted {
            assert!(path.now < deadline, "stuck at {read}");
            written += path.ends[CLIENT].write(writer, &source[written..]).unwrap();
            path.tick(None);
            path.ends[SERVER]
                .read(reader, |piece| {
                    let taken = piece.len().min(wanted - read);
                    read += taken;
                    taken
                })
                .unwrap();
        }
        while written < BULK && path.now < deadline {
            written += path.ends[CLIENT].write(writer, &source[written..]).unwrap();
            path.tick(None);
        }
        path.run_for(if read < BULK { pause } else { Duration::ZERO });
    }
}

#[test]
fn when_new() {
    check(|_, _| {});
}

#[test]
fn after_a_bulk_transfer() {
    check(|path, streams| transfer(path, streams, 0, Duration::ZERO));
}

#[test]
fn after_a_lossy_transfer_and_a_late_read() {
    check(|path, streams| {
        path.lose_one_in = 7;
        transfer(path, streams, 900_000, Duration::from_secs(3));
        path.lose_one_in = u64::MAX;
    });
}
