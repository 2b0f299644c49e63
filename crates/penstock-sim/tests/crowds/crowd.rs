//! A server and its clients on either side of one bottleneck, making timed exchanges.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap, VecDeque};
use std::net::SocketAddr;
use std::time::Duration;

use bytes::Bytes;
use penstock_proto::{Config, Dial, Endpoint, Error, Event, StreamId, StreamOptions};
use penstock_sim::Link;
use penstock_sim::link::Counters;
use penstock_sim::runner::{NodeId, PipeId, Runner};

pub const MS: Duration = Duration::from_millis(1);
pub const SECOND: Duration = Duration::from_secs(1);
/// A request starts with its own length and that of its reply.
const HEADER: usize = 16;
static ZEROS: [u8; 1 << 18] = [0; 1 << 18];

/// One exchange.
#[derive(Clone, Copy, Debug)]
pub struct Ask {
    pub request: u64,
    pub reply: u64,
    /// The time after the last one began, or ended.
    pub wait: Duration,
}

impl Ask {
    pub fn fetch(reply: u64, wait: Duration) -> Self {
        Self { request: 64, reply, wait }
    }
}

/// A series of exchanges from one host.
pub struct User {
    pub host: usize,
    pub asks: Box<dyn Iterator<Item = Ask>>,
    /// Each exchange waits for the last to end. Otherwise they keep to a schedule.
    pub is_patient: bool,
    /// Each exchange has a connection of its own.
    pub redials: bool,
}

#[derive(Clone, Copy, Debug)]
pub struct Exchange {
    pub user: usize,
    pub began: Duration,
    /// `None` if it failed, or is not over.
    pub took: Option<Duration>,
}

/// One end of a stream.
#[derive(Default)]
struct End {
    unwritten: VecDeque<Bytes>,
    zeros_to_write: u64,
    /// A client's exchanges, each with what is unread of its reply.
    awaited: VecDeque<(usize, u64)>,
    /// What a server has read of the present request.
    header: Vec<u8>,
    read: u64,
}

pub struct Crowd {
    pub runner: Runner,
    pub server: NodeId,
    pub hosts: Vec<NodeId>,
    /// From the server, and to it.
    pub pipes: [PipeId; 2],
    pub exchanges: Vec<Exchange>,
    /// The bytes of replies that each user has read.
    pub received: Vec<u64>,
    config: Config,
    users: Vec<User>,
    next_asks: Vec<Option<Ask>>,
    kept: Vec<Option<StreamId>>,
    due: BinaryHeap<Reverse<(Duration, usize)>>,
    ends: BTreeMap<(NodeId, StreamId), End>,
    unfinished: usize,
}

impl Crowd {
    pub fn new(seed: u64, [down, up]: [Link; 2], config: &Config) -> Self {
        let mut runner = Runner::new(seed);
        let pipes = [down, up].map(|link| runner.add_pipe(link).unwrap());
        let server = add_node(&mut runner, 0, config);
        runner.endpoint(server).listen(1 << 20);
        let (hosts, exchanges, received, users, next_asks, kept, due, ends) = Default::default();
        let (config, unfinished) = (config.clone(), 0);
        Self {
            runner,
            server,
            hosts,
            pipes,
            exchanges,
            received,
            config,
            users,
            next_asks,
            kept,
            due,
            ends,
            unfinished,
        }
    }

    /// Adds a client host. Its packets cross `access`, if any, ahead of the bottleneck each way.
    pub fn add_host(&mut self, access: Option<Link>) -> usize {
        let host = add_node(&mut self.runner, self.hosts.len() + 1, &self.config);
        for (way, (from, to)) in [(self.server, host), (host, self.server)].into_iter().enumerate()
        {
            let own = access.map(|link| self.runner.add_pipe(link).unwrap());
            let path: Vec<PipeId> = own.into_iter().chain([self.pipes[way]]).collect();
            self.runner.set_path(from, to, &path);
        }
        self.hosts.push(host);
        self.hosts.len() - 1
    }

    pub fn add_user(&mut self, user: User) {
        self.users.push(user);
        self.next_asks.push(None);
        self.kept.push(None);
        self.received.push(0);
        self.plan_next(self.users.len() - 1);
    }

    pub fn change_links(&mut self, change: impl Fn(Link) -> Link) {
        for pipe in self.pipes {
            self.runner.set_link(pipe, change(self.runner.pipe(pipe).link())).unwrap();
        }
    }

    pub fn counters(&self) -> [Counters; 2] {
        self.pipes.map(|pipe| self.runner.pipe(pipe).counters())
    }

    /// No further exchange begins.
    pub fn stop_asking(&mut self) {
        self.due.clear();
        self.users.iter_mut().for_each(|user| user.asks = Box::new(std::iter::empty()));
    }

    pub fn run_until(&mut self, limit: Duration) {
        while self.step(limit) {}
    }

    /// Runs until every user is done, or the clock reaches `limit`.
    pub fn finish_by(&mut self, limit: Duration) {
        while (self.unfinished > 0 || !self.due.is_empty()) && self.step(limit) {}
    }

    /// The sorted times of the exchanges that began from then on. One that did not end counts until now.
    pub fn times_from(&self, from: Duration) -> Vec<Duration> {
        let now = self.runner.elapsed();
        let chosen = self.exchanges.iter().filter(|exchange| exchange.began >= from);
        let mut times: Vec<Duration> =
            chosen.map(|exchange| exchange.took.unwrap_or(now - exchange.began)).collect();
        times.sort();
        times
    }

