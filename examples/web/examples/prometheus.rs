//! Serves Penstock's totals to Prometheus, over kernel TCP. It needs penstock's feature `metrics-0_24`.

use axum::Router;
use axum::routing::get;
use metrics_exporter_prometheus::PrometheusBuilder;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

type Failure = Box<dyn std::error::Error>;

#[tokio::main]
async fn main() -> Result<(), Failure> {
    let recorder = PrometheusBuilder::new().install_recorder()?;
    let scrape = async move || {
        penstock::record_metrics();
        recorder.render()
    };
    let metrics = tokio::net::TcpListener::bind("127.0.0.1:0").await?;
    let address = metrics.local_addr()?;
    tokio::spawn(axum::serve(metrics, Router::new().route("/metrics", get(scrape))).into_future());

    let listener = penstock::net::TcpListener::bind("127.0.0.1:0").await?;
    let _client = penstock::net::TcpStream::connect(listener.local_addr()?).await?;
    let _server = listener.accept().await?;

    let (mut prometheus, mut page) =
        (tokio::net::TcpStream::connect(address).await?, String::new());
    prometheus.write_all(b"GET /metrics HTTP/1.0\r\n\r\n").await?;
    prometheus.read_to_string(&mut page).await?;
    assert!(page.contains("\npenstock_connections_accepted_total 1\n"));
    assert!(page.contains("\npenstock_connections 2\n"));
    println!("{page}");
    Ok(())
}

#[test]
fn runs() -> Result<(), Failure> {
    main()
}
