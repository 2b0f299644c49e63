//! Section 15: opening on a hello, before the client's address is proved.

use penstock_proto::{Config, Dial, StreamOptions};
use penstock_sim::runner::{Datagram, Verdict};

use crate::net::{Net, RTT, address, ms, secs};

fn taking_hellos() -> Net {
    let mut net = Net::new(Config::new());
    let now = net.runner.now();
    net.runner.endpoint(net.server).take_hellos(now);
    net.run_for(secs(1));
    net
}

/// The first flight of a hello of `len` bytes, which the server has not seen.
fn first_flight(net: &mut Net, len: usize) -> Vec<Datagram> {
    net.filter(|_| Verdict::Drop);
    net.take_sent();
    net.begin_call(net.client, Dial::Hello, len);
    let flight = net.take_sent();
    net.restart(net.client);
    flight
}

#[test]
fn only_a_listener_that_asks_takes_a_hello_and_only_from_a_client_that_sends_one() {
    let mut plain = Net::new(Config::new());
    assert_eq!(plain.transact(plain.client, Dial::Hello), Ok(2));
    plain.assert_each_call_ran_once();
    let mut net = taking_hellos();
    assert_eq!(net.transact(net.client, Dial::OneOff), Ok(2));
    assert_eq!(net.transact(net.client, Dial::Hello), Ok(1));
    net.assert_each_call_ran_once();
}

#[test]
fn an_unproved_address_gets_at_most_three_times_what_it_sent_and_is_then_forgotten() {
    for (len, packets) in [(8, 1), (8, 9), (300, 9), (1500, 1), (1500, 9), (9000, 9)] {
        let mut net = taking_hellos();
        net.is_accepting = false;
        let mut received = 0;
        for datagram in first_flight(&mut net, len).into_iter().take(packets) {
            received += datagram.bytes.len();
            net.inject(datagram);
        }
        let server = net.runner.endpoint(net.server);
        let stream = server.accept().unwrap();
        server.write(stream, &[0; 100_000]).unwrap();
        net.run_for(secs(11));
        let sent: usize = net.take_sent().iter().map(|datagram| datagram.bytes.len()).sum();
        assert!((received..=3 * received).contains(&sent), "{sent} for {received}");
        assert!(net.runner.endpoint(net.server).error(stream).is_some());
    }
}

#[test]
fn a_flood_holds_bounded_state_and_costs_a_real_client_one_round_trip() {
    let mut net = taking_hellos();
    for forged in 0..2000 {
        for datagram in first_flight(&mut net, 300) {
            net.inject(Datagram::new(address(9, 1000 + forged), datagram.to, datagram.bytes));
        }
    }
    assert_eq!(net.server_stats().connections, 256);
    net.filter(|_| Verdict::Pass);
    assert_eq!(net.transact(net.client, Dial::Hello), Ok(2));
    net.run_for(secs(11));
    assert_eq!(net.server_stats().connections, 0);
    assert_eq!(net.transact(net.client, Dial::Hello), Ok(1));
}

#[test]
fn clients_that_prove_their_addresses_use_up_nothing() {
    let mut net = taking_hellos();
    for _ in 0..10 {
        (0..100).for_each(|_| _ = net.call(net.client, Dial::Hello, 300));
        net.run_for(5 * RTT);
    }
    assert_eq!(net.server_stats().early_accepted, 1000);
    net.assert_each_call_ran_once();
}

#[test]
fn copies_of_a_first_flight_open_nothing_more_while_its_connection_lives() {
    for delay in [ms(1), RTT, 3 * RTT] {
        let mut net = taking_hellos();
        net.filter(move |_| Verdict::Duplicate(delay));
        let call = net.begin_call(net.client, Dial::Hello, 3000);
        net.run_for(secs(1));
        net.filter(|_| Verdict::Pass);
        net.finish_request(call);
        net.wait_for(call).unwrap();
        net.assert_each_call_ran_once();
    }
}

#[test]
fn a_hello_may_be_larger_than_the_window_that_the_server_then_names() {
    for (buffer, is_taken) in [(600, true), (600, false), (3000, true), (3000, false)] {
        let mut net = if is_taken { taking_hellos() } else { Net::new(Config::new()) };
        let mut options = StreamOptions::default();
        options.receive_buffer = Some(buffer);
        net.runner.endpoint(net.server).set_default_options(options);
        net.transact(net.client, Dial::Hello).unwrap();
        net.assert_each_call_ran_once();
    }
}
