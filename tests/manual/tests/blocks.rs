//! The manual's Rust blocks. Programs and tests are run; a fragment is compiled as a function's body.
#![allow(unused, reason = "a fragment shows one step, and leaves its result")]

use std::net::SocketAddr;

use penstock_sim::Sim;

type Outcome = Result<(), Box<dyn std::error::Error>>;

/// What a fragment may take as made already.
struct Given {
    app: axum::Router,
    address: SocketAddr,
    client_config: std::sync::Arc<tokio_rustls::rustls::ClientConfig>,
    server_config: std::sync::Arc<tokio_rustls::rustls::ServerConfig>,
    service: tonic_health::pb::health_server::HealthServer<tonic_health::server::HealthService>,
    sim: Sim,
}

include!(concat!(env!("OUT_DIR"), "/blocks.rs"));
