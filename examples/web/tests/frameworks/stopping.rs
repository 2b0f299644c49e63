//! Accept loops on an endpoint that has stopped listening.

use std::io::ErrorKind;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use futures::StreamExt;
use penstock::Endpoint;
use tokio::time::{sleep, timeout};
use tonic::transport::Server;
use tonic_health::server::health_reporter;

use crate::rig::Outcome;

const MOMENT: Duration = Duration::from_millis(20);

async fn stopped() -> Outcome<Endpoint> {
    let endpoint = Endpoint::bind("127.0.0.1:0").await?;
    endpoint.stop_listening();
    Ok(endpoint)
}

#[tokio::test]
async fn incoming_gives_one_error_and_ends() -> Outcome {
    let endpoint = Endpoint::bind("127.0.0.1:0").await?;
    let mut waiting = endpoint.incoming();
    assert!(timeout(MOMENT, waiting.next()).await.is_err());
    endpoint.stop_listening();
    for mut streams in [waiting.boxed(), stopped().await?.into_incoming().boxed()] {
        assert_eq!(streams.next().await.unwrap().unwrap_err().kind(), ErrorKind::InvalidInput);
        assert!(streams.next().await.is_none() && streams.next().await.is_none());
    }
    Ok(())
}

#[tokio::test]
async fn tonic_returns() -> Outcome {
    let mut items: u32 = 0;
    // The limit makes a spin fail the test, and not hang it.
    let streams = stopped().await?.into_incoming().take(100).inspect(|_| items += 1);
    Server::builder().add_service(health_reporter().1).serve_with_incoming(streams).await?;
    assert_eq!(items, 1);
    Ok(())
}

#[tokio::test]
async fn generic_code_gets_one_error() -> Outcome {
    use tokio_util::net::Listener;
    let mut endpoint = stopped().await?;
    assert_eq!(Listener::accept(&mut endpoint).await.unwrap_err().kind(), ErrorKind::InvalidInput);
    assert!(timeout(MOMENT, Listener::accept(&mut endpoint)).await.is_err());
    assert!(endpoint.accept().await.is_err(), "the endpoint's own method still says why");
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn axum_sleeps_for_good() -> Outcome {
    let (mut endpoint, polls) = (stopped().await?, Arc::new(AtomicU32::new(0)));
    let counter = polls.clone();
    tokio::spawn(async move {
        let mut accepting = pin!(axum::serve::Listener::accept(&mut endpoint));
        std::future::poll_fn(|cx| {
            counter.fetch_add(1, Ordering::Relaxed);
            accepting.as_mut().poll(cx)
        })
        .await
    });
    sleep(Duration::from_secs(10)).await;
    assert_eq!(polls.load(Ordering::Relaxed), 1);
    Ok(())
}
