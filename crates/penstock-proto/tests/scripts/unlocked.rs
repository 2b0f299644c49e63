//! The calls that leave copies and checksums to the caller give the same bytes as the plain ones.

use std::time::Duration;

use bytes::Bytes;
use penstock_proto::{
    Arrival, Checked, Commons, Config, Ecn, Endpoint, Instant, Loan, MAX_BATCH_BYTES, Pool,
    Unfinished,
};

use crate::pair::{CLIENT, Pair, SERVER, route_to};
use crate::script::ms;

/// The next batch and its packets' size.
fn next_batch(end: &mut Endpoint, now: Instant, pool: Option<&Pool>) -> Option<(Vec<u8>, usize)> {
    let (mut buffer, mut unfinished) = (vec![0; MAX_BATCH_BYTES], Unfinished::default());
    let Some(pool) = pool else {
        let transmit = end.poll_transmit(now, &mut buffer, 64)?;
        return Some((buffer[..transmit.len].to_vec(), transmit.packet_size));
    };
    let transmit = end.begin_transmit(now, &mut buffer, 64, &mut unfinished)?;
    buffer.truncate(transmit.len);
    if let Some(id) = transmit.stream {
        let overtaking = end.poll_transmit(now, &mut vec![0; MAX_BATCH_BYTES], 64);
        assert_eq!(overtaking, None, "a stream has one batch out at a time");
        end.end_transmit(id);
    }
    let gathered = unfinished.parts(&mut buffer).map(|parts| parts.collect::<Vec<_>>().concat());
    unfinished.fill(&mut buffer, pool);
    Unfinished::seal(&transmit, &mut buffer);
    assert!(gathered.is_none_or(|gathered| gathered == buffer));
    Some((buffer, transmit.packet_size))
}

/// Every batch of a transfer, in which some are lost, damaged or repeated.
fn batches(config: &Config, piece: usize, is_unlocked: bool) -> Vec<Vec<u8>> {
    let mut pair = Pair::new(config);
    let [client, server] = pair.open();
    let pool = pair.ends[CLIENT].join(&Commons::default(), std::sync::Weak::<()>::new());
    let pool = is_unlocked.then_some(&pool);
    let sent: Bytes = (0..3_000_000_u32).map(|index| (index % 251) as u8).collect();
    let (mut written, mut received, mut log) = (0, Vec::new(), Vec::new());
    while received.len() < sent.len() {
        for is_shared in [false, true].repeat(16) {
            let end = &mut pair.ends[CLIENT];
            let mut next = sent.slice(written..sent.len().min(written + piece));
            written += match pool {
                _ if is_shared => end.write_bytes(client, &mut next),
                Some(pool) => {
                    end.write_block(client, pool.block(next.len(), |block| block.extend(&next[..])))
                }
                None => end.write(client, &next),
            }
            .unwrap();
        }
        for side in [CLIENT, SERVER] {
            pair.ends[side].handle_timeout(pair.now);
            while let Some((mut batch, size)) = next_batch(&mut pair.ends[side], pair.now, pool) {
                log.push(batch.clone());
                let middle = batch.len() / 2;
                batch[middle] ^= u8::from(log.len() % 23 == 0);
                let (end, route) = (&mut pair.ends[1 - side], route_to(side));
                let arrival =
                    Arrival { now: pair.now, route, ecn: Ecn::Capable0, waited: Duration::ZERO };
                for _ in 0..[0, 2].get(log.len() % 31).copied().unwrap_or(1) {
                    match pool {
                        Some(_) => Checked::split(&batch, size, pool, |checked| {
                            end.handle_checked(&arrival, (checked, &batch), None);
                        }),
                        None => batch.chunks(size).for_each(|packet| {
                            end.handle_packet(pair.now, route, arrival.ecn, packet)
                        }),
                    }
                }
            }
            pair.now = pair.now + ms(1);
        }
        let mut loan = Loan::default();
        pair.ends[SERVER].read_on_loan(server, 100_001, &mut loan);
        received.extend(loan.pieces().flatten());
    }
    assert!(received == sent, "the bytes arrived changed");
    log
}

#[test]
fn no_byte_on_the_wire_differs() {
    for packet_size in [1472, 60_000] {
        let config = Config::new().max_packet_size(packet_size).max_payload(packet_size);
        for piece in [5000, 25_000, 65_536] {
            let is_same = batches(&config, piece, false) == batches(&config, piece, true);
            assert!(is_same, "with packets of {packet_size} and pieces of {piece}");
        }
    }
}
