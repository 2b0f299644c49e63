//! Handshakes that are slow, or fail.

use std::io::ErrorKind;
use std::time::Duration;

use penstock::Endpoint;
use penstock::net::{TcpListener, TcpStream};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::{Instant, sleep};

use crate::credentials::{Credentials, fetch, name, serve};
use crate::opening::{far, round_trips};
use crate::rig::{Outcome, real_and_simulated};

real_and_simulated!(a_failed_handshake_is_never_accepted, dropping_it_frees_the_port);

async fn a_failed_handshake_is_never_accepted() -> Outcome {
    let credentials = Credentials::new();
    let listener = credentials.listen().await?;
    let address = listener.local_addr()?;
    let _silent = TcpStream::connect(address).await?;
    drop(TcpStream::connect(address).await?);
    let mut plain = TcpStream::connect(address).await?;
    plain.write_all(b"GET / HTTP/1.1\r\n\r\n").await?;
    assert_eq!(plain.read_u8().await?, 21, "an alert");

    let error = credentials.connector().connect("other".try_into()?, address).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::InvalidData);
    assert!(error.to_string().contains("not valid for name"), "{error}");

    let client = credentials.connector().connect(name(), address).await?;
    assert_eq!(listener.accept().await?.1, client.get_ref().local_addr()?);
    Ok(())
}

async fn dropping_it_frees_the_port() -> Outcome {
    let listener = Credentials::new().listen().await?;
    let address = listener.local_addr()?;
    drop(listener);
    // A task on another thread may be looking at it.
    sleep(Duration::from_millis(100)).await;
    assert_eq!(TcpListener::bind(address).await?.local_addr()?, address);
    Ok(())
}

#[penstock_sim::test(link = far())]
async fn silent_clients_are_bounded_in_number_and_time_and_hold_up_nobody() -> Outcome {
    let credentials = Credentials::new();
    let ((server, _), crowd) =
        (serve(credentials.listen().await?), Endpoint::bind("127.0.0.1:0").await?);
    let began = Instant::now();
    let silent = futures::future::try_join_all((0..1100).map(|_| crowd.connect(server))).await?;
    sleep(Duration::from_secs(2)).await;
    let is_open = |stream: &&TcpStream| stream.try_read(&mut [0]).is_err();
    assert_eq!(silent.iter().filter(is_open).count(), 1024);
    assert!(round_trips(fetch(&credentials.connector(), server, 1).await?) < 2.2);
    for mut stream in silent {
        assert_eq!(stream.read(&mut [0]).await?, 0);
    }
    assert!((10..13).contains(&began.elapsed().as_secs()));
    Ok(())
}

#[penstock_sim::test(link = far())]
async fn a_client_gives_up_on_a_server_that_never_shakes_hands() -> Outcome {
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let error = Credentials::new().connector().connect(name(), listener.local_addr()?).await;
    assert_eq!(error.unwrap_err().kind(), ErrorKind::TimedOut);
    Ok(())
}
