//! Races Penstock and kernel TCP to one address, in the order that the host's history advises.

use std::future::poll_fn;
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use penstock_proto::{Error, Instant};
use penstock_wire::RejectReason;

use super::race::Race;
use super::{Dialler, probe};
use crate::driver::{Contest, Host, StreamHandle, reachable_form};
use crate::error::to_io;
use crate::fallback::{KernelStream, tcp_options};
use crate::history::{Advice, Destination, Probe, Winner};
use crate::network::wildcard_like;
use crate::transport::Carrier;

/// A refusal of TCP shows that the host is there. A server with only Penstock gets this long to
/// answer, which is time for five requests, or for two where UDP is known to be blocked.
const AFTER_REFUSAL: (Duration, Duration) = (Duration::from_secs(3), Duration::from_millis(500));

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Way {
    /// As without the fallback.
    Usual,
    /// The same, but never early.
    Handshake,
    NewPort,
    /// From a new port, after a thorough probe.
    Vetted,
    Tcp,
}

/// Each way, and the milliseconds after which it starts. It starts at once if all before it have failed.
///
/// The second transport starts a little before a name's next address does, and a slower path loses
/// nothing by it: the first still answers first.
fn plan(advice: Advice, is_shared: bool) -> &'static [(Way, u64)] {
    use Way::{Handshake, NewPort, Tcp, Usual, Vetted};
    match (advice, is_shared) {
        (Advice::Penstock, true) => &[(Usual, 0), (Tcp, 200), (NewPort, 1500)],
        (Advice::AnyPort, true) => &[(Handshake, 0), (NewPort, 100), (Tcp, 300)],
        (Advice::NewPort, true) => &[(NewPort, 0), (Tcp, 200)],
        (Advice::Penstock | Advice::AnyPort | Advice::NewPort, false) => &[(Usual, 0), (Tcp, 200)],
        // The probe takes two round trips.
        (Advice::Vet, _) => &[(Vetted, 0), (Tcp, 500)],
        (Advice::Tcp, _) => &[(Tcp, 0), (NewPort, 200)],
        // TCP has repeated its SYN twice by then.
        (Advice::InsistOnTcp, _) => &[(Tcp, 0), (NewPort, 3500)],
    }
}

