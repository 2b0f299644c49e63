//! Opening TLS streams.

use std::future::poll_fn;
use std::io::{self, ErrorKind};
use std::sync::Arc;

use bytes::Bytes;
use rustls_0_23::pki_types::ServerName;
use rustls_0_23::{ClientConfig, ClientConnection};

use super::TlsStream;
use super::deadline::within;
use super::session::Session;
use crate::Transport;
use crate::dialler::{Dialler, Hello, note_answer};
use crate::driver::Host;
use crate::net::{TcpStream, ToSocketAddrs, connect};

/// Opens [`TlsStream`]s. Its clones share the configuration, and so the sessions to resume.
#[derive(Clone, Debug)]
pub struct TlsConnector {
    config: Arc<ClientConfig>,
}

impl TlsConnector {
    /// A connector that verifies servers, and offers protocols, as `config` says.
    pub fn new(config: Arc<ClientConfig>) -> Self {
        Self { config }
    }

    /// Opens a stream to `addr` as [`TcpStream::connect`] does, and verifies that it leads to
    /// `server_name`. The handshake may take as long again as the connect timeout.
    ///
    /// With [early data](super#early-data) it returns before the handshake ends, and at once if the
    /// address has answered over Penstock in the last ten minutes. Such a stream cannot try another
    /// address or TCP, though the next one will. If it fails with early data unanswered, its calls
    /// give an error for which [`is_maybe_delivered`](crate::is_maybe_delivered) is true. Early data
    /// that the server refuses is sent again unseen, and `flush` waits to learn which it is.
    pub async fn connect<A: ToSocketAddrs>(
        &self,
        server_name: ServerName<'static>,
        addr: A,
    ) -> io::Result<TlsStream> {
        self.open(server_name, addr, self.config.enable_early_data).await
    }

    pub(crate) async fn open<A: ToSocketAddrs>(
        &self,
        server_name: ServerName<'static>,
        addr: A,
        allows_early: bool,
    ) -> io::Result<TlsStream> {
        let mut tls = ClientConnection::new(self.config.clone(), server_name)
            .map(Box::new)
            .map_err(|error| io::Error::new(ErrorKind::InvalidInput, error))?;
        let mut flight: Vec<u8> = Vec::new();
        while tls.wants_write() {
            tls.write_tls(&mut flight)?;
        }
        let (flight, host): (Bytes, Host) = (flight.into(), Host::current());
        let is_early: bool = allows_early && tls.early_data().is_some();
        let hello = Hello { bytes: flight.clone(), is_early };
        let socket: TcpStream = connect(Dialler::new(host.clone()).with_hello(hello), addr).await?;

        let is_penstock: bool = socket.transport() == Transport::Penstock;
        let sent: u64 = if is_penstock { socket.stats().bytes_written } else { 0 };
        let unsent: Bytes = flight.slice(sent as usize..);
        let mut session = Box::new(Session::new(socket, (*tls).into(), unsent));
        session.expects_ticket = true;
        if is_penstock && allows_early {
            let (host, remote) = (host.clone(), session.socket.peer_addr()?);
            session.on_handshake =
                Some(Box::new(move |is_well| note_answer(&host, remote, is_well)));
        }
        if is_early {
            // Over TCP, a server that speaks first must not wait for this client's first call.
            let _ = session.poll_send()?;
        } else {
            let handshake = poll_fn(|cx| {
                session.wakers.writer.register(cx.waker());
                session.poll_handshake()
            });
            within(&host, host.settings().connect_timeout, handshake).await?;
        }
        Ok(TlsStream::new(session, host))
    }
}
