//! The option IDLE_TIMEOUT, which a release skips and never sends, and the probes for UDP.

use std::net::UdpSocket;

use penstock_wire::{
    Body, Data, Handshake, Incarnation, Options, Packet, Segment, ShortNumber, Stage, StreamOffset,
};

use crate::pair::each_mixed_pair;
use crate::peer::{PATIENCE, Peer, releases, today};
use crate::relay::Link;

/// Rule 10.5. A client remembers no grant, so a rollback has nothing to undo.
#[test]
fn a_release_skips_an_idle_timeout_that_is_asked_for_or_stated() {
    each_mixed_pair(Link { loss: 0.0, ..Link::FAR }, |pair| {
        pair.client = Peer::with_setting(&pair.client.program, "peer-timeout", 600);
        pair.install_server(Peer::with_setting(&pair.server.program, "peer-timeout", 100));
        for how in ["connect", "early"] {
            pair.exchange(how, "client-closes-first", 20_000);
        }
        let stated = pair.relay.take_census().map(|sent| sent.idle_timeout_millis);
        let client_is_new: bool = pair.client.program == today();
        assert_eq!(
            stated,
            if client_is_new { [Some(600_000), None] } else { [None, Some(100_000)] }
        );
    });
}

/// Rule 3.10.
#[test]
fn a_release_answers_a_padded_probe() {
    let handshake = Some(Handshake { stage: Stage::Request, options: Options::default() });
    let data =
        Some(Data { padding: true, ..Data::new(ShortNumber(0), StreamOffset(0), &[0; 1100]) });
    let body = Body::Segment(Segment { handshake, ack: None, data });
    let probe: Vec<u8> =
        Packet { destination: Incarnation::NONE, source: Incarnation(7), body }.to_vec();
    for release in releases() {
        let (server, socket) = (Peer::start(&release), UdpSocket::bind("127.0.0.1:0").unwrap());
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        socket.send_to(&probe, server.address).unwrap();
        let mut answer: [u8; 200] = [0; 200];
        let len: usize = socket.recv(&mut answer).unwrap();
        assert!(Packet::decode(&answer[..len]).unwrap().body.to_string().starts_with("REPLY"));
    }
}
