//! The manual's Rust blocks. Programs and tests are run; a fragment is compiled as a function's body.
#![allow(unused, reason = "a fragment shows one step, and leaves its result")]

use std::net::SocketAddr;
use std::time::Duration;

use penstock_sim::{Link, Nat, Sim, Verdict};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

type Outcome = Result<(), Box<dyn std::error::Error>>;

/// What a fragment may take as made already.
struct Given {
    app: axum::Router,
    address: SocketAddr,
    client_config: std::sync::Arc<tokio_rustls::rustls::ClientConfig>,
    server_config: std::sync::Arc<tokio_rustls::rustls::ServerConfig>,
    datagrams: Vec<bytes::Bytes>,
    endpoint: penstock::Endpoint,
    service: tonic_health::pb::health_server::HealthServer<tonic_health::server::HealthService>,
    sim: Sim,
    socket: penstock::net::UdpSocket,
}

include!(concat!(env!("OUT_DIR"), "/blocks.rs"));
