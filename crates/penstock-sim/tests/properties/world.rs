//! Runs one scenario to its end.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Duration;

use penstock_proto::{Arrival, Checked, Event, Lent, Route, StreamId};
use penstock_sim::Link;
use penstock_sim::runner::{NodeId, PipeId, Runner, Verdict};
use penstock_wire::{Body, Packet};

use crate::application::{Application, Turn};
use crate::ledger::{Ledger, RejectWatch};
use crate::scenario::{Call, Dice, Happening, Role, Scenario};
use crate::senders::SenderWatch;

/// Far more than the slowest scenario needs, in virtual time.
const LONGEST_RUN: Duration = Duration::from_secs(4 * 3600);
const BACKLOG: usize = 1024;

/// How often each thing of interest happened.
pub type Tally = BTreeMap<&'static str, u64>;

pub struct World {
    runner: Runner,
    dice: Dice,
    scenario: Scenario,
    nodes: [NodeId; 2],
    pipes: [PipeId; 2],
    applications: [BTreeMap<StreamId, Application>; 2],
    ledger: Ledger,
    rejects: Rc<RefCell<RejectWatch>>,
    senders: [SenderWatch; 2],
    tally: Tally,
    is_verbose: bool,
}

impl World {
    pub fn new(seed: u64, is_verbose: bool) -> Self {
        let (mut dice, mut runner) = (Dice::new(!seed), Runner::new(seed));
        let scenario = Scenario::draw(&mut dice);
        if is_verbose {
            println!("{scenario:?}");
        }
        runner.set_timers(scenario.timer_granularity, Duration::ZERO);
        let nodes = [0, 1].map(|side| {
            let address = SocketAddr::from(([10, 0, 0, 1 + side as u8], 7000));
            let node = runner.add_endpoint(address, &scenario.configs[side]).unwrap();
            runner.endpoint(node).listen(BACKLOG);
            node
        });
        let pipes = [0, 1].map(|side| {
            let pipe = runner.add_pipe(scenario.links[side]).unwrap();
            runner.set_path(nodes[side], nodes[1 - side], &[pipe]);
            pipe
        });
        let rejects = Rc::new(RefCell::new(RejectWatch::default()));
        let watch = Rc::clone(&rejects);
        runner.set_filter(move |now, datagram| {
            let packet = Packet::decode(&datagram.bytes).expect("only sound packets are sent");
            if is_verbose {
                println!("{now:>14?} sent    {packet}");
            }
            watch.borrow_mut().on_sent(&packet);
            Verdict::Pass
        });
        let (applications, ledger, tally) = Default::default();
        Self {
            runner,
            dice,
            scenario,
            nodes,
            pipes,
            applications,
            ledger,
            rejects,
            senders: Default::default(),
            tally,
            is_verbose,
        }
    }

    pub fn run(mut self) -> Tally {
        loop {
            let now = self.runner.elapsed();
            while let Some((_, next)) = self.scenario.happenings.pop_if(|(at, _)| *at <= now) {
                self.happen(next);
            }
            // Sending can raise events, and the applications' answers can give more to send.
            self.serve_applications();
            self.runner.flush();
            while self.serve_applications() {
                self.runner.flush();
            }
            self.rejects.borrow_mut().on_answers_sent();
            for (watch, node) in self.senders.iter_mut().zip(self.nodes) {
                watch
                    .check(now, self.runner.is_running(node).then(|| &*self.runner.endpoint(node)));
            }

            let pauses = self.applications.iter().flat_map(BTreeMap::values);
            let pauses = pauses.filter_map(Application::wakes_at);
            let next = pauses.chain(self.scenario.happenings.last().map(|&(at, _)| at)).min();
            if !self.step(next.unwrap_or(LONGEST_RUN)) && next.is_none() {
                return self.finish();
            }
        }
    }

    fn count(&mut self, name: &'static str, count: u64) {
        *self.tally.entry(name).or_default() += count;
    }

