use crate::network::{Incoming, Network, Open, Outgoing, SLOT};
use crate::os::OsNetwork;
use penstock_proto::{Ecn, Route};

#[test]
fn each_packet_has_its_own_tos_whatever_the_habit() {
    for (host, any) in [("127.0.0.1:0", "0.0.0.0:0"), ("[::1]:0", "[::]:0")] {
        let Ok(receiver) = OsNetwork.open(&Open::at(host.parse().unwrap())) else {
            assert!(host.starts_with('['), "only IPv6 may be missing");
            penstock_skip::skip("this host has no IPv6 loopback");
            continue;
        };
        let remote = receiver.local_addr().unwrap();
        let request = Open { remote: Some(remote), ..Open::at(any.parse().unwrap()) };
        let sender = OsNetwork.open(&request).unwrap();
        let (mut buffer, mut arrivals) = (vec![0; SLOT], [Incoming::default()]);
        let (marked, plain) = (Ecn::Capable0, Ecn::NotCapable);
        for (ecn, times) in [(marked, 40), (plain, 1), (marked, 3), (plain, 40), (marked, 1)] {
            for _ in 0..times {
                let outgoing = Outgoing {
                    route: Route::new(remote),
                    bytes: b"x",
                    packet_size: 1,
                    tos: (ecn == marked).then_some(ecn as u8),
                    ttl: None,
                    may_fragment: false,
                    yields: false,
                };
                sender.send(&outgoing).unwrap();
                receiver.os().unwrap().set_nonblocking(false).unwrap();
                assert_eq!(receiver.receive(&mut buffer, &mut arrivals).unwrap(), 1);
                assert_eq!(arrivals[0].ecn, ecn);
            }
        }
    }
}

#[test]
fn a_socket_says_when_it_has_overflowed() {
    let mut receiver = OsNetwork.open(&Open::at("127.0.0.1:0".parse().unwrap())).unwrap();
    receiver.prepare_for_bulk(4096, false);
    let (sender, to) = (std::net::UdpSocket::bind("127.0.0.1:0").unwrap(), receiver.local_addr());
    sender.connect(to.unwrap()).unwrap();
    sender.send(&[0; 1000]).unwrap();
    assert_eq!(receiver.drops(), Some(0));
    let mut flood = (0..100_000).map(|_| sender.send(&[0; 1000]).unwrap());
    assert!(flood.any(|_| receiver.drops() > Some(0)));
}
