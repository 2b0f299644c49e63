use super::*;

const HOME: Option<IpAddr> = Some(IpAddr::V4(std::net::Ipv4Addr::new(192, 0, 2, 1)));

fn at(seconds: u64) -> Instant {
    Instant::ZERO + Duration::from_secs(seconds)
}

fn server(port: u16) -> Destination {
    Destination { remote: ([198, 51, 100, 1], port).into(), local: None, device: None }
}

/// A connection at that time, as the dialler reports it. Returns the advice that it got.
fn connect(history: &mut History, seconds: u64, to: &Destination, winner: Winner) -> Advice {
    history.review(at(seconds), to, HOME);
    let advice: Advice = history.advice(at(seconds), to);
    history.on_open(at(seconds), to, advice, winner);
    history.review(at(seconds), to, HOME);
    advice
}

#[test]
fn a_blocked_destination_is_remembered_until_it_ages_or_the_host_moves() {
    let (history, to) = (&mut History::default(), &server(80));
    assert_eq!(connect(history, 0, to, Winner::Tcp), Advice::Penstock);
    assert_eq!(connect(history, 1, &server(81), Winner::UsualPort), Advice::Penstock);
    assert_eq!(connect(history, 599, to, Winner::Tcp), Advice::Tcp);
    assert_eq!(connect(history, 1199, to, Winner::Tcp), Advice::Penstock);
    for elsewhere in [Some([192, 0, 2, 9].into()), None] {
        assert!(history.knows(to));
        history.review(at(1200), to, elsewhere);
        assert_eq!(connect(history, 1200, to, Winner::Tcp), Advice::Penstock);
    }
}

#[test]
fn entries_and_probes_are_bounded() {
    let history = &mut History::default();
    let mut probes: usize = 0;
    for port in 0..5000 {
        connect(history, u64::from(port) / 100, &server(port), Winner::Tcp);
        probes += usize::from(history.begin_probe(at(50), &server(port)).is_some());
    }
    assert_eq!((history.entries.len(), probes), (MOST_ENTRIES, MOST_PROBES));
    assert!(history.knows(&server(4999)) && !history.knows(&server(0)));
}

#[test]
fn probes_back_off_and_one_that_passes_brings_penstock_back() {
    let (history, to) = (&mut History::default(), &server(80));
    let mut times: Vec<u64> = Vec::new();
    for second in 0..60 {
        connect(history, second, to, Winner::Tcp);
        if let Some(probe) = history.begin_probe(at(second), to) {
            times.push(second);
            history.end_probe(at(second), to, (second == 47).then_some(probe));
        }
        if history.advice(at(second), to) != Advice::Tcp {
            break;
        }
    }
    assert_eq!(times, [0, 1, 3, 7, 15, 31, 47]);
    assert_eq!(connect(history, 48, to, Winner::UsualPort), Advice::AnyPort);
    assert!(!history.knows(to));
}

#[test]
fn streams_that_stop_together_are_one_cut_and_none_if_they_come_back() {
    let (history, to) = (&mut History::default(), &server(80));
    let cuts: [Instant; 3] = [10, 11, 12].map(|second| history.on_cut(at(second), to, at(5)));
    for (cut, second) in cuts.into_iter().zip(13..) {
        assert_eq!(history.advice(at(second), to), Advice::Vet);
        assert_eq!(history.advice(at(second), to), Advice::InsistOnTcp, "one vets at a time");
        history.on_mended(to, cut);
    }
    assert_eq!(history.advice(at(15), to), Advice::Penstock);
}

#[test]
fn each_further_cut_keeps_tcp_for_twice_as_long() {
    let (history, to) = (&mut History::default(), &server(80));
    history.on_cut(at(10), to, at(5));
    assert_eq!(connect(history, 11, to, Winner::NewPort), Advice::Vet);
    let mut now: u64 = 11;
    for hold in [300, 600, 1200, 2400, 4800, 4800] {
        assert_eq!(connect(history, now + 1, to, Winner::NewPort), Advice::NewPort);
        history.on_cut(at(now + 5), to, at(now + 1));
        now += 5 + hold;
        assert_eq!(connect(history, now - 1, to, Winner::Tcp), Advice::InsistOnTcp);
        assert_eq!(history.begin_probe(at(now - 1), to), None);
        assert_eq!(history.begin_probe(at(now), to), Some(Probe::Thorough));
        history.end_probe(at(now), to, Some(Probe::Thorough));
    }
    // Ten good minutes wipe the slate.
    connect(history, now + 600, to, Winner::UsualPort);
    history.on_cut(at(now + 610), to, at(now + 600));
    assert_eq!(history.advice(at(now + 611), to), Advice::Vet);
}
