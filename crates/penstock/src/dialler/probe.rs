//! Asks about the way to a destination without opening a connection.
//!
//! A server answers a REQUEST and keeps nothing (Rule 3.2), so its program never sees a probe.

use std::future::poll_fn;
use std::io::{self, ErrorKind};
use std::net::{IpAddr, SocketAddr};
use std::task::{Context, Poll};
use std::time::Duration;

use penstock_proto::{Error, Instant, Route};
use penstock_wire::{
    Body, Data, Handshake, Incarnation, Options, Packet, Segment, ShortNumber, Stage, StreamOffset,
};

use super::any_port;
use crate::driver::{Alarm, Host, reachable_form};
use crate::error::to_io;
use crate::history::{Destination, Probe};
use crate::network::{Incoming, Outgoing, Socket};
use crate::os::errors;
use crate::scratch::Scratch;

/// How long the first requests are awaited, and then each of two more.
const SILENCES: [Duration; 3] =
    [Duration::from_millis(300), Duration::from_millis(600), Duration::from_millis(1200)];
/// A thorough probe grows as a slow start does, and in two round trips has passed about 30 KB. Some
/// firewalls count a flow's packets, and some its bytes.
const FIRST_FLIGHT: u64 = 10;
const DEEP_ENOUGH: u64 = 25;
const MOST_REQUESTS: u64 = 40;
const PADDING: [u8; 1100] = [0; 1100];
/// Receives in one poll, so that a flood cannot hold the task.
const MOST_RECEIVES: usize = 64;

fn connected_socket(host: &Host, to: &Destination) -> io::Result<(Box<dyn Socket>, SocketAddr)> {
    let request = any_port(to);
    let remote: SocketAddr = reachable_form(to.remote, request.local)?;
    let mut socket: Box<dyn Socket> = host.network().open(&request)?;
    socket.connect(remote)?;
    Ok((socket, remote))
}

/// Has the history forget `destination` if what it knows is old, or was learnt on another network.
pub(super) fn review(host: &Host, destination: &Destination) {
    if host.history().knows(destination) {
        let local = connected_socket(host, destination).and_then(|(socket, _)| socket.local_addr());
        let (now, source): (Instant, Option<IpAddr>) = (host.now(), local.ok().map(|at| at.ip()));
        host.history().review(now, destination, source);
    }
}

/// Starts the probe that is due for a destination which TCP has just reached, if one is.
pub(super) fn spawn_if_due(host: &Host, destination: &Destination) {
    /// Reports even if its runtime ends first.
    struct Report(Host, Destination, Option<Probe>);

    impl Drop for Report {
        fn drop(&mut self) {
            self.0.history().end_probe(self.0.now(), &self.1, self.2);
        }
    }

    let Some(probe) = host.history().begin_probe(host.now(), destination) else { return };
    let report = Report(host.clone(), destination.clone(), None);
    tokio::spawn(async move {
        let mut report: Report = report;
        report.2 = passes(&report.0, &report.1, probe).await.unwrap_or(false).then_some(probe);
        tracing::debug!(to = %report.1.remote, ?probe, passed = report.2.is_some(), "probed UDP");
    });
}

/// Whether UDP passes from a new port. A closed port is an error.
pub(super) async fn passes(host: &Host, to: &Destination, probe: Probe) -> io::Result<bool> {
    let (socket, remote) = connected_socket(host, to)?;
    let seed: [u8; 32] = host.network().seed();
    // The requests' incarnations count up from here, so a reply says which one it answers.
    let first: u64 = u64::from_be_bytes(std::array::from_fn(|index| seed[index])) / 2 + 1;
    let mut flow = Flow { socket, remote, probe, first, sent: 0 };
    let (flight, goal) =
        if probe == Probe::Thorough { (FIRST_FLIGHT, DEEP_ENOUGH) } else { (1, 0) };
    let (alarm, mut silences): (Alarm, _) = (host.alarm(), SILENCES.into_iter());
    let (mut silence, mut answered) = (Duration::ZERO, 0_u64);
    let mut deadline: Instant = Instant::ZERO;
    loop {
        let reply = poll_fn(|cx| match flow.poll_reply(cx, answered) {
            Poll::Ready(number) => Poll::Ready(number.map(Some)),
            Poll::Pending => alarm.poll_until(cx, Some(deadline)).map(|()| Ok(None)),
        });
        match reply.await? {
            Some(number) if number >= goal => return Ok(true),
            Some(number) => {
                answered |= 1 << number;
                flow.send(2)?;
            }
            None => {
                let Some(next) = silences.next() else { return Ok(false) };
                silence = next;
                flow.send(if flow.sent == 0 { flight } else { 1 })?;
            }
        }
        deadline = host.now() + silence;
    }
}

struct Flow {
    socket: Box<dyn Socket>,
    remote: SocketAddr,
    probe: Probe,
    first: u64,
    sent: u64,
}

impl Flow {
    fn send(&mut self, requests: u64) -> io::Result<()> {
        let handshake = Some(Handshake { stage: Stage::Request, options: Options::default() });
        let filler = Data { padding: true, ..Data::new(ShortNumber(0), StreamOffset(0), &PADDING) };
        let data: Option<Data<'_>> = (self.probe == Probe::Thorough).then_some(filler);
        for _ in 0..requests.min(MOST_REQUESTS - self.sent) {
            let (destination, source) = (Incarnation::NONE, Incarnation(self.first + self.sent));
            let body = Body::Segment(Segment { handshake, ack: None, data });
            let bytes: &[u8] = &Packet { destination, source, body }.to_vec();
            self.sent += 1;
            let (route, packet_size) = (Route::new(self.remote), bytes.len());
            let (tos, ttl, may_fragment, yields) = Default::default();
            match self.socket.send(&Outgoing {
                route,
                bytes,
                packet_size,
                tos,
                ttl,
                may_fragment,
                yields,
            }) {
                Err(error) if errors::is_port_closed(&error) => return Err(port_closed()),
                // Any other failure is a loss.
                _ => {}
            }
        }
        Ok(())
    }

    /// The number of a request that has been answered, and is not among the bits of `answered`.
    fn poll_reply(&self, cx: &mut Context<'_>, answered: u64) -> Poll<io::Result<u64>> {
        self.socket.poll_arrival(cx)?;
        let (mut buffer, mut arrivals) = (Scratch::for_receiving(), [Incoming::default()]);
        for _ in 0..MOST_RECEIVES {
            match self.socket.receive(&mut buffer, &mut arrivals) {
                Ok(_) => {}
                Err(error) if error.kind() == ErrorKind::WouldBlock => return Poll::Pending,
                Err(error) if errors::is_port_closed(&error) => {
                    return Poll::Ready(Err(port_closed()));
                }
                Err(error) => return Poll::Ready(Err(error)),
            }
            let Ok(packet) = Packet::decode(&buffer[..arrivals[0].len]) else { continue };
            let handshake: Option<Handshake> = packet.body.segment().and_then(|it| it.handshake);
            let number: u64 = packet.destination.0.wrapping_sub(self.first);
            if handshake.is_some_and(|handshake| handshake.stage == Stage::Reply)
                && number < self.sent
                && answered & (1 << number) == 0
            {
                return Poll::Ready(Ok(number));
            }
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    }
}

fn port_closed() -> io::Error {
    to_io(Error::PortClosed)
}
