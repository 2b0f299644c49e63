//! When acknowledgements leave, and what they say.

use penstock_proto::{Arq, Config, Ecn};

use crate::pair::{CLIENT, Pair, SERVER};
use crate::peer::{data, ping};
use crate::script::{Script, ms, plain, route};

/// Rules 6.3 and 6.4.
#[test]
fn a_small_packet_is_acknowledged_after_ten_milliseconds() {
    let mut script = Script::open(plain());
    script.inject(data(1, 0, b"hello"));
    script.quiet_until(4);
    script.inject(data(2, 5, b"again"));
    let ack = script.expect_at(10, "STREAM !# ack=10 got=0-2");
    assert_eq!(ack.segment().ack.unwrap().delay(), ms(6));
    script.quiet_until(10_000);
}

/// Rule 6.4.
#[test]
fn an_acknowledgement_rides_on_data() {
    let mut script = Script::open(plain());
    script.inject(data(1, 0, b"hello"));
    script.quiet_until(3);
    script.write(b"hi");
    script.expect("#0 offset=0 len=2 ack=5 got=0-1");
    script.quiet_until(40);
}

/// Rule 6.4.
#[test]
fn these_are_acknowledged_at_once_to_a_peer_that_does_not_ask() {
    let mut script = Script::open_to_oldest(plain());
    script.inject(data(1, 0, b"x").ack_now());
    script.expect("ack=1 got=0-1");

    script.inject(data(2, 1, &[0; 1000]));
    script.expect_nothing();
    script.inject(data(3, 1001, &[0; 1000]));
    script.expect("ack=2001 got=0-3");

    let marked = data(4, 2001, b"x").encode(script.ends.1, script.ends.0);
    script.endpoint.handle_packet(script.now, route(), Ecn::Marked, &marked);
    script.expect("ack=2002 ce=1");

    for number in 5..13 {
        script.expect_nothing();
        script.inject(data(number, 1997 + u64::from(number), b"x"));
    }
    script.expect("ack=2010 got=0-12");
}

/// Rules 6.4, 6.6 and 6.7.
#[test]
fn a_hole_is_reported_at_once_and_so_is_its_repair() {
    let mut script = Script::open(plain());
    script.inject(data(2, 3, b"def"));
    script.expect("ack=0 got=2-2,0-0");
    script.inject(data(4, 9, b"jkl"));
    script.expect("ack=0 got=4-4,2-2,0-0");
    assert_eq!(script.try_read(100), Ok(None));

    script.inject(data(1, 0, b"abc").ack_now());
    script.expect("ack=6 got=4-4,0-2");
    script.inject(data(5, 4, b"efghij").ack_now());
    script.expect("ack=12 got=4-5,0-2");
    script.reads(b"abcdefghijkl");
}

/// Rule 6.6.
#[test]
fn a_go_back_n_receiver_acknowledges_the_packet_but_not_the_bytes() {
    let mut script = Script::open(plain().arq(Arq::GoBackN));
    script.inject(data(2, 3, b"def").fin());
    script.expect("ack=0 got=2-2,0-0");
    script.inject(data(1, 0, b"abc"));
    script.expect("ack=3 got=0-2");
    script.reads(b"abc");
    assert_eq!(script.try_read(100), Ok(None));
}

/// Rules 6.6 and 12.1.
#[test]
fn at_the_fragment_limit_a_run_may_grow_but_no_new_one_starts() {
    let mut script = Script::open(plain().max_fragments(1));
    script.inject(data(2, 1, b"b"));
    script.inject(data(3, 2, b"c"));
    script.inject(data(5, 4, b"e"));
    assert_eq!(script.endpoint.stats().dropped_over_limit, 1);
    script.inject(data(1, 0, b"a"));
    script.inject(data(4, 3, b"d"));
    script.expect("ack=4 got=0-5");
    script.reads(b"abcd");
}

/// Rule 6.2.
#[test]
fn a_ping_is_acknowledged_and_delivers_nothing() {
    let mut script = Script::open(plain());
    script.inject(ping(1));
    script.expect("!# ack=0 got=0-1");
    assert_eq!(script.try_read(100), Ok(None));
}

/// Rule 6.4.
#[test]
fn an_echo_takes_two_datagrams() {
    let mut pair = Pair::new(&Config::new());
    let streams = pair.open();
    let before = pair.log.len();
    for _ in 0..100 {
        for side in [CLIENT, SERVER] {
            assert_eq!(pair.ends[side].write(streams[side], &[7; 64]), Ok(64));
            pair.run_for(ms(21));
            let heard = pair.ends[1 - side].read_bytes(streams[1 - side]);
            assert_eq!(heard.unwrap().unwrap(), [7; 64][..]);
        }
    }
    assert_eq!(pair.log.len() - before, 200, "{}", pair.trace());
}
