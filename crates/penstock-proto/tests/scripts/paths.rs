//! What a path keeps and what it forgets, as streams stall, move, end and return.

use penstock_proto::{Config, Route, StreamId};

use crate::pair::{CLIENT, Pair, SERVER, route_to};
use crate::script::{RTT, ms};

/// No first window is larger.
const FIRST_WINDOW: u64 = 32 * 1500;

/// A stream on which `side` is sending fast.
fn busy(side: usize) -> (Pair, [StreamId; 2]) {
    let mut pair = Pair::new(&Config::new());
    let stream = pair.open();
    pair.carry(stream, side, 2_000_000);
    assert!(window(&pair, stream, side) > 4 * FIRST_WINDOW);
    (pair, stream)
}

fn window(pair: &Pair, stream: [StreamId; 2], side: usize) -> u64 {
    pair.ends[side].stream_stats(stream[side]).congestion_window
}

fn route(last_byte: u8, port: u16) -> Route {
    Route::new(([192, 0, 2, last_byte], port).into())
}

#[test]
fn a_timeout_shrinks_the_window_and_a_false_one_is_undone() {
    let (mut pair, stream) = busy(SERVER);
    pair.stalled_until = pair.now + ms(1000);
    pair.run_for(ms(RTT));
    let before: u64 = window(&pair, stream, SERVER);
    pair.run_for(ms(950));
    assert!(window(&pair, stream, SERVER) <= before / 8);
    pair.run_for(ms(10 + RTT));
    assert!(window(&pair, stream, SERVER) >= before);
}

#[test]
fn rule_11_3_a_response_counts_only_from_the_address_that_was_challenged() {
    let (old, new) = (route_to(CLIENT), route(7, 80));
    for (answered_from, expected) in [(new, new), (route(8, 80), old), (route(7, 81), old)] {
        let mut pair = Pair::new(&Config::new());
        let [client, server] = pair.open();
        pair.sources[CLIENT] = new;
        pair.ends[CLIENT].write(client, b"moved").unwrap();
        pair.run_for(ms(RTT));
        pair.sources[CLIENT] = answered_from;
        pair.run_for(ms(RTT / 2 + 1));
        assert!(pair.log.iter().any(|(_, sent)| sent.matches("RESPONSE")));
        assert_eq!(pair.ends[SERVER].route(server).remote, expected.remote);
    }
}

#[test]
fn a_peer_on_a_new_port_keeps_its_path_and_one_at_a_new_address_does_not() {
    for (moved_to, is_kept) in [(route(1, 81), true), (route(7, 80), false)] {
        let (mut pair, stream) = busy(SERVER);
        pair.run_for(ms(500));
        pair.sources[CLIENT] = moved_to;
        pair.ends[CLIENT].write(stream[CLIENT], b"moved").unwrap();
        pair.run_for(ms(2 * RTT));
        assert_eq!(pair.ends[SERVER].route(stream[SERVER]).remote, moved_to.remote);
        assert_eq!(window(&pair, stream, SERVER) > FIRST_WINDOW, is_kept, "{moved_to:?}");
    }
}

#[test]
fn a_local_move_starts_afresh() {
    let (mut pair, stream) = busy(CLIENT);
    pair.ends[CLIENT].handle_local_move(pair.now, stream[CLIENT]);
    assert!(window(&pair, stream, CLIENT) <= FIRST_WINDOW);
}

#[test]
fn a_path_that_is_in_use_again_is_not_forgotten() {
    let mut pair = Pair::new(&Config::new());
    let first = pair.open();
    [CLIENT, SERVER].into_iter().for_each(|side| pair.ends[side].release(first[side]));
    pair.run_for(ms(200_000));
    pair.open();
    pair.run_for(ms(200_000));
    let third = pair.open();
    for side in [CLIENT, SERVER] {
        assert_eq!(pair.ends[side].stream_stats(third[side]).streams_on_path, 2);
    }
}
