//! How long an opening takes, and what it survives.

use std::sync::Arc;
use std::time::Duration;

use penstock::net::{TcpListener, TcpStream};
use penstock_sim::{Control, Link, Sim, Verdict};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::sleep;

use crate::credentials::{Credentials, fetch, name, serve};
use crate::rig::{Outcome, RTT};

pub fn far() -> Link {
    Link::new().rate(100_000_000).rtt(RTT)
}

pub fn round_trips(time: Duration) -> f64 {
    time.div_duration_f64(RTT)
}

#[penstock_sim::test(link = far())]
async fn an_answer_takes_two_round_trips_with_small_flights_or_large() -> Outcome {
    for credentials in [Credentials::new(), Credentials::large()] {
        let (server, _) = serve(credentials.listen().await?);
        for visit in 0..3 {
            let took = round_trips(fetch(&credentials.connector(), server, 1000).await?);
            assert!((2.0..2.2).contains(&took), "visit {visit}: {took}");
        }
    }
    Ok(())
}

#[penstock_sim::test(link = far())]
async fn tls_on_top_at_either_end_costs_one_round_trip() -> Outcome {
    let credentials = Credentials::large();
    let listener = TcpListener::bind("127.0.0.1:1").await?;
    let acceptor = tokio_rustls::TlsAcceptor::from(Arc::new(credentials.server.clone()));
    tokio::spawn(async move {
        let socket = listener.accept().await?.0;
        socket.set_nodelay(true)?;
        let mut stream = acceptor.accept(socket).await?;
        stream.read_u32().await?;
        stream.write_u8(0).await?;
        stream.read_u8().await
    });
    let took = fetch(&credentials.connector(), "127.0.0.1:1".parse()?, 1).await?;
    assert_eq!(round_trips(took).floor(), 3.0);

    let (server, _) = serve(credentials.listen().await?);
    let (began, socket) = (tokio::time::Instant::now(), TcpStream::connect(server).await?);
    socket.set_nodelay(true)?;
    let connector = tokio_rustls::TlsConnector::from(Arc::new(credentials.client));
    let mut stream = connector.connect(name(), socket).await?;
    stream.write_u32(1).await?;
    stream.read_u8().await?;
    assert_eq!(round_trips(began.elapsed()).floor(), 3.0);
    Ok(())
}

/// Visits once to get a ticket if `is_early`, and once more with `harm` done to those `packets`.
fn visit_with(is_early: bool, packets: Vec<usize>, harm: Verdict) -> Outcome {
    let case = format!("{harm:?} to {packets:?}, early: {is_early}");
    let mut sim = Sim::new(0);
    sim.control().link(far());
    sim.client("host", async move {
        let credentials = Credentials::large().early();
        let ((server, mut requests), connector) =
            (serve(credentials.listen().await?), credentials.connector());
        if is_early {
            fetch(&connector, server, 1).await?;
            requests.recv().await;
            sleep(5 * RTT).await;
        }
        let mut numbers = 0..;
        Control::current().unwrap().add_rule(move |_| {
            if packets.contains(&numbers.next().unwrap()) { harm } else { Verdict::Pass }
        });
        let took = fetch(&connector, server, 20_000).await?;
        assert!(took < Duration::from_secs(3), "{case}: {took:?}");
        sleep(Duration::from_secs(15)).await;
        assert_eq!(requests.len(), 1, "{case}");
        Ok(())
    });
    sim.run()
}

#[test]
fn any_one_or_two_opening_packets_may_be_lost_or_late() -> Outcome {
    for harm in [Verdict::Drop, Verdict::Delay(RTT / 4), Verdict::Delay(3 * RTT)] {
        for first in 0..13 {
            for second in first..13 {
                visit_with(false, vec![first, second], harm)?;
                visit_with(true, vec![first, second], harm)?;
            }
        }
    }
    Ok(())
}

#[penstock_sim::test(link = far().loss(0.1).duplicate(0.2).reorder(0.2, 3 * RTT), seeds = 10)]
async fn every_request_runs_once_on_a_bad_link() -> Outcome {
    let credentials = Credentials::large().early();
    let ((server, requests), connector) =
        (serve(credentials.listen().await?), credentials.connector());
    for _ in 0..20 {
        fetch(&connector, server, 10_000).await?;
    }
    sleep(Duration::from_secs(15)).await;
    assert_eq!(requests.len(), 20);
    Ok(())
}
