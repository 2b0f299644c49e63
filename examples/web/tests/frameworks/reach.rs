//! hyper's client where Penstock alone would lose a request.

use axum::Router;
use axum::routing::post;
use axum::serve::Listener;
use hyper::{Request, StatusCode};
use hyper_util::client::legacy::Client;
use hyper_util::rt::TokioExecutor;
use penstock::Config;
use penstock::hyper::Connector;
use penstock::seam::{Host, OsNetwork};

use crate::rig::Outcome;

fn serve(listener: impl Listener<Addr = std::net::SocketAddr>) -> Outcome<String> {
    let url: String = format!("http://localhost:{}/", listener.local_addr()?.port());
    tokio::spawn(axum::serve(listener, Router::new().route("/", post(async || {}))).into_future());
    Ok(url)
}

async fn ask(client: &Client<Connector, String>, url: &str) -> Outcome {
    let response = client.request(Request::post(url).body(String::new())?).await?;
    assert_eq!(response.status(), StatusCode::OK);
    Ok(())
}

#[tokio::test]
async fn the_connector_follows_tcp_fallback() -> Outcome {
    let url: String = serve(tokio::net::TcpListener::bind("127.0.0.1:0").await?)?;
    let client = Client::builder(TokioExecutor::new()).build(Connector::new());
    let _entered = Host::new(OsNetwork).enter();
    assert!(ask(&client, &url).await.is_err());
    penstock::set_default_config(Config::new().tcp_fallback(true))?;
    ask(&client, &url).await
}

/// The client is this test again, in a process that stops itself.
#[cfg(target_os = "linux")]
#[tokio::test]
async fn the_first_pooled_request_after_a_long_stop_succeeds() -> Outcome {
    use std::process::Command;
    use std::time::Duration;

    const MARK: &str = "PENSTOCK_TEST_URL";
    if let Ok(url) = std::env::var(MARK) {
        let client = Client::builder(TokioExecutor::new()).build(Connector::new());
        ask(&client, &url).await?;
        tokio::time::sleep(Duration::from_millis(50)).await;
        // The runtime gets no turn between the stop and the request.
        Command::new("sh")
            .args(["-c", "kill -STOP $PPID; sleep 2.5; kill -CONT $PPID"])
            .status()?;
        return ask(&client, &url).await;
    }
    let config: Config = Config::new().peer_timeout(Duration::from_millis(1500));
    let url: String = serve(penstock::Endpoint::bind_with("127.0.0.1:0", config).await?)?;
    let mut client = Command::new(std::env::current_exe()?);
    client.args(["--exact", std::thread::current().name().ok_or("no name")?]).env(MARK, url);
    let output = tokio::task::spawn_blocking(move || client.output()).await??;
    assert!(String::from_utf8_lossy(&output.stdout).contains("1 passed"), "{output:?}");
    Ok(())
}
