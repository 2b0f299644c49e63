//! Serves the library's totals to Prometheus.

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Context, Result};
use metrics_exporter_prometheus::PrometheusBuilder;

const REFRESH: Duration = Duration::from_secs(1);

pub fn serve(address: SocketAddr) -> Result<()> {
    (PrometheusBuilder::new().with_http_listener(address).install())
        .with_context(|| format!("--metrics: cannot listen on {address}"))?;
    tokio::spawn(async {
        loop {
            penstock::record_metrics();
            tokio::time::sleep(REFRESH).await;
        }
    });
    Ok(())
}
