//! Time limits on the host's clock, which need no timer in the runtime.

use std::future::poll_fn;
use std::io::{self, ErrorKind};
use std::pin::pin;
use std::task::Poll;
use std::time::Duration;

use penstock_proto::Instant;

use crate::driver::{Alarm, Host};

/// What a server allows a handshake, and either end what is left of one when its stream is dropped.
pub(super) const HANDSHAKE_TIME: Duration = Duration::from_secs(10);

pub(super) async fn before<F: Future>(
    host: &Host,
    deadline: Option<Instant>,
    future: F,
) -> Option<F::Output> {
    let (alarm, mut future): (Alarm, _) = (host.alarm(), pin!(future));
    poll_fn(|cx| match future.as_mut().poll(cx) {
        Poll::Ready(output) => Poll::Ready(Some(output)),
        Poll::Pending => alarm.poll_until(cx, deadline).map(|()| None),
    })
    .await
}

pub(super) async fn within(
    host: &Host,
    limit: Duration,
    handshake: impl Future<Output = io::Result<()>>,
) -> io::Result<()> {
    before(host, Some(host.now() + limit), handshake).await.unwrap_or_else(|| {
        Err(io::Error::new(ErrorKind::TimedOut, format!("the TLS handshake took over {limit:?}")))
    })
}
