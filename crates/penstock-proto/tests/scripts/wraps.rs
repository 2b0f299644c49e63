//! Counters that pass 2³². The ECN counts, which would take as many packets, are tested with their
//! parts, `stream::acks` and `recovery::ecn`.

use bytes::Bytes;
use penstock_proto::{Arrival, Checked, Config, Ecn, Lent, MAX_BATCH_BYTES};

use crate::pair::{CLIENT, Pair, SERVER};
use crate::peer::{WINDOW, ack, data};
use crate::script::{Script, ms, plain};

const LAP: u64 = 1 << 32;

/// Rules 6.2 and 8.2.
#[test]
fn a_sender_repairs_a_loss_on_either_side_of_the_packet_number_wrap() {
    let mut script = Script::open(plain().first_packet_number(u32::MAX - 1));
    script.write(&[0; 6000]);
    for number in ["#4294967294", "#4294967295", "#0", "#1", "#2", "#3"] {
        script.expect(number);
    }
    script.quiet_until(40);
    script.inject(ack(0, [LAP + 1..=LAP + 3, LAP - 1..=LAP - 1]));
    script.expect("#4 offset=0 len=1000");
    script.expect("#5 offset=2000 len=1000");
    script.inject(ack(6000, [LAP + 1..=LAP + 5]));
    script.quiet_until(10_000);
    assert!(script.endpoint.is_acknowledged(script.id()));
}

/// Rules 6.2 and 6.3.
#[test]
fn a_receiver_orders_packets_and_knows_duplicates_across_the_wrap() {
    let mut script = Script::new(plain());
    script.accept(WINDOW, u32::MAX - 1);
    script.inject(data(0, 1, b"b"));
    script.expect("ack=0 got=0-0,4294967294-4294967294");
    script.inject(data(u32::MAX, 0, b"a"));
    script.expect("ack=2 got=4294967294-0");
    script.inject(data(u32::MAX, 2, b"BAD"));
    script.inject(data(0, 2, b"BAD"));
    assert_eq!(script.endpoint.stats().dropped_duplicate, 2);
    script.reads(b"ab");
}

/// Rule 6.2.
#[test]
fn a_straggler_from_before_the_wrap_is_taken_when_the_first_packet_came_after_it() {
    let mut script = Script::open(plain());
    script.inject(data(u32::MAX, 0, b"a"));
    script.expect("ack=1 got=4294967295-0");
}

/// Rules 6.2 and 13.1.
#[test]
fn a_number_is_new_again_one_lap_later() {
    let mut script = Script::open(plain());
    for (offset, number) in (0..).zip([1 << 30, 2 << 30, 3 << 30, 0, 1 << 30]) {
        script.inject(data(number, offset, b"x").ack_now());
        script.expect(&format!("ack={} got={number}-{number}", offset + 1));
    }
}

/// Rule 6.1. The one packet that crosses 2³² is lost, so repair and reassembly cross it too.
#[test]
fn stream_offsets_pass_four_gibibytes() {
    const PERIOD: usize = 262_139;
    const TOTAL: u64 = LAP + 3_000_000;
    let pattern: Bytes = (0..2 * PERIOD).map(|at| ((at % PERIOD).pow(2) % 65_521) as u8).collect();
    let from = |offset: u64| pattern.slice((offset % PERIOD as u64) as usize..);

    let mut pair = Pair::new(&Config::new());
    let [writer, reader] = pair.open();
    let routes = [pair.ends[SERVER].route(reader), pair.ends[CLIENT].route(writer)];
    let (mut written, mut read, mut has_lost) = (0, 0, false);
    let mut check = |piece: &[u8]| {
        for part in piece.chunks(PERIOD) {
            assert!(from(read).starts_with(part), "wrong bytes at {read}");
            read += part.len() as u64;
        }
        piece.len()
    };
    let mut buffer = vec![0; MAX_BATCH_BYTES];
    for turn in 0.. {
        assert!(turn < 1_000_000, "stuck with {written} bytes written");
        if written < TOTAL {
            let mut chunk = from(written);
            chunk.truncate(PERIOD.min((TOTAL - written).try_into().unwrap_or(PERIOD)));
            written += pair.ends[CLIENT].write_bytes(writer, &mut chunk).unwrap() as u64;
        } else {
            pair.ends[CLIENT].shutdown(writer);
        }
        for side in [CLIENT, SERVER] {
            pair.now = pair.now + ms(1) / 20;
            pair.ends[side].handle_timeout(pair.now);
            while let Some(batch) = pair.ends[side].poll_transmit(pair.now, &mut buffer, 1) {
                let sent = written - pair.ends[CLIENT].unsent(writer);
                if side == CLIENT && sent > LAP && !std::mem::replace(&mut has_lost, true) {
                    continue;
                }
                let lent = &mut Lent { stream: reader, sink: &mut check };
                let bytes = &buffer[..batch.len];
                let (route, waited) = (routes[side], std::time::Duration::ZERO);
                let arrival = Arrival { now: pair.now, route, ecn: Ecn::NotCapable, waited };
                Checked::split(bytes, bytes.len(), None, |checked| {
                    pair.ends[1 - side].handle_checked(&arrival, (checked, bytes), Some(lent));
                });
            }
        }
        if pair.ends[SERVER].read(reader, &mut check) == Ok(Some(0)) {
            break;
        }
    }
    assert_eq!(read, TOTAL);
    assert!(pair.ends[CLIENT].stream_stats(writer).bytes_resent > 0);
}
