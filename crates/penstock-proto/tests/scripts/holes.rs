//! Packets whose payload is left where the stream keeps it.

use bytes::Bytes;
use penstock_proto::Config;

use crate::pair::{CLIENT, Pair, SERVER};
use crate::script::ms;

/// Every packet of a transfer in which writes of `piece` bytes are copied and shared by turns, and
/// how many had holes.
fn packets(piece: usize, leaves_holes: bool) -> (Vec<Vec<u8>>, usize) {
    let mut pair = Pair::new(&Config::new().max_payload(60_000));
    if leaves_holes {
        pair.ends[CLIENT].leave_holes();
    }
    let [client, server] = pair.open();
    pair.lost = (100..1000).step_by(97).collect();
    let sent: Bytes = (0..4_000_000_u32).map(|index| (index % 251) as u8).collect();
    let (mut written, mut received) = (0, Vec::new());
    while received.len() < sent.len() {
        for is_shared in [false, true].repeat(16) {
            let mut next = sent.slice(written..sent.len().min(written + piece));
            let end = &mut pair.ends[CLIENT];
            let taken = if is_shared {
                end.write_bytes(client, &mut next)
            } else {
                end.write(client, &next)
            };
            written += taken.unwrap();
        }
        pair.run_for(ms(5));
        while let Some(chunk) = pair.ends[SERVER].read_bytes(server).unwrap() {
            received.extend_from_slice(&chunk);
        }
    }
    assert!(received == sent, "the bytes arrived changed");
    (pair.log.into_iter().map(|(_, sent)| sent.0).collect(), pair.holes)
}

#[test]
fn a_hole_changes_no_byte_on_the_wire() {
    for piece in [5000, 25_000, 65_536, 300_000] {
        let ((whole, none), (gathered, holes)) = (packets(piece, false), packets(piece, true));
        assert!(whole == gathered, "packets differ with pieces of {piece}");
        assert_eq!(none, 0);
        // A payload in many small pieces is copied after all.
        assert!(holes > 0 || piece == 5000, "no hole with pieces of {piece}");
    }
}
