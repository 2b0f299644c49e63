//! The tokens by which processes name themselves. Rule 3.9.

use penstock_proto::{Config, Dial};
use penstock_sim::runner::Verdict;
use penstock_wire::Stage;

use crate::net::{Net, address, link, secs};
use crate::packets::{altered, options, segment, stage};

/// The tokens in the server's and the client's part of the next handshake.
fn tokens(net: &mut Net) -> [u64; 2] {
    net.take_sent();
    net.transact(net.client, Dial::OneOff).unwrap();
    net.run_for(secs(1));
    let sent = net.take_sent();
    [Stage::Reply, Stage::Confirm].map(|stage| {
        let mut handshakes = sent.iter().filter_map(|packet| segment(packet)?.handshake);
        handshakes.find(|handshake| handshake.stage == stage).unwrap().options.path_token.unwrap()
    })
}

#[test]
fn they_stay_while_the_path_is_remembered() {
    let mut net = Net::new(Config::new());
    let first = tokens(&mut net);
    net.runner.set_address(net.client, address(1, 6000));
    assert_eq!(tokens(&mut net), first);
    net.run_for(secs(400));
    assert_ne!(tokens(&mut net)[1], first[1]);
}

#[test]
fn they_link_a_client_neither_across_networks_nor_across_servers() {
    let mut net = Net::new(Config::new());
    let at_home = tokens(&mut net);
    net.runner.set_address(net.client, address(9, 5000));
    let away = tokens(&mut net);
    net.server = net.add_client(3, link());
    net.runner.join(net.client, net.server, link()).unwrap();
    net.restart(net.server);
    let mut all = [at_home, away, tokens(&mut net)].concat();
    all.sort();
    all.dedup();
    assert_eq!(all.len(), 6);
}

#[test]
fn an_early_request_does_not_show_the_client_s_and_yet_finds_its_path() {
    let mut net = Net::new(Config::new());
    let [_, at_home] = tokens(&mut net);
    net.begin_call(net.client, Dial::Handshake, 100);
    net.run_for(secs(1));
    net.take_sent();
    net.begin_call(net.client, Dial::Early, 100);
    net.run_for(secs(1));
    let server = net.runner.endpoint(net.server);
    assert_eq!(server.stats().early_accepted, 1);
    assert_eq!(server.stream_stats(server.streams().last().unwrap()).streams_on_path, 2);

    net.runner.set_address(net.client, address(9, 5000));
    net.transact(net.client, Dial::Early).unwrap();
    let sent = net.take_sent();
    let shown = sent.iter().filter_map(|packet| segment(packet)?.handshake?.options.path_token);
    assert!(shown.clone().count() >= 3 && shown.into_iter().all(|token| token != at_home));
}

#[test]
fn a_server_that_always_gives_the_same_cannot_follow_a_client() {
    let mut net = Net::new(Config::new());
    let confirmed = std::rc::Rc::new(std::cell::Cell::new(None));
    let seen = confirmed.clone();
    net.runner.set_filter(move |_, datagram| {
        match stage(datagram) {
            Some(Stage::Reply) => {
                *datagram = altered(datagram, |packet| options(packet).path_token = Some(7));
            }
            Some(Stage::Confirm) => {
                seen.set(segment(datagram).unwrap().handshake.unwrap().options.path_token);
            }
            _ => {}
        }
        Verdict::Pass
    });
    let [first, again, away] = [1, 1, 9].map(|host| {
        net.runner.set_address(net.client, address(host, 5000));
        net.runner.endpoint(net.client).set_local_ip(address(host, 0).ip());
        net.transact(net.client, Dial::OneOff).unwrap();
        net.run_for(secs(1));
        confirmed.take().unwrap()
    });
    assert!(first == again && first != away, "{first} {again} {away}");
}

#[test]
fn paths_are_remembered_with_no_room_for_tickets() {
    let mut net = Net::new(Config::new().max_cached_peers(0));
    net.client =
        net.runner.add_endpoint(address(3, 1), &Config::new().max_cached_peers(0)).unwrap();
    net.runner.join(net.client, net.server, link()).unwrap();
    assert_eq!(tokens(&mut net), tokens(&mut net));
}
