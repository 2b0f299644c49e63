//! A bad packet is dropped and counted, and harms neither its connection nor another.

use penstock_proto::{EndpointStats, State};
use penstock_wire::{Body, Incarnation, RejectReason, seal};

use crate::peer::{WINDOW, ack, data};
use crate::script::{Script, plain};

fn drops(stats: &EndpointStats) -> u64 {
    stats.dropped_corrupt
        + stats.dropped_stale
        + stats.dropped_duplicate
        + stats.dropped_out_of_window
        + stats.dropped_invalid
}

/// Runs `misbehave` on one of two connections, which has taken "abc" in packet 1 and sent "xyz" in
/// packet 0. It must inject only what `counter` counts, and expect any answers.
#[track_caller]
fn check(counter: fn(&EndpointStats) -> u64, misbehave: impl FnOnce(&mut Script)) {
    let mut script = Script::open(plain());
    let (bystander, its_ends) = (script.id(), script.ends);
    script.accept(WINDOW, 0);
    script.inject(data(1, 0, b"abc"));
    script.write(b"xyz");
    script.expect("#0 len=3 ack=3");
    let snapshot = |script: &Script| {
        [bystander, script.id()].map(|id| {
            let mut stats = script.endpoint.stream_stats(id);
            stats.packets_sent = 0;
            stats
        })
    };
    let (ends, streams, before) = (script.ends, snapshot(&script), script.endpoint.stats());

    misbehave(&mut script);
    script.expect_nothing();
    let after = script.endpoint.stats();
    let injected = after.packets_received - before.packets_received;
    assert!(injected > 0);
    assert_eq!((counter(&after), drops(&after)), (injected, injected), "{after:?}");
    assert_eq!((snapshot(&script), after.buffered_bytes), (streams, before.buffered_bytes));

    script.ends = ends;
    script.inject(data(2, 3, b"def").fin().with_ack(3, [0..=0]));
    script.reads(b"abcdef");
    assert_eq!(script.state(), State::ReadClosed);
    script.ends = its_ends;
    script.inject(data(1, 0, b"unharmed"));
    assert_eq!(script.endpoint.read_bytes(bystander).unwrap().unwrap(), b"unharmed"[..]);
}

fn sound_packet(script: &Script) -> Vec<u8> {
    data(2, 3, b"BAD").with_ack(3, [0..=0]).encode(script.ends.1, script.ends.0)
}

/// Rule 1.1.
#[test]
fn a_flipped_bit() {
    check(
        |stats| stats.dropped_corrupt,
        |script| {
            for bit in 0..sound_packet(script).len() * 8 {
                let mut bytes = sound_packet(script);
                bytes[bit / 8] ^= 1 << (bit % 8);
                script.inject_bytes(&bytes);
            }
        },
    );
}

/// Rule 1.1.
#[test]
fn a_truncated_packet() {
    check(
        |stats| stats.dropped_corrupt,
        |script| {
            let bytes = sound_packet(script);
            (0..bytes.len()).for_each(|len| script.inject_bytes(&bytes[..len]));
        },
    );
}

/// Rules 1.1 and 1.2.
#[test]
fn an_unknown_kind_or_flag_under_a_good_checksum() {
    check(
        |stats| stats.dropped_corrupt,
        |script| {
            for (place, value) in [(3, 99), (4, 0x83)] {
                let mut bytes = sound_packet(script);
                bytes[place] = value;
                seal(&mut bytes);
                script.inject_bytes(&bytes);
            }
        },
    );
}

/// Rules 2.2 and 9.6. The wrong source is the other connection's peer.
#[test]
fn data_or_a_reject_from_the_wrong_incarnation() {
    check(
        |stats| stats.dropped_stale,
        |script| {
            for source in [script.ends.1.0 - 1, 0] {
                script.ends.1 = Incarnation(source);
                script.inject(data(2, 3, b"BAD"));
                script.inject_reject(RejectReason::ABORTED);
                script.inject_body(Body::Challenge(1));
            }
        },
    );
}

/// Rule 2.3.
#[test]
fn a_segment_for_an_unknown_incarnation() {
    check(
        |stats| stats.dropped_stale,
        |script| {
            script.ends.0 = Incarnation(12_345);
            script.inject(data(2, 3, b"BAD"));
            let reject = script.expect("REJECT (unknown connection)");
            assert_eq!((reject.packet().source, reject.packet().destination), script.ends);
        },
    );
}

/// Rule 2.4.
#[test]
fn a_reject_never_answers_a_reject_or_a_response() {
    check(
        |stats| stats.dropped_stale,
        |script| {
            script.inject_body(Body::Response(1));
            for destination in [12_345, 0] {
                script.ends.0 = Incarnation(destination);
                (0..=255).for_each(|reason| script.inject_reject(RejectReason(reason)));
                script.inject_body(Body::Response(1));
            }
        },
    );
}

/// Rule 6.3.
#[test]
fn a_packet_number_seen_before() {
    check(
        |stats| stats.dropped_duplicate,
        |script| {
            script.inject(data(1, 0, b"abc"));
            script.inject(data(1, 3, b"BAD"));
        },
    );
}

/// Rule 7.2.
#[test]
fn bytes_past_the_window() {
    check(
        |stats| stats.dropped_out_of_window,
        |script| {
            let window: u64 = script.endpoint.stream_stats(script.id()).receive_window;
            for offset in [window - 2, 1 << 32, (1 << 62) - 1] {
                script.inject(data(2, offset, b"BAD").with_ack(3, [0..=0]));
                script.expect(&format!("!# ack=3 window={} got=0-1", window - 3));
            }
        },
    );
}

/// Rule 6.5.
#[test]
fn an_acknowledgement_of_what_was_never_sent() {
    check(
        |stats| stats.dropped_invalid,
        |script| {
            let lap = 1 << 32;
            script.inject(ack(4, [0..=0]));
            script.inject(ack(3, [0..=1]));
            script.inject(ack(3, [lap - 1..=lap]));
            script.inject(ack(3, [lap / 2..=lap / 2]));
            script.inject(data(2, 3, b"BAD").with_ack((1 << 62) - 1, []));
        },
    );
}

/// Rule 6.5.
#[test]
fn a_fin_below_bytes_that_have_arrived() {
    check(|stats| stats.dropped_invalid, |script| script.inject(data(2, 2, b"").fin()));
}

/// Rule 6.5.
#[test]
fn bytes_or_a_second_fin_that_contradict_the_first() {
    let mut script = Script::open(plain());
    script.inject(data(2, 2, b"c").fin());
    script.inject(data(3, 3, b"d"));
    script.inject(data(4, 0, b"a").fin());
    script.inject(data(5, 4, b"").fin());
    assert_eq!(script.endpoint.stats().dropped_invalid, 3);
    script.inject(data(1, 0, b"ab"));
    script.reads(b"abc");
    script.reads(b"");
}

#[test]
fn a_report_of_an_mtu_above_the_limit_raises_nothing() {
    use crate::pair::{CLIENT, Pair, SERVER};
    let mut pair = Pair::new(&penstock_proto::Config::new().max_packet_size(1400));
    let [client, server] = pair.open();
    for _ in 0..100 {
        pair.ends[CLIENT].write(client, &[1; 100_000]).unwrap();
        pair.run_for(std::time::Duration::from_millis(20));
        pair.ends[SERVER].read(server, <[u8]>::len).unwrap();
        pair.ends[CLIENT].handle_too_big(pair.now, client, 4000);
    }
    assert_eq!(pair.ends[CLIENT].stream_stats(client).mtu, 1400);
}
