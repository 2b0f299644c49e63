//! What a listener and an endpoint accept from: a UDP port and, with the fallback on, a TCP port.

use std::future::poll_fn;
use std::io;
use std::net::SocketAddr;
use std::pin::pin;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll};

use crate::EndpointStats;
use crate::driver::{Binding, StreamHandle};
use crate::fallback::{KernelListener, KernelStream, Ports};
use crate::net::TcpStream;
use crate::transport::Carrier;

type Accepted = io::Result<(TcpStream, SocketAddr)>;

pub(crate) struct Acceptor {
    /// First, so that a client which Penstock refuses is not then reset from TCP's backlog.
    fallback: Option<Box<Fallback>>,
    binding: Binding,
    has_given_error: bool,
}

struct Fallback {
    listener: KernelListener,
    has_turn: AtomicBool,
}

impl Acceptor {
    /// Without a `backlog`, the configured one applies.
    pub(crate) fn listen(
        Ports { binding, tcp }: Ports,
        backlog: Option<usize>,
    ) -> io::Result<Self> {
        binding.listen(backlog)?;
        let listener = tcp.map(|tcp| KernelListener::new(tcp, &binding, backlog)).transpose()?;
        let fallback =
            listener.map(|listener| Box::new(Fallback { listener, has_turn: false.into() }));
        Ok(Self { fallback, binding, has_given_error: false })
    }

    pub(crate) fn binding(&self) -> &Binding {
        &self.binding
    }

    pub(crate) fn into_binding(self) -> Binding {
        self.binding
    }

    pub(crate) fn tcp(&self) -> Option<&KernelListener> {
        self.fallback.as_ref().map(|fallback| &fallback.listener)
    }

    pub(crate) async fn accept(&self) -> Accepted {
        let Some(fallback) = &self.fallback else {
            return self.binding.accept().await.map(over_penstock);
        };
        let mut penstock = pin!(self.binding.accept());
        let mut tcp = pin!(fallback.listener.accept(&self.binding));
        poll_fn(|cx| {
            fallback.take_turns(cx, |cx| penstock.as_mut().poll(cx), |cx| tcp.as_mut().poll(cx))
        })
        .await
    }

    pub(crate) fn poll_accept(&self, cx: &mut Context<'_>) -> Poll<Accepted> {
        let penstock = |cx: &mut Context<'_>| self.binding.poll_accept(cx);
        match &self.fallback {
            None => penstock(cx).map_ok(over_penstock),
            Some(fallback) => fallback
                .take_turns(cx, penstock, |cx| fallback.listener.poll_accept(cx, &self.binding)),
        }
    }

    /// For accept loops that cannot be told of an end: they get the error once, and then wait for ever.
    pub(crate) fn poll_accept_until_error(&mut self, cx: &mut Context<'_>) -> Poll<Accepted> {
        match self.poll_accept(cx) {
            Poll::Ready(Err(_)) if std::mem::replace(&mut self.has_given_error, true) => {
                Poll::Pending
            }
            other => other,
        }
    }

    pub(crate) fn stats(&self) -> EndpointStats {
        let mut stats: EndpointStats = self.binding.stats();
        stats.connections += self.tcp().map_or(0, KernelListener::connections);
        stats
    }

    pub(crate) fn stop_listening(&self) {
        self.tcp().into_iter().for_each(KernelListener::stop);
        self.binding.stop_listening();
    }
}

impl Fallback {
    /// While both have streams waiting, they alternate.
    fn take_turns(
        &self,
        cx: &mut Context<'_>,
        mut penstock: impl FnMut(&mut Context<'_>) -> Poll<io::Result<StreamHandle>>,
        tcp: impl FnOnce(&mut Context<'_>) -> Poll<(Box<KernelStream>, SocketAddr)>,
    ) -> Poll<Accepted> {
        let mut penstock = |cx: &mut Context<'_>| {
            penstock(cx).map(|accepted| {
                self.has_turn.store(true, Ordering::Relaxed);
                accepted.map(over_penstock)
            })
        };
        let is_tcp_first: bool = self.has_turn.load(Ordering::Relaxed);
        if !is_tcp_first && let Poll::Ready(accepted) = penstock(cx) {
            return Poll::Ready(accepted);
        }
        if let Poll::Ready((stream, peer)) = tcp(cx) {
            self.has_turn.store(false, Ordering::Relaxed);
            return Poll::Ready(Ok((TcpStream::new(Carrier::Tcp(stream)), peer)));
        }
        if is_tcp_first { penstock(cx) } else { Poll::Pending }
    }
}

fn over_penstock(handle: StreamHandle) -> (TcpStream, SocketAddr) {
    let peer: SocketAddr = handle.peer_addr();
    (TcpStream::new(Carrier::Penstock(handle)), peer)
}
