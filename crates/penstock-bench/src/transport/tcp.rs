//! Kernel TCP, with the congestion controller set on each socket.

use std::io;
use std::net::SocketAddr;

use anyhow::{Context, Result};
use socket2::SockRef;
use tokio::net::{TcpListener, TcpSocket, TcpStream};

use super::sources::Sources;
use crate::control::Ready;
use crate::job::{Job, Role, Transport};
use crate::os;
use crate::tally::Tally;
use crate::workload::{self, Dialer, Listener, Service};

const BACKLOG: u32 = 1024;

pub async fn run(
    controller: &'static str,
    job: &Job,
    role: Role,
    tally: &'static Tally,
) -> Result<()> {
    match role {
        Role::Server(local) => {
            workload::serve(job.workload, listen(controller, local)?, tally).await
        }
        Role::Client(server) => {
            let fast_open: bool = job.transport == Transport::TcpFastOpen;
            let dialer = TcpDialer { controller, server, fast_open, sources: Sources::of(job) };
            workload::drive(job.workload, dialer, tally).await
        }
    }
}

/// Accepted sockets inherit the controller and `TCP_NODELAY`.
pub fn listen(controller: &str, local: SocketAddr) -> Result<TcpListener> {
    let socket: TcpSocket = socket(controller, local)?;
    socket.set_reuseaddr(true)?;
    socket.bind(local).with_context(|| format!("cannot bind {local}"))?;
    Ok(socket.listen(BACKLOG)?)
}

/// The controller is set before the handshake: a socket that begins with BBR keeps pacing.
pub fn socket(controller: &str, family: SocketAddr) -> Result<TcpSocket> {
    let socket = if family.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    os::set_tcp_controller(&SockRef::from(&socket), controller).with_context(|| {
        format!("the kernel refuses `{controller}` (see net.ipv4.tcp_allowed_congestion_control)")
    })?;
    socket.set_nodelay(true)?;
    Ok(socket)
}

struct TcpDialer {
    controller: &'static str,
    server: SocketAddr,
    fast_open: bool,
    sources: Sources,
}

impl Dialer for TcpDialer {
    type Stream = TcpStream;

    async fn connect(&self) -> Result<TcpStream> {
        let socket: TcpSocket = socket(self.controller, self.server)?;
        if self.fast_open {
            os::use_fast_open(&socket).context("the kernel refuses TCP_FASTOPEN_CONNECT")?;
        }
        self.sources.next().map(|source| socket.bind(source)).transpose()?;
        socket.connect(self.server).await.context("connect")
    }
}

impl Listener for TcpListener {
    fn ready(&self) -> io::Result<Ready> {
        Ok(Ready { port: self.local_addr()?.port(), ..Ready::default() })
    }

    async fn accept_all(self, service: Service) -> Result<()> {
        loop {
            let (stream, _) = self.accept().await.context("accept")?;
            service.take(stream);
        }
    }
}
