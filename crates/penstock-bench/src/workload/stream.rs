//! What the workloads need of a stream transport.

use anyhow::Result;
use tokio::io::{AsyncRead, AsyncWrite};

pub trait Stream: AsyncRead + AsyncWrite + Unpin + Send + 'static {}
impl<S: AsyncRead + AsyncWrite + Unpin + Send + 'static> Stream for S {}

/// The client's half of a stream transport.
pub trait Dialer: Send + Sync + 'static {
    type Stream: Stream;
    fn connect(&self) -> impl Future<Output = Result<Self::Stream>> + Send;
}
