//! Races a name's addresses (RFC 8305 §4 to §6).

use std::cmp::Reverse;
use std::collections::{BTreeSet, VecDeque};
use std::future::poll_fn;
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::task::Poll;
use std::time::Duration;

use futures::future::Either;
use penstock_proto::Instant;

use super::lookup::Lookup;
use super::probe::review;
use super::race::Race;
use crate::driver::Host;
use crate::history::Destination;

/// The Connection Attempt Delay.
const ATTEMPT_DELAY: Duration = Duration::from_millis(250);
/// Addresses that fail sooner, as this host's own do, cost too little to be worth remembering.
const WORTH_SAVING: Duration = Duration::from_millis(10);

/// The first success, or else the error of the last address.
pub(crate) async fn race_addresses<T, F: Future<Output = io::Result<T>>>(
    host: &Host,
    name: (&str, u16),
    destination: impl Fn(SocketAddr) -> Destination,
    mut attempt: impl FnMut(SocketAddr) -> F,
) -> io::Result<T> {
    let (mut lookup, mut race) = (Lookup::new(host, name), Race::new(host));
    let (mut seen, mut waiting) = (BTreeSet::<SocketAddr>::new(), VecDeque::<SocketAddr>::new());
    let (mut first_at, mut is_due, mut next_at) = (None::<Instant>, true, Instant::ZERO);
    let (mut started, mut failure) = (0_usize, None::<(usize, io::Error)>);
    loop {
        if let Some(address) = is_due.then(|| waiting.pop_front()).flatten() {
            let now: Instant = host.now();
            (is_due, next_at, started) = (false, now + ATTEMPT_DELAY, started + 1);
            race.start((started, address, now - *first_at.get_or_insert(now)), attempt(address));
        }
        if race.is_empty() && lookup.is_done() {
            let no_address =
                || io::Error::new(ErrorKind::InvalidInput, "the name resolved to no address");
            return Err(failure.map_or_else(no_address, |(_, error)| error));
        }
        let deadline: Option<Instant> = (!waiting.is_empty()).then_some(next_at);
        let event = poll_fn(|cx| match race.poll_next(cx, deadline) {
            Poll::Ready(ended) => Poll::Ready(Either::Left(ended)),
            Poll::Pending => lookup.poll_next(cx).map(Either::Right),
        });
        match event.await {
            Either::Left(Some(((_, address, delay), Ok(success)))) => {
                remember(host, &destination(address), delay >= WORTH_SAVING);
                return Ok(success);
            }
            Either::Left(Some(((number, ..), Err(error)))) => {
                is_due = true;
                failure = failure.filter(|(other, _)| *other > number).or(Some((number, error)));
            }
            Either::Left(None) => is_due = true,
            Either::Right(Err(error)) => failure = failure.or(Some((0, error))),
            Either::Right(Ok(found)) => {
                waiting.extend(found.into_iter().filter(|&address| seen.insert(address)));
                waiting.make_contiguous().sort_by_cached_key(|&address| {
                    let destination: Destination = destination(address);
                    review(host, &destination);
                    Reverse(host.history().reached_at(&destination))
                });
                waiting = interleave(waiting);
            }
        }
    }
}

fn remember(host: &Host, destination: &Destination, is_news: bool) {
    if host.history().knows(destination) {
        host.history().on_reached(host.now(), destination);
    } else if is_news {
        host.history().on_reached(host.now(), destination);
        review(host, destination);
    }
}

/// The families take turns, starting with the first address's.
fn interleave(addresses: VecDeque<SocketAddr>) -> VecDeque<SocketAddr> {
    let is_ipv6_first: bool = addresses.front().is_some_and(SocketAddr::is_ipv6);
    let (first, mut second): (VecDeque<SocketAddr>, VecDeque<SocketAddr>) =
        addresses.into_iter().partition(|address| address.is_ipv6() == is_ipv6_first);
    let pairs = first.into_iter().flat_map(|address| [Some(address), second.pop_front()]);
    let mut mixed: VecDeque<SocketAddr> = pairs.flatten().collect();
    mixed.append(&mut second);
    mixed
}
