//! The model's state: two nodes, the packets between them, and the faults still allowed.

use std::collections::VecDeque;
use std::hash::{Hash, Hasher};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use super::node::{Datagram, End, Node};
use super::{Action, Fault, Scenario};
use crate::{Dial, Instant};

/// Puts dials and crashes in order on the clock. Packets take no time.
const TICK: Duration = Duration::from_millis(1);
/// Longer than any wait for a peer.
const AGES: Duration = Duration::from_secs(50);
/// Longer than the cache holds an entry against eviction.
const PAST_HOLD: Duration = Duration::from_secs(11);
/// Timers further off than this are for idle connections, not for resending.
const LONGEST_RETRY: Duration = Duration::from_secs(2);
/// After a failure a side may call in vain for half a minute. Only so many calls are followed.
const WAITS_AFTER_FAILURE: u8 = 3;
/// Several times what any run should need.
pub(super) const MOST_PACKETS: u16 = 200;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Side {
    Client,
    Server,
}

const SIDES: [Side; 2] = [Side::Client, Side::Server];

#[derive(Clone, Debug)]
pub(super) struct World {
    /// Shared between states until changed. The lock is there because endpoints are not `Sync`.
    nodes: [Arc<Mutex<Node>>; 2],
    pub(super) rest: Rest,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Rest {
    now: Instant,
    histories: [u64; 2],
    on_the_way_to: [VecDeque<Datagram>; 2],
    /// Sorted.
    held: Vec<Datagram>,
    dials_left: [u8; 2],
    faults_left: u8,
    waits_after_failure: u8,
    /// There was a fault that may cost a connection, not just one of the network's.
    pub(super) has_failure: bool,
    pub(super) packets_sent: u16,
    pub(super) reject_answered_reject: bool,
}

impl Hash for World {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        self.rest.hash(hasher);
    }
}

impl PartialEq for World {
    fn eq(&self, other: &Self) -> bool {
        self.rest == other.rest
    }
}

impl World {
    pub(super) fn new(scenario: &Scenario) -> Self {
        let mut client = Node::new(Instant::ZERO, 0, 8);
        let mut server = Node::new(Instant::ZERO, 1, scenario.server_limit);
        if scenario.dial == Dial::Early {
            get_ticket(Instant::ZERO, &mut client, &mut server);
        }
        if scenario.dial == Dial::Hello {
            server.take_hellos(Instant::ZERO);
        }
        let dials_left = [scenario.attempts, u8::from(scenario.dial == Dial::Rendezvous)];
        Self {
            nodes: [client, server].map(|node| Arc::new(Mutex::new(node))),
            rest: Rest { dials_left, faults_left: scenario.faults, ..Rest::default() },
        }
    }

