//! Carries datagrams along paths of pipes.

use std::collections::BTreeMap;
use std::time::Duration;

use super::alarms::Alarms;
use super::{Datagram, NodeId, Verdict};
use crate::link::{Link, LinkError, Pipe};

/// One of a [`Runner`](super::Runner)'s pipes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PipeId(usize);

/// Where the rest of a datagram's path starts in `Network::hops`; `None` if it has no path.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Progress(Option<usize>);

#[derive(Debug, Default)]
pub(super) struct Network {
    pipes: Vec<Pipe<Datagram>>,
    arrivals: Alarms,
    /// Every path ever set, each ended by `None`, so that a packet under way keeps its own.
    hops: Vec<Option<PipeId>>,
    paths: BTreeMap<(NodeId, NodeId), Progress>,
    /// By time of release, then by order of holding.
    held: BTreeMap<(Duration, u64), Datagram>,
    held_so_far: u64,
}

impl Network {
    pub fn add_pipe(&mut self, pipe: Pipe<Datagram>) -> PipeId {
        self.pipes.push(pipe);
        PipeId(self.pipes.len() - 1)
    }

    pub fn pipe(&self, id: PipeId) -> &Pipe<Datagram> {
        &self.pipes[id.0]
    }

    pub fn set_link(&mut self, now: Duration, id: PipeId, link: Link) -> Result<(), LinkError> {
        self.change(id, |pipe| pipe.set_link(now, link))
    }

    fn change<T>(&mut self, id: PipeId, change: impl FnOnce(&mut Pipe<Datagram>) -> T) -> T {
        let result: T = change(&mut self.pipes[id.0]);
        self.arrivals.set(id.0, self.pipes[id.0].next_arrival());
        result
    }

    pub fn set_path(&mut self, from: NodeId, to: NodeId, pipes: &[PipeId]) {
        self.paths.insert((from, to), Progress(Some(self.hops.len())));
        self.hops.extend(pipes.iter().copied().map(Some).chain([None]));
    }

    pub fn path(&self, from: NodeId, to: NodeId) -> Option<Progress> {
        self.paths.get(&(from, to)).copied()
    }

    pub fn send(&mut self, now: Duration, path: Progress, verdict: Verdict, mut packet: Datagram) {
        packet.progress = path;
        match verdict {
            Verdict::Drop => return,
            Verdict::Delay(delay) => return self.hold(now.saturating_add(delay), packet),
            Verdict::Duplicate(delay) => self.hold(now.saturating_add(delay), packet.clone()),
            Verdict::Pass => {}
        }
        if let Some(arrived) = self.forward(now, packet) {
            self.deliver_at(now, arrived);
        }
    }

    pub fn deliver_at(&mut self, time: Duration, datagram: Datagram) {
        self.hold(time, Datagram { progress: Progress(None), ..datagram });
    }

    pub fn next_event(&self) -> Option<Duration> {
        let release = self.held.first_key_value().map(|(&(time, _), _)| time);
        self.arrivals.next().into_iter().chain(release).min()
    }

    /// Moves on all that is due, until a datagram comes to the end of its path.
    pub fn pop(&mut self, now: Duration) -> Option<Datagram> {
        loop {
            let datagram = match self.held.first_entry().filter(|entry| entry.key().0 <= now) {
                Some(entry) => entry.remove(),
                None => {
                    let due = PipeId(self.arrivals.due(now).next()?);
                    let Some(datagram) = self.change(due, |pipe| pipe.pop(now)) else { continue };
                    datagram
                }
            };
            if let Some(arrived) = self.forward(now, datagram) {
                return Some(arrived);
            }
        }
    }

    /// Pushes a datagram into its next pipe, or gives it back if there is none.
    fn forward(&mut self, now: Duration, mut datagram: Datagram) -> Option<Datagram> {
        let Progress(Some(hop)) = datagram.progress else { return Some(datagram) };
        let Some(pipe) = self.hops[hop] else { return Some(datagram) };
        datagram.progress = Progress(Some(hop + 1));
        self.change(pipe, |pipe| pipe.push(now, datagram));
        None
    }

    fn hold(&mut self, until: Duration, datagram: Datagram) {
        self.held.insert((until, self.held_so_far), datagram);
        self.held_so_far += 1;
    }
}
