//! axum, hyper and tonic, with no glue.

use std::sync::Arc;

use axum::Router;
use axum::routing::get;
use hyper::Version;
use hyper_util::client::legacy::Client;
use hyper_util::rt::TokioExecutor;
use penstock::hyper::Connector;
use tonic::transport::{Endpoint, Server};
use tonic_health::pb::HealthCheckRequest;
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::health_client::HealthClient;

use crate::credentials::Credentials;
use crate::rig::{Outcome, causes, real_and_simulated};

real_and_simulated!(alpn_chooses_the_version_of_http, tonic_calls_cross);

async fn alpn_chooses_the_version_of_http() -> Outcome {
    let mut credentials = Credentials::new().early();
    credentials.server.alpn_protocols = vec![b"h2".into(), b"http/1.1".into()];
    let listener = credentials.listen().await?;
    let url = format!("https://localhost:{}/", listener.local_addr()?.port());
    tokio::spawn(axum::serve(listener, Router::new().route("/", get("hi"))).into_future());
    for (offer, version) in [("http/1.1", Version::HTTP_11), ("h2", Version::HTTP_2)] {
        credentials.client.alpn_protocols = vec![offer.into()];
        let connector = Connector::new().with_tls(Arc::new(credentials.client.clone()));
        let client: Client<_, String> = Client::builder(TokioExecutor::new()).build(connector);
        let response = client.get(url.parse()?).await?;
        assert_eq!((response.status().as_u16(), response.version()), (200, version));
        let error = client.get(url.replace("https", "http").parse()?).await.unwrap_err();
        assert!(causes(&error).contains("always uses TLS"), "{error:?}");
    }
    Ok(())
}

async fn tonic_calls_cross() -> Outcome {
    let credentials = Credentials::new();
    let (listener, (_reporter, service)) =
        (credentials.listen().await?, tonic_health::server::health_reporter());
    let url = format!("https://localhost:{}", listener.local_addr()?.port());
    tokio::spawn(
        Server::builder().add_service(service).serve_with_incoming(listener.into_incoming()),
    );
    let connector = Connector::new().with_tls(Arc::new(credentials.client));
    let channel = Endpoint::from_shared(url)?.connect_with_connector(connector).await?;
    let answer = HealthClient::new(channel).check(HealthCheckRequest::default()).await?;
    assert_eq!(answer.get_ref().status(), ServingStatus::Serving);
    Ok(())
}