    pub(super) fn node(&self, side: Side) -> MutexGuard<'_, Node> {
        self.nodes[side as usize].lock().unwrap()
    }

    /// Looks at every incarnation that either application has had.
    pub(super) fn with_ends<T>(&self, look: impl FnOnce(&[&End]) -> T) -> T {
        let nodes = SIDES.map(|side| self.node(side));
        look(&nodes.iter().flat_map(|node| &node.ends).collect::<Vec<&End>>())
    }

    /// Whether nothing more can happen but for a fault or a held packet.
    pub(super) fn is_at_rest(&self) -> bool {
        self.is_quiet() && self.next_timer(&SIDES).is_none()
    }

    fn is_quiet(&self) -> bool {
        self.rest.dials_left == [0; 2] && self.rest.on_the_way_to.iter().all(VecDeque::is_empty)
    }

    fn next_timer(&self, sides: &[Side]) -> Option<Instant> {
        sides.iter().filter_map(|&side| self.node(side).endpoint.poll_timeout()).min()
    }

    pub(super) fn actions(&self, scenario: &Scenario, actions: &mut Vec<Action>) {
        if self.rest.packets_sent > MOST_PACKETS {
            return;
        }
        let has_packet = |side: Side| !self.rest.on_the_way_to[side as usize].is_empty();
        let has_stream = |side: Side| self.node(side).oldest_stream().is_some();
        for side in SIDES {
            actions.extend((self.rest.dials_left[side as usize] > 0).then_some(Action::Dial(side)));
            actions.extend(has_packet(side).then_some(Action::Deliver(side)));
        }
        actions.extend((0..self.rest.held.len()).map(Action::Release));
        actions.extend((self.is_quiet() && !self.is_at_rest()).then_some(Action::Wait));
        if self.rest.faults_left == 0 {
            return;
        }
        let mut offer = |fault: Fault, is_possible: bool| {
            actions.extend(is_possible.then_some(Action::Fault(fault)));
        };
        for side in SIDES {
            offer(Fault::Hold(side), has_packet(side));
            offer(Fault::Duplicate(side), has_packet(side));
            offer(Fault::EarlyTimeout(side), !self.is_quiet());
            offer(Fault::GiveUp(side), self.node(side).endpoint.table.len() > 0);
            offer(Fault::Abort(side), has_stream(side));
            offer(Fault::Crash(side), true);
        }
        offer(Fault::Evict, scenario.dial == Dial::Early && scenario.server_limit > 1);
        offer(Fault::Succeed, scenario.servers_overlap);
        offer(Fault::HandOver, scenario.servers_overlap);
        offer(Fault::Rebind, has_stream(Side::Client));
    }

    /// Returns whether the action was possible.
    pub(super) fn apply(&mut self, scenario: &Scenario, action: Action) -> bool {
        match action {
            Action::Dial(side) => {
                self.rest.dials_left[side as usize] -= 1;
                let remote = self.node(SIDES[1 - side as usize]).address;
                let (dial, len) = (scenario.dial, scenario.request_len);
                self.change(side, TICK, |node, now| node.dial(now, remote, dial, len));
            }
            Action::Deliver(side) => {
                let datagram = self.take_next(side);
                self.deliver(&datagram);
            }
            Action::Release(index) => {
                let datagram = self.rest.held.remove(index);
                self.deliver(&datagram);
            }
            Action::Wait => {
                if self.rest.waits_after_failure == WAITS_AFTER_FAILURE {
                    self.rest.now = self.rest.now + AGES;
                } else {
                    self.rest.waits_after_failure += u8::from(self.rest.has_failure);
                }
                self.run_timers(&SIDES, AGES * 2);
            }
            Action::Fault(fault) => return self.suffer(fault),
        }
        true
    }

    fn suffer(&mut self, fault: Fault) -> bool {
        self.rest.faults_left -= 1;
        self.rest.has_failure |=
            !matches!(fault, Fault::Hold(_) | Fault::Duplicate(_) | Fault::EarlyTimeout(_));
        match fault {
            Fault::Hold(side) | Fault::Duplicate(side) => {
                let datagram = self.take_next(side);
                if fault == Fault::Duplicate(side) {
                    self.deliver(&datagram);
                }
                self.rest.held.push(datagram);
                self.rest.held.sort();
            }
            Fault::EarlyTimeout(side) => return self.run_timers(&[side], LONGEST_RETRY),
            Fault::GiveUp(side) => drop(self.change(side, AGES, Node::fire_timers)),
            Fault::Abort(side) => drop(self.change(side, Duration::ZERO, Node::abort)),
            Fault::Crash(side) => drop(self.change(side, TICK, Node::crash)),
            Fault::Succeed => drop(self.change(Side::Server, TICK, Node::succeed)),
            Fault::HandOver => drop(self.change(Side::Server, TICK, Node::hand_over)),
            Fault::Evict => drop(self.change(Side::Server, PAST_HOLD, |server, now| {
                get_ticket(now, &mut Node::new(now, 2, 1), server);
            })),
            Fault::Rebind => drop(self.change(Side::Client, Duration::ZERO, |client, _| {
                client.address.set_port(client.address.port() + 1);
                client.note("rebind");
            })),
        }
        true
    }

    fn take_next(&mut self, side: Side) -> Datagram {
        self.rest.on_the_way_to[side as usize].pop_front().unwrap()
    }

    fn deliver(&mut self, datagram: &Datagram) {
        let Some(side) = SIDES.into_iter().find(|&side| self.node(side).address == datagram.to)
        else {
            return;
        };
        let answers = self.change(side, Duration::ZERO, |node, now| node.receive(now, datagram));
        self.rest.reject_answered_reject |=
            datagram.is_reject() && answers.iter().any(Datagram::is_reject);
    }

    /// Fires timers in order until one sends something. Returns whether one did `within` that time.
    fn run_timers(&mut self, sides: &[Side], within: Duration) -> bool {
        let (limit, sent_before) = (self.rest.now + within, self.rest.packets_sent);
        while self.rest.packets_sent == sent_before {
            let Some(at) = self.next_timer(sides).filter(|&at| at <= limit) else { return false };
            for &side in sides {
                if self.next_timer(&[side]) == Some(at) {
                    self.change(side, at - self.rest.now, Node::fire_timers);
                }
            }
        }
        true
    }

    /// Lets `delay` pass, gives a side an input, and sends and returns its answers.
    fn change(
        &mut self,
        side: Side,
        delay: Duration,
        input: impl FnOnce(&mut Node, Instant),
    ) -> Vec<Datagram> {
        let mut node = self.node(side).clone();
        let rest = &mut self.rest;
        rest.now = rest.now + delay;
        input(&mut node, rest.now);
        let sent = node.run(rest.now);
        rest.packets_sent += sent.len() as u16;
        rest.on_the_way_to[1 - side as usize].extend(sent.iter().cloned());
        rest.histories[side as usize] = node.history;
        self.nodes[side as usize] = Arc::new(Mutex::new(node));
        sent
    }
}

/// A whole transaction without faults, which leaves the client with a ticket.
fn get_ticket(now: Instant, client: &mut Node, server: &mut Node) {
    let known_ends = server.ends.len();
    client.dial(now, server.address, Dial::Handshake, 0);
    while let sent = client.run(now)
        && !sent.is_empty()
    {
        for datagram in sent {
            server.receive(now, &datagram);
            server.run(now).iter().for_each(|answer| client.receive(now, answer));
        }
    }
    assert!(client.ends.pop().is_some_and(|end| end.has_read_end));
    server.ends.truncate(known_ends);
}