    fn happen(&mut self, happening: Happening) {
        match happening {
            Happening::Call(call) => self.dial(call),
            Happening::Partition { direction, is_cut } => {
                self.change_link(direction, |link| link.partitioned(is_cut));
            }
            Happening::Mtu { direction, bytes } => {
                self.change_link(direction, |link| link.mtu(bytes))
            }
            Happening::Move { side, changes_ip } => {
                let mut address = self.runner.address(self.nodes[side]);
                address.set_port(address.port() + 1);
                if changes_ip {
                    address.set_ip([10, 1, address.port() as u8, 1 + side as u8].into());
                }
                self.runner.set_address(self.nodes[side], address);
            }
            Happening::Crash(side) => {
                self.count("streams in a crash", self.applications[side].len() as u64);
                self.applications[side].clear();
                self.runner.crash(self.nodes[side]);
            }
            Happening::Exit(side) if self.runner.is_running(self.nodes[side]) => {
                self.count("streams in an exit", self.applications[side].len() as u64);
                for application in self.applications[side].values() {
                    self.ledger.of(application.local).has_finished_writing = true;
                }
                self.runner.endpoint(self.nodes[side]).begin_exit();
            }
            Happening::Restart(side) if !self.runner.is_running(self.nodes[side]) => {
                self.runner.restart(self.nodes[side]);
                self.runner.endpoint(self.nodes[side]).listen(BACKLOG);
            }
            Happening::Exit(_) | Happening::Restart(_) => {}
        }
    }

    fn change_link(&mut self, direction: usize, change: impl FnOnce(Link) -> Link) {
        let link = &mut self.scenario.links[direction];
        *link = change(*link);
        self.runner.set_link(self.pipes[direction], *link).unwrap();
    }

    fn dial(&mut self, call: Call) {
        let (from, to) = (self.nodes[call.from], self.nodes[1 - call.from]);
        if self.runner.is_running(from) {
            let id = self.runner.connect(from, to, call.dial).unwrap();
            self.start(call.from, id, call.client.clone(), Some(call));
        }
    }

    fn accept(&mut self, side: usize) {
        while let Some(id) = self.runner.endpoint(self.nodes[side]).accept() {
            let client = self.runner.endpoint(self.nodes[side]).incarnations(id).1.unwrap();
            let call = self.ledger.of(client).call.as_ref().expect("property 2: not a client");
            let role = call.server.clone();
            self.start(side, id, role, None);
        }
    }

    fn start(&mut self, side: usize, id: StreamId, role: Role, call: Option<Call>) {
        let now = self.runner.elapsed();
        let application = Application::new(now, self.runner.endpoint(self.nodes[side]), id, role);
        self.ledger.create(application.local, call);
        self.applications[side].insert(id, application);
    }

    /// Returns whether any application ran.
    fn serve_applications(&mut self) -> bool {
        let (now, mut any_ran) = (self.runner.elapsed(), false);
        for side in 0..2 {
            if !self.runner.is_running(self.nodes[side]) {
                continue;
            }
            let mut woken = Vec::new();
            while let Some(event) = self.runner.endpoint(self.nodes[side]).poll_event() {
                match event {
                    Event::Stream(id) => woken.push(id),
                    _ => self.accept(side),
                }
            }
            let applications = &mut self.applications[side];
            let is_due = |one: &&Application| one.wakes_at().is_some_and(|at| at <= now);
            woken.extend(applications.values().filter(is_due).map(|one| one.id));

            let endpoint = self.runner.endpoint(self.nodes[side]);
            let mut turn = Turn { now, endpoint, ledger: &mut self.ledger, dice: &mut self.dice };
            for id in woken {
                any_ran = true;
                if applications.get_mut(&id).is_some_and(|one| !one.run(&mut turn)) {
                    applications.remove(&id);
                }
            }
        }
        any_ran
    }

