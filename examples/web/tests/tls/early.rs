//! Early data.

use std::sync::Arc;
use std::time::Duration;

use penstock::tls::TlsListener;
use penstock_sim::{Control, Verdict};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::sleep;
use tokio_rustls::rustls::server::ServerSessionMemoryCache;

use crate::credentials::{Credentials, fetch, name, pattern, serve};
use crate::opening::{far, round_trips};
use crate::rig::{Outcome, RTT, real_and_simulated};

real_and_simulated!(what_the_server_refuses_or_has_no_room_for_follows_the_handshake);

#[penstock_sim::test(link = far())]
async fn every_return_takes_one_round_trip_though_both_ends_leave_at_once() -> Outcome {
    let credentials = Credentials::new().early();
    let ((server, mut requests), connector) =
        (serve(credentials.listen().await?), credentials.connector());
    fetch(&connector, server, 1000).await?;
    assert_eq!(requests.recv().await, Some(0));
    // More visits than the first gave tickets for.
    for _ in 0..10 {
        let took = round_trips(fetch(&connector, server, 1000).await?);
        assert!(took < 1.1, "{took}");
        assert_eq!(requests.recv().await, Some(4));
        sleep(2 * RTT).await;
    }
    Ok(())
}

#[penstock_sim::test(link = far())]
async fn both_configurations_must_turn_it_on() -> Outcome {
    for (size, is_enabled) in [(0, true), (1000, false)] {
        let mut credentials = Credentials::new();
        credentials.server.max_early_data_size = size;
        credentials.client.enable_early_data = is_enabled;
        let (server, mut requests) = serve(credentials.listen().await?);
        for _ in 0..2 {
            assert!(round_trips(fetch(&credentials.connector(), server, 1).await?) >= 2.0);
            assert_eq!(requests.recv().await, Some(0));
        }
    }
    Ok(())
}

async fn what_the_server_refuses_or_has_no_room_for_follows_the_handshake() -> Outcome {
    for (limit, write) in
        [(16_384, 100_000), (16_384, 3000), (16_384, 50), (500, 100), (u32::MAX, 9000)]
    {
        upload_in_three_visits(limit, write).await?;
    }
    Ok(())
}

async fn upload_in_three_visits(limit: u32, write: usize) -> Outcome {
    let mut credentials = Credentials::new().early();
    credentials.server.max_early_data_size = limit;
    for is_accepted in [false, true, false] {
        let listener = credentials.listen().await?;
        let mut client = credentials.connector().connect(name(), listener.local_addr()?).await?;
        let server = tokio::spawn(async move {
            let (mut stream, mut request) = (listener.accept().await?.0, Vec::new());
            stream.read_to_end(&mut request).await?;
            stream.shutdown().await?;
            std::io::Result::Ok((stream.early_bytes(), request))
        });
        for piece in pattern(100_000).chunks(write) {
            client.write_all(piece).await?;
            tokio::task::yield_now().await;
        }
        client.shutdown().await?;
        assert_eq!(client.read(&mut [0]).await?, 0);
        let early_bytes = client.early_bytes();
        assert!(if is_accepted { early_bytes >= write.min(8000) } else { early_bytes == 0 });
        assert!(server.await?? == (early_bytes, pattern(100_000)));
        if is_accepted {
            credentials.server.session_storage = ServerSessionMemoryCache::new(8);
        }
    }
    Ok(())
}

#[penstock_sim::test(link = far())]
async fn a_server_can_tell_early_bytes_and_wait_for_the_handshake() -> Outcome {
    let credentials = Credentials::new().early();
    let (listener, connector) = (credentials.listen().await?, credentials.connector());
    let mut first = connector.connect(name(), listener.local_addr()?).await?;
    listener.accept().await?.0.shutdown().await?;
    assert_eq!(first.read(&mut [0]).await?, 0);

    let mut client = connector.connect(name(), listener.local_addr()?).await?;
    client.write_all(b"early").await?;
    let (mut server, _) = listener.accept().await?;
    assert!(server.tls_state().is_handshaking());
    // Dropped with nothing read, the client still finishes.
    drop(client);
    server.handshake().await?;
    let mut text = [0; 5];
    server.read_exact(&mut text).await?;
    assert_eq!((&text, server.early_bytes()), (b"early", 5));
    Ok(())
}

#[penstock_sim::test(link = far())]
async fn unanswered_early_data_may_have_been_delivered_and_the_next_visit_waits() -> Outcome {
    let credentials = Credentials::new().early();
    let ((server, _), connector) = (serve(credentials.listen().await?), credentials.connector());
    fetch(&connector, server, 1).await?;
    Control::current().unwrap().add_rule(|_| Verdict::Drop);
    for is_in_doubt in [true, false] {
        let error = fetch(&connector, server, 1).await.unwrap_err().downcast::<std::io::Error>()?;
        assert_eq!(penstock::is_maybe_delivered(&error), is_in_doubt, "{error}");
    }
    Ok(())
}

#[test]
fn what_a_crashed_server_may_have_run_is_not_sent_to_its_successor() -> Outcome {
    let credentials = Credentials::new().early();
    let (config, connector) = (credentials.server.clone(), credentials.connector());
    let mut sim = penstock_sim::Sim::new(0);
    sim.control().link(far());
    sim.host("server", move || {
        let mut config = config.clone();
        config.session_storage = ServerSessionMemoryCache::new(8);
        async move {
            serve(TlsListener::bind("0.0.0.0:443", Arc::new(config)).await?);
            std::future::pending().await
        }
    });
    let control = sim.control();
    sim.client("client", async move {
        let server = (control.ipv4("server"), 443).into();
        fetch(&connector, server, 1).await?;
        let mut stream = connector.connect(name(), server).await?;
        control.partition_one_way("server", "client");
        stream.write_u32(1).await?;
        sleep(RTT).await;
        control.crash("server");
        control.restart("server");
        sleep(Duration::from_millis(1)).await;
        control.repair("server", "client");
        assert!(penstock::is_maybe_delivered(&stream.read_u8().await.unwrap_err()));
        fetch(&connector, server, 1).await.map(drop)
    });
    sim.run()
}
