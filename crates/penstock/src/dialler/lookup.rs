//! Finds a name's addresses (RFC 8305 §3).
//!
//! One look-up for both families gives the order of RFC 6724, but waits for the slower answer. So if
//! it is slow, each family is also asked for alone.

use std::io;
use std::net::SocketAddr;
use std::sync::Mutex;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use penstock_proto::Instant;

use crate::driver::{Alarm, Host};
use crate::lock::lock;
use crate::network::Resolving;

/// A look-up for both families that takes longer may be waiting for one.
const SLOW: Duration = Duration::from_millis(250);
/// How long IPv4's answer waits for IPv6's.
const RESOLUTION_DELAY: Duration = Duration::from_millis(50);

type Answer = io::Result<Vec<SocketAddr>>;

/// The lock only makes the dialler's future `Sync`, as tokio's is.
#[derive(Default)]
struct Query(Option<Mutex<Resolving>>);

impl Query {
    fn poll(&mut self, cx: &mut Context<'_>) -> Option<Answer> {
        let Poll::Ready(answer) = lock(self.0.as_ref()?).as_mut().poll(cx) else { return None };
        self.0 = None;
        Some(answer)
    }

    fn is_pending(&self) -> bool {
        self.0.is_some()
    }
}

pub(super) struct Lookup<'a> {
    host: &'a Host,
    name: (&'a str, u16),
    alarm: Alarm,
    both: Query,
    split_at: Option<Instant>,
    ipv6: Query,
    ipv4: Query,
    /// IPv4's answer, and until when it is held back.
    held: Option<(Vec<SocketAddr>, Instant)>,
}

impl<'a> Lookup<'a> {
    pub(super) fn new(host: &'a Host, name: (&'a str, u16)) -> Self {
        let both = Query(Some(Mutex::new(host.network().resolve(name.0, name.1))));
        let (ipv6, ipv4, held) = Default::default();
        Self {
            host,
            name,
            alarm: host.alarm(),
            both,
            split_at: Some(host.now() + SLOW),
            ipv6,
            ipv4,
            held,
        }
    }

    pub(super) fn is_done(&self) -> bool {
        self.held.is_none()
            && ![&self.both, &self.ipv6, &self.ipv4].into_iter().any(Query::is_pending)
    }

    /// The next answer, which may be empty or repeat earlier ones.
    pub(super) fn poll_next(&mut self, cx: &mut Context<'_>) -> Poll<Answer> {
        loop {
            if let Some(answer) = self.both.poll(cx) {
                self.split_at = None;
                if answer.is_ok() {
                    (self.ipv6, self.ipv4, self.held) = Default::default();
                }
                return Poll::Ready(answer);
            }
            // A name need not have both families, so only the look-up for both can fail.
            if let Some(answer) = self.ipv6.poll(cx) {
                return Poll::Ready(Ok(answer.unwrap_or_default()));
            }
            match self.ipv4.poll(cx) {
                Some(Ok(found)) => self.held = Some((found, self.host.now() + RESOLUTION_DELAY)),
                Some(Err(_)) => return Poll::Ready(Ok(Vec::new())),
                None => {}
            }
            if self.held.is_none() || self.ipv6.is_pending() {
                let until: Option<Instant> = self.held.as_ref().map(|(_, until)| *until);
                ready!(self.alarm.poll_until(cx, self.split_at.or(until)));
            }
            if let Some((found, _)) = self.held.take() {
                return Poll::Ready(Ok(found));
            }
            let (network, (name, port)) = (self.host.network(), self.name);
            let ask = |is_ipv6| Query(network.resolve_family(name, port, is_ipv6).map(Mutex::new));
            (self.ipv6, self.ipv4, self.split_at) = (ask(true), ask(false), None);
        }
    }
}