    /// One step of the runner, in which a waiting reader may take bytes straight from a packet.
    fn step(&mut self, limit: Duration) -> bool {
        let (mut lent_bytes, mut repaired) = (0, None);
        let stepped = self.runner.step_with(limit, |node, endpoint, now, datagram| {
            let (route, bytes) = (Route::new(datagram.from), &datagram.bytes);
            if self.is_verbose
                && let Ok(packet) = Packet::decode(bytes)
            {
                println!("{:>14?} arrived {packet}", Duration::from_nanos(now.as_nanos()));
            }
            self.rejects.borrow_mut().on_arrival(bytes);
            let applications = &self.applications[usize::from(node == self.nodes[1])];
            // The reader is sometimes another stream's, which must then get nothing.
            let (destination, _) = Packet::quoted_ends(bytes).unwrap();
            let owner = applications.values().find(|one| one.local == destination);
            if let Ok(Packet { body: Body::Repair(_), .. }) = Packet::decode(bytes) {
                repaired =
                    owner.map(|one| (node, one.id, endpoint.stream_stats(one.id).bytes_rebuilt));
            }
            let owner = owner.filter(|_| self.dice.chance(0.9)).or(applications.values().next());
            let waiting = owner.filter(|one| self.ledger.of(one.local).opened_to.is_some());
            let Some((reader, room)) =
                waiting.and_then(|one| Some((one, one.lent_room(&mut self.dice)?)))
            else {
                return endpoint.handle_packet(now, route, datagram.ecn, bytes);
            };
            let sink = &mut |piece: &[u8]| {
                let len = piece.len().min(room);
                self.ledger.note_read(reader.local, &piece[..len]);
                lent_bytes += len as u64;
                len
            };
            let lent = &mut Lent { stream: reader.id, sink };
            let arrival = Arrival { now, route, ecn: datagram.ecn, waited: Duration::ZERO };
            Checked::split(bytes, bytes.len(), None, |checked| {
                endpoint.handle_checked(&arrival, (checked, bytes), Some(lent));
            });
        });
        if let Some((node, id, before)) = repaired {
            let after: u64 = self.runner.endpoint(node).stream_stats(id).bytes_rebuilt;
            self.count("bytes rebuilt", after - before);
        }
        if lent_bytes > 0 {
            self.count("bytes read directly", lent_bytes);
        }
        stepped
    }

    fn finish(mut self) -> Tally {
        for node in self.nodes {
            let endpoint = self.runner.endpoint(node);
            let left =
                endpoint.streams().map(|id| (endpoint.incarnations(id), endpoint.stream_stats(id)));
            let left: Vec<_> = left.collect();
            assert!(left.is_empty(), "properties 4 and 5: these never ended: {left:?}");
            let stats = endpoint.stats();
            assert_eq!((stats.connections, stats.buffered_bytes), (0, 0), "property 5");
            assert_eq!(endpoint.poll_timeout(), None, "property 5: a timer is left");
            assert_eq!(stats.dropped_invalid, 0, "an honest peer's packet was found invalid");
            self.count("packets", stats.packets_sent);
            self.count("corrupt packets", stats.dropped_corrupt);
            self.count("duplicate packets", stats.dropped_duplicate);
            self.count("stale packets", stats.dropped_stale);
            self.count("packets over a limit", stats.dropped_over_limit);
            self.count("migrations", stats.migrations);
            self.count("early openings", stats.early_accepted);
        }
        self.ledger.check_pairs();
        if !self.scenario.has_failures {
            self.ledger.check_delivery();
        }
        for account in std::mem::take(&mut self.ledger.accounts).into_values() {
            self.count("bytes read", account.read);
            self.count("streams read to the end", u64::from(account.saw_end));
            self.count("streams cut short", u64::from(!account.saw_end));
        }
        let rejects = self.rejects.borrow().rejects;
        self.count("rejects", rejects);
        self.count("bytes rebuilt", 0);
        self.tally
    }
}