    fn step(&mut self, limit: Duration) -> bool {
        while let Some(&Reverse((at, user))) = self.due.peek()
            && at <= self.runner.elapsed()
        {
            self.due.pop();
            self.begin(user);
        }
        // Sending makes room, and so raises events.
        while self.serve_events() {}
        self.runner.flush();
        while self.serve_events() {
            self.runner.flush();
        }
        let next = self.due.peek().map_or(limit, |Reverse((at, _))| limit.min(*at));
        self.runner.step(next) || next < limit
    }

    fn plan_next(&mut self, user: usize) {
        self.next_asks[user] = self.users[user].asks.next();
        if let Some(ask) = self.next_asks[user] {
            self.due.push(Reverse((self.runner.elapsed() + ask.wait, user)));
        }
    }

    fn begin(&mut self, user: usize) {
        let (ask, host) = (self.next_asks[user].unwrap(), self.hosts[self.users[user].host]);
        let stream = self.kept[user]
            .unwrap_or_else(|| self.runner.connect(host, self.server, Dial::OneOff).unwrap());
        self.kept[user] = (!self.users[user].redials).then_some(stream);

        let end = self.ends.entry((host, stream)).or_default();
        let mut first = [ask.request, ask.reply].map(u64::to_be_bytes).concat();
        first.resize(ask.request.min(1024) as usize, 0);
        let mut left = ask.request as usize - first.len();
        end.unwritten.push_back(first.into());
        while left > 0 {
            end.unwritten.push_back(Bytes::from_static(&ZEROS[..left.min(ZEROS.len())]));
            left = left.saturating_sub(ZEROS.len());
        }
        end.awaited.push_back((self.exchanges.len(), ask.reply));
        self.exchanges.push(Exchange { user, began: self.runner.elapsed(), took: None });
        self.unfinished += 1;
        if !self.users[user].is_patient {
            self.plan_next(user);
        }
        self.serve(host, stream);
    }

    /// Returns whether there were any.
    fn serve_events(&mut self) -> bool {
        let mut were_any = false;
        while let Some((node, event)) = self.runner.poll_event() {
            were_any = true;
            if let Event::Stream(stream) = event {
                self.serve(node, stream);
                continue;
            }
            while let Some(stream) = self.runner.endpoint(node).accept() {
                self.ends.insert((node, stream), End::default());
                self.serve(node, stream);
            }
        }
        were_any
    }

    fn serve(&mut self, node: NodeId, stream: StreamId) {
        let Some(end) = self.ends.get_mut(&(node, stream)) else { return };
        let (now, endpoint) = (self.runner.elapsed(), self.runner.endpoint(node));
        let (mut ended, mut is_open) = (Vec::new(), true);
        while is_open && endpoint.is_readable(stream) {
            let read = endpoint.read(stream, |piece| {
                if node == self.server {
                    end.take_request(piece);
                }
                piece.len()
            });
            let mut len = read.ok().flatten().unwrap_or(0) as u64;
            is_open = len > 0;
            while let Some((index, unread)) = end.awaited.front_mut().filter(|_| len > 0) {
                let (exchange, part) = (&mut self.exchanges[*index], len.min(*unread));
                (*unread, len) = (*unread - part, len - part);
                self.received[exchange.user] += part;
                if *unread == 0 {
                    exchange.took = Some(now - exchange.began);
                    ended.push(exchange.user);
                    end.awaited.pop_front();
                }
            }
        }
        is_open = is_open && end.write(endpoint, stream).is_ok();
        if !is_open || ended.iter().any(|&user| self.users[user].redials) {
            endpoint.release(stream);
            ended.extend(end.awaited.iter().map(|&(index, _)| self.exchanges[index].user));
            ended.iter().for_each(|&user| self.kept[user] = None);
            self.ends.remove(&(node, stream));
        }
        for user in ended {
            self.unfinished -= 1;
            if self.users[user].is_patient {
                self.plan_next(user);
            }
        }
    }
}

impl End {
    fn take_request(&mut self, mut piece: &[u8]) {
        while !piece.is_empty() {
            let wanted = self.field(0).unwrap_or(HEADER as u64) - self.read;
            let part = piece.split_off(..piece.len().min(wanted as usize)).unwrap();
            self.header.extend(part.iter().take(HEADER - self.header.len()));
            self.read += part.len() as u64;
            if self.field(0) == Some(self.read) {
                self.zeros_to_write += self.field(1).unwrap();
                (self.header, self.read) = (Vec::new(), 0);
            }
        }
    }

    fn field(&self, index: usize) -> Option<u64> {
        (self.header.len() == HEADER).then(|| u64::from_be_bytes(self.header.as_chunks().0[index]))
    }

    fn write(&mut self, endpoint: &mut Endpoint, stream: StreamId) -> Result<(), Error> {
        loop {
            if self.unwritten.is_empty() && self.zeros_to_write > 0 {
                let len = self.zeros_to_write.min(ZEROS.len() as u64);
                self.unwritten.push_back(Bytes::from_static(&ZEROS[..len as usize]));
                self.zeros_to_write -= len;
            }
            let Some(next) = self.unwritten.front_mut() else {
                endpoint.push(stream);
                return Ok(());
            };
            if !endpoint.is_writable(stream) || endpoint.write_bytes(stream, next)? == 0 {
                return Ok(());
            }
            if next.is_empty() {
                self.unwritten.pop_front();
            }
        }
    }
}

fn add_node(runner: &mut Runner, index: usize, config: &Config) -> NodeId {
    let address = SocketAddr::from(([10, 0, (index >> 8) as u8, index as u8], 4000));
    let node = runner.add_endpoint(address, config).unwrap();
    let mut options = StreamOptions::default();
    options.nodelay = true;
    runner.endpoint(node).set_default_options(options);
    node
}

/// Of sorted values.
pub fn percentile<T: Copy>(sorted: &[T], percent: usize) -> T {
    sorted[(sorted.len() - 1) * percent / 100]
}