impl Dialler<'_> {
    pub(super) async fn race_transports(
        &self,
        remote: SocketAddr,
        contest: Arc<Contest>,
    ) -> io::Result<Carrier> {
        if let Some(request) = &self.request {
            reachable_form(remote, request.local)?;
        }
        let (host, destination) = (&self.host, &self.destination(remote));
        probe::review(host, destination);
        let (began, limit): (Instant, Duration) = (host.now(), self.settings.connect_timeout);
        let advice: Advice = host.history().advice(began, destination);
        let start_of = |millis: u64| began + Duration::from_millis(millis).min(limit / 2);

        let (mut ways, mut race) = (plan(advice, self.is_shared()), Race::new(host));
        let (mut refused_until, mut failures) = (None::<Instant>, Failures::default());
        while !(race.is_empty() && ways.is_empty()) {
            let next_start: Option<Instant> = ways.first().map(|&(_, millis)| start_of(millis));
            let end: Instant = refused_until.map_or(began + limit, |at| at.min(began + limit));
            let deadline: Instant = if race.is_empty() { began } else { next_start.unwrap_or(end) };
            match (poll_fn(|cx| race.poll_next(cx, Some(deadline))).await, ways) {
                (Some((way, Ok(carrier))), _) => {
                    self.on_open(destination, advice, way, &carrier);
                    return Ok(carrier);
                }
                // The program's own limit is no fault of the network's.
                (Some((_, Err(error))), _) if is_over_limit(&error) => return Err(error),
                (Some((way, Err(error))), _) => {
                    tracing::debug!(to = %remote, ?way, %error, "an attempt failed");
                    if way == Way::Tcp && error.kind() == ErrorKind::ConnectionRefused {
                        let wait =
                            if advice == Advice::Tcp { AFTER_REFUSAL.1 } else { AFTER_REFUSAL.0 };
                        // The time so far allows for a long round trip.
                        refused_until = Some(host.now() + wait + (host.now() - began));
                    }
                    failures.add(way, error);
                }
                (None, &[(way, _), ref later @ ..]) => {
                    race.start(way, self.attempt(way, destination, &contest));
                    ways = later;
                }
                (None, []) if contest.has_met_full_backlog() && refused_until.take().is_some() => {}
                (None, []) => break,
            }
        }
        Err(failures.into_error(host, &contest))
    }

    async fn attempt(
        &self,
        way: Way,
        to: &Destination,
        contest: &Arc<Contest>,
    ) -> io::Result<Carrier> {
        // The probe's socket needs a reactor. If it goes unanswered, TCP has had time to win, so
        // Penstock is all that is left.
        if way == Way::Vetted && tokio::runtime::Handle::try_current().is_ok() {
            probe::passes(&self.host, to, Probe::Thorough).await?;
        }
        let stream: StreamHandle = match way {
            Way::Usual | Way::Handshake => {
                self.dial_usual_port(to.remote, way == Way::Usual, Some(contest)).await?
            }
            Way::NewPort | Way::Vetted => self.dial_new_port(to, contest).await?,
            Way::Tcp => return self.dial_tcp(to, contest).await,
        };
        Ok(Carrier::Penstock(stream))
    }

    async fn dial_tcp(&self, to: &Destination, contest: &Contest) -> io::Result<Carrier> {
        if !self.host.network().has_tcp() {
            return Err(ErrorKind::Unsupported.into());
        }
        let remote: SocketAddr = reachable_form(to.remote, wildcard_like(to.remote))?;
        let stream = self.tcp_socket(to)?.connect(tcp_options(self.presets), remote).await?;
        if !contest.win() {
            stream.set_zero_linger()?;
            return Err(to_io(Error::Aborted));
        }
        Ok(Carrier::Tcp(KernelStream::new(stream, self.host.clone(), None)))
    }

    fn on_open(&self, destination: &Destination, advice: Advice, way: Way, carrier: &Carrier) {
        let winner: Winner = match way {
            Way::Tcp => Winner::Tcp,
            Way::Usual | Way::Handshake if advice != Advice::NewPort => Winner::UsualPort,
            _ => Winner::NewPort,
        };
        tracing::debug!(to = %destination.remote, ?advice, ?way, "connected");
        let (host, was_known) = (&self.host, self.host.history().knows(destination));
        host.history().on_open(host.now(), destination, advice, winner);
        if !was_known {
            probe::review(host, destination);
        }
        match carrier {
            Carrier::Penstock(stream) => stream.watch(Box::new(watch(host, destination))),
            Carrier::Tcp(_) => probe::spawn_if_due(host, destination),
        }
    }
}

/// Tells the history when a stream is cut off, and if it comes back.
fn watch(host: &Host, destination: &Destination) -> impl FnMut(bool) + Send + use<> {
    let (host, destination, opened_at) = (host.clone(), destination.clone(), host.now());
    let mut cut_at: Option<Instant> = None;
    move |is_cut_off: bool| match (is_cut_off, cut_at) {
        (true, None) => cut_at = Some(host.history().on_cut(host.now(), &destination, opened_at)),
        (false, Some(at)) => {
            host.history().on_mended(&destination, at);
            cut_at = None;
        }
        _ => {}
    }
}

fn is_over_limit(error: &io::Error) -> bool {
    let cause: Option<&Error> = error.get_ref().and_then(|inner| inner.downcast_ref());
    matches!(cause, Some(Error::TooManyConnections(_) | Error::OutOfMemory))
}

#[derive(Default)]
struct Failures {
    penstock: Option<io::Error>,
    tcp: Option<io::Error>,
}

impl Failures {
    fn add(&mut self, way: Way, error: io::Error) {
        if way == Way::Tcp { &mut self.tcp } else { &mut self.penstock }.get_or_insert(error);
    }

    /// TCP's error is the one that tokio would give, unless Penstock's says more.
    fn into_error(self, host: &Host, contest: &Contest) -> io::Error {
        let silence: Error = match contest.has_met_full_backlog() {
            true => Error::Refused(RejectReason::BACKLOG_FULL),
            false => Error::ConnectTimedOut,
        };
        let penstock: io::Error = self.penstock.unwrap_or_else(|| to_io(silence));
        match self.tcp {
            _ if !host.network().has_tcp() => {
                let problem = format!("{penstock}, and a simulation has no TCP to fall back to");
                io::Error::new(penstock.kind(), problem)
            }
            Some(tcp) if penstock.kind() != ErrorKind::ConnectionRefused => tcp,
            _ => penstock,
        }
    }
}
