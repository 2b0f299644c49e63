//! For tonic's `serve_with_incoming`. Its client needs only hyper's connector.

use tonic_0_14::transport::server::{Connected, TcpConnectInfo};

use crate::net::TcpStream;

/// Needs the feature `tonic-0_14`. `Request::remote_addr` and `local_addr` work as they do on TCP.
///
/// A stream that tonic serves gets `nodelay`, as those of its own listener do by default.
impl Connected for TcpStream {
    type ConnectInfo = TcpConnectInfo;

    fn connect_info(&self) -> TcpConnectInfo {
        // tonic makes no other call of ours on accepting. Without this, the end of an answer waits
        // for its start to be acknowledged, and a call takes two round trips.
        let _ = self.set_nodelay(true);
        TcpConnectInfo { local_addr: self.local_addr().ok(), remote_addr: self.peer_addr().ok() }
    }
}

/// Needs the features `tonic-0_14` and `rustls-0_23`.
#[cfg(feature = "rustls-0_23")]
impl Connected for crate::tls::TlsStream {
    type ConnectInfo = TcpConnectInfo;

    fn connect_info(&self) -> TcpConnectInfo {
        self.get_ref().connect_info()
    }
}
