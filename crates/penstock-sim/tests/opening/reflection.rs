//! Rule 11.4: what an address gets before it has proved itself.

use std::collections::BTreeSet;

use penstock_proto::{Config, Dial};
use penstock_sim::runner::Datagram;
use penstock_wire::{
    Body, Data, Incarnation, Options, Reject, RejectReason, Repair, Segment, ShortNumber, Stage,
    StreamOffset,
};

use crate::net::{Net, address, secs};
use crate::packets::{encode, handshake};

/// The smallest packet of every kind.
fn smallest_bodies() -> Vec<Body<'static>> {
    let ping = Data { ack_now: true, ..Data::new(ShortNumber(900), StreamOffset(0), &[]) };
    let stray = Data::new(ShortNumber(901), StreamOffset(1 << 40), b"x");
    let stages = [Stage::Request, Stage::Reply, Stage::Confirm, Stage::Accept];
    let segments =
        [None, Some(ping), Some(stray)].map(|data| Segment { data, ..Segment::default() });
    let reject = Body::Reject(Reject::new(RejectReason::ABORTED));
    let others = [Body::OtherVersion(9), Body::Challenge(1), Body::Response(1), reject];
    let mut repair = Repair::default();
    assert!(repair.pieces.push(1));
    repair.data = Data { ack_now: true, ..stray };
    let others = others.into_iter().chain([Body::Repair(repair), Body::Covered(segments[2])]);
    // The shortest request that draws every option.
    let mut greedy = Options::default();
    (greedy.window, greedy.window_may_shrink, greedy.reed_solomon) = (Some(1), true, true);
    let others = others.chain([handshake(Stage::Request, greedy)]);
    let handshakes = stages.map(|stage| handshake(stage, Options::default()));
    handshakes.into_iter().chain(segments.map(Body::Segment)).chain(others).collect()
}

#[derive(Clone, Copy, Debug)]
enum Target {
    Listener,
    NoListener,
    UnknownConnection,
    /// The server has much to send on it.
    OpenConnection,
    ClosedConnection,
}

/// Sets the server up, and returns the destination and source that aim at the target.
fn prepare(net: &mut Net, target: Target) -> (Incarnation, Incarnation) {
    net.is_accepting = false;
    let dialled = net.runner.connect(net.client, net.server, Dial::Handshake).unwrap();
    net.run_for(secs(1));
    let server = net.runner.endpoint(net.server);
    let accepted = server.accept().unwrap();
    let (local, remote) = server.incarnations(accepted);
    match target {
        Target::Listener => return (Incarnation::NONE, Incarnation(1)),
        Target::NoListener => {
            server.stop_listening();
            return (Incarnation::NONE, Incarnation(1));
        }
        Target::UnknownConnection => return (Incarnation(2), Incarnation(1)),
        Target::OpenConnection => drop(server.write(accepted, &[0; 200_000])),
        Target::ClosedConnection => {
            server.release(accepted);
            net.runner.endpoint(net.client).release(dialled);
            net.run_for(secs(1));
        }
    }
    (local, remote.unwrap())
}

/// The sizes of all that goes to the packet's sender in the next minute.
fn answers(net: &mut Net, packet: Datagram) -> Vec<usize> {
    let victim = packet.from;
    net.inject(packet);
    net.run_for(secs(60));
    let sent = net.take_sent().into_iter();
    sent.filter(|packet| packet.to == victim).map(|packet| packet.bytes.len()).collect()
}

#[test]
fn rule_11_4_an_unproved_address_gets_at_most_three_times_its_bytes() {
    use Target::*;
    let mut seen = BTreeSet::new();
    for target in [Listener, NoListener, UnknownConnection, OpenConnection, ClosedConnection] {
        for body in smallest_bodies() {
            let mut net = Net::new(Config::new());
            let (destination, source) = prepare(&mut net, target);
            let bytes = encode(destination, source, body);
            let len = bytes.len();
            let answers = answers(&mut net, Datagram::new(address(9, 9), address(2, 80), bytes));
            assert!(answers.len() <= 1, "{target:?}, {body:?}: {answers:?}");
            assert!(answers.iter().sum::<usize>() <= 3 * len, "{target:?}, {body:?}: {answers:?}");
            if matches!(body, Body::Reject(_) | Body::Response(_)) {
                assert!(answers.is_empty(), "Rule 2.4: {target:?}, {body:?}");
            }
            seen.extend(answers.first().map(|&answer| (len, answer)));
        }
    }
    let documented = [(29, 53), (39, 71), (25, 28), (25, 33), (33, 33), (37, 58)];
    assert!(seen.is_superset(&documented.into()), "{seen:?}");
}

#[test]
fn rule_11_4_a_stolen_early_request_does_not_aim_the_answer_elsewhere() {
    for is_first in [true, false] {
        let mut net = Net::acquainted(Config::new());
        net.is_accepting = false;
        net.call(net.client, Dial::Early, 8);
        let request = net.take_sent().remove(0);
        if !is_first {
            net.run_for(secs(1));
            let server = net.runner.endpoint(net.server);
            let accepted = server.accept().unwrap();
            server.write(accepted, &[0; 8]).unwrap();
        }
        let len = request.bytes.len();
        net.restart(net.client);
        let answers = answers(&mut net, Datagram::new(address(9, 9), request.to, request.bytes));
        assert!(answers.iter().sum::<usize>() <= len, "{answers:?}");
    }
}
