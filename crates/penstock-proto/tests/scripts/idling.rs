//! Longer idle times, and a client that was away.

use std::time::Duration;

use penstock_proto::{Config, Dial, Endpoint, Error, Instant, State, StreamId};

use crate::pair::{CLIENT, Pair, SERVER, route_to};
use crate::script::ms;

fn seconds(count: u64) -> Duration {
    Duration::from_secs(count)
}

fn phone() -> Config {
    Config::new().keepalive_interval(seconds(200)).peer_timeout(seconds(600))
}

/// The last of two streams, which opens early if `dial` says so.
fn open(client: &Config, server: &Config, dial: Dial) -> (Pair, [StreamId; 2]) {
    let mut pair = Pair::new(server);
    pair.ends[CLIENT] = Endpoint::new(Instant::ZERO, client.validate().unwrap(), [1; 32]);
    for (side, stream) in pair.open().into_iter().enumerate() {
        pair.ends[side].release(stream);
    }
    let dialled = pair.ends[CLIENT].connect(pair.now, route_to(SERVER).remote, dial).unwrap();
    pair.run_for(seconds(2));
    assert_eq!(pair.ends[SERVER].stats().early_accepted, u64::from(dial == Dial::Early));
    let accepted: StreamId = pair.ends[SERVER].accept().unwrap();
    (pair, [dialled, accepted])
}

/// Stops the client, and returns the whole seconds for which the server then keeps the stream.
fn patience(pair: &mut Pair, accepted: StreamId) -> u64 {
    let (server, mut buffer) = (&mut pair.ends[SERVER], vec![0; 1 << 16]);
    let mut now: Instant = pair.now;
    while server.error(accepted).is_none() {
        now = server.poll_timeout().unwrap();
        server.handle_timeout(now);
        while server.poll_transmit(now, &mut buffer, 1).is_some() {}
    }
    assert_eq!(server.error(accepted), Some(Error::PeerTimedOut));
    (now - pair.now).as_secs()
}

/// Rule 10.5.
#[test]
fn a_server_grants_what_is_asked_within_its_limit() {
    let (usual, strict) = (Config::new(), Config::new().peer_timeout(seconds(9)));
    let cases: [(&Config, Config, u64); 8] = [
        (&usual, usual.clone(), 45),
        (&phone(), usual.clone(), 600),
        (&phone().peer_timeout(seconds(86_400)), usual.clone(), 900),
        (&phone(), usual.clone().max_idle_timeout(seconds(100)), 100),
        (&phone(), usual.clone().max_idle_timeout(Duration::ZERO), 45),
        (&phone(), strict.clone(), 9),
        (&phone(), strict.clone().max_idle_timeout(seconds(100)), 100),
        (&strict, usual.clone(), 45),
    ];
    for (client, server, expected) in cases {
        for dial in [Dial::Handshake, Dial::Early] {
            let (mut pair, [dialled, accepted]) = open(client, &server, dial);
            // Rule 10.6: the client knows how long it has.
            let lapses_after = |silence: u64| {
                let mut lapsed = pair.ends[CLIENT].lapsed_streams(pair.now + seconds(silence));
                lapsed.any(|id| id == dialled)
            };
            assert!(!lapses_after(expected - 3) && lapses_after(expected), "{expected}, {dial:?}");
            assert!(pair.ends[CLIENT].was_away(pair.now + seconds(expected)));
            let kept: u64 = patience(&mut pair, accepted);
            assert!((expected - 2..=expected).contains(&kept), "{kept} for {expected}, {dial:?}");
        }
    }
}

/// Rule 10.5.
#[test]
fn an_idle_client_is_disturbed_only_as_often_as_it_or_the_limit_says() {
    let limited: Config = Config::new().max_idle_timeout(seconds(130));
    for (server, interval) in [(Config::new(), 200), (limited, 100)] {
        let (mut pair, streams) = open(&phone(), &server, Dial::Handshake);
        let before: usize = pair.log.len();
        pair.run_for(seconds(10 * interval) + ms(50_000));
        assert_eq!(pair.log.len() - before, 2 * 10, "{}", pair.trace());
        for side in [CLIENT, SERVER] {
            assert_eq!(pair.ends[side].stream_stats(streams[side]).state, State::Open);
        }
    }
}

/// Rule 10.6.
#[test]
fn a_lapsed_stream_gives_what_had_arrived_and_then_an_error() {
    let (mut pair, [dialled, accepted]) = open(&Config::new(), &Config::new(), Dial::Handshake);
    assert_eq!(pair.ends[SERVER].write(accepted, b"news"), Ok(4));
    pair.run_for(ms(100));
    assert_eq!(pair.ends[SERVER].lapsed_streams(pair.now + seconds(3600)).count(), 0);
    let client: &mut Endpoint = &mut pair.ends[CLIENT];
    client.end_lapsed(dialled);
    assert_eq!(client.read(dialled, <[u8]>::len), Ok(Some(4)));
    assert_eq!(client.read(dialled, <[u8]>::len), Err(Error::Suspended));
    pair.run_for(ms(100));
    assert!(matches!(pair.ends[SERVER].error(accepted), Some(Error::Reset(_))));
}
