//! The promises at the top of `docs/protocol.md`, as seen by the applications.

use stateright::Property;

use super::Scenario;
use super::node::End;
use super::world::{MOST_PACKETS, Side, World};
use crate::{Dial, Error};

pub(super) const CONSISTENT: &str = "1: if x opens to y, y opens to x or to nobody";
pub(super) const AT_MOST_ONCE: &str = "6: an attempt opens at most one connection";

pub(super) fn of(scenario: &Scenario) -> Vec<Property<Scenario>> {
    type Check = Property<Scenario>;
    let mut properties = vec![
        Check::always(CONSISTENT, |_, world| world.with_ends(are_consistent)),
        Check::always("2: data comes only from the peer", |_, world| {
            each_with_peer(world, |end, peer| {
                end.read.iter().all(|byte| peer.is_some_and(|peer| peer.written.contains(byte)))
            })
        }),
        Check::always("3: bytes arrive once and in order, then the end", |_, world| {
            each_with_peer(world, |end, peer| match peer {
                Some(peer) if end.has_read_end => end.read == peer.written,
                Some(peer) => peer.written.starts_with(&end.read),
                None => !end.has_read_end,
            })
        }),
        Check::always("4: without failures every attempt is answered", makes_progress),
        Check::always("5: every exchange ends", |_, world| world.rest.packets_sent <= MOST_PACKETS),
        Check::always("5: every connection ends", |_, world| {
            let is_empty = |side: Side| world.node(side).endpoint.table.len() == 0;
            !world.is_at_rest() || (is_empty(Side::Client) && is_empty(Side::Server))
        }),
        Check::always("5: no reject answers a reject", |_, world| {
            !world.rest.reject_answered_reject
        }),
        Check::always(AT_MOST_ONCE, |_, world| {
            world.with_ends(|ends| ends.iter().all(|end| opened_to(ends, end) <= 1))
        }),
        Check::always("Rule 4.9: a refused attempt never opens", |_, world| {
            world.with_ends(|ends| {
                ends.iter().filter(|end| is_refused(end)).all(|end| opened_to(ends, end) == 0)
            })
        }),
    ];
    // These show that the runs reach the cases which the promises are about.
    properties.push(Check::sometimes("a transaction ends after a failure", |_, world| {
        world.rest.has_failure && any_end(world, |end| end.has_dialled && end.has_read_end)
    }));
    if scenario.dial == Dial::Early {
        properties.push(Check::sometimes("an attempt is accepted early", |_, world| {
            world.node(Side::Server).endpoint.shared.stats.early_accepted > 0
        }));
        properties.push(Check::sometimes("an attempt falls back", |_, world| {
            world.node(Side::Server).endpoint.shared.stats.early_fallbacks > 0
        }));
        properties.push(Check::sometimes("an attempt may have been delivered", |_, world| {
            any_end(world, |end| end.error == Some(Error::MaybeDelivered))
        }));
    }
    if scenario.dial == Dial::Hello {
        properties.push(Check::sometimes("a hello is taken twice", |scenario, world| {
            let server = world.node(Side::Server);
            server.endpoint.shared.stats.early_accepted > 0
                && server.ends.len() > scenario.attempts.into()
        }));
    }
    if scenario.server_limit < scenario.attempts.into() {
        properties
            .push(Check::sometimes("an attempt is refused", |_, world| any_end(world, is_refused)));
    }
    properties
}

fn are_consistent(ends: &[&End]) -> bool {
    let agree = |x: &End, y: &End| {
        !x.peers.contains(&y.local) || y.peers.iter().all(|&peer| peer == x.local)
    };
    ends.iter().all(|x| x.peers.len() <= 1 && ends.iter().all(|y| agree(x, y)))
}

/// A server that is full may turn attempts away, and a copy of its refusal may say less.
fn makes_progress(scenario: &Scenario, world: &World) -> bool {
    let may_refuse = scenario.server_limit < scenario.attempts.into();
    let is_unanswered =
        |end: &End| end.has_dialled && !end.has_read_end && !(may_refuse && end.error.is_some());
    world.rest.has_failure || !world.is_at_rest() || !any_end(world, is_unanswered)
}

fn is_refused(end: &End) -> bool {
    matches!(end.error, Some(Error::Refused(_)))
}

fn opened_to(ends: &[&End], end: &End) -> usize {
    ends.iter().filter(|other| other.peers.contains(&end.local)).count()
}

fn any_end(world: &World, test: impl Fn(&End) -> bool) -> bool {
    world.with_ends(|ends| ends.iter().any(|end| test(end)))
}

fn each_with_peer(world: &World, test: impl Fn(&End, Option<&End>) -> bool) -> bool {
    world.with_ends(|ends| {
        let peer_of = |end: &End| ends.iter().copied().find(|peer| end.peers.contains(&peer.local));
        ends.iter().all(|end| test(end, peer_of(end)))
    })
}
