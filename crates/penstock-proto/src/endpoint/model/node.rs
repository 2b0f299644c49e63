//! An endpoint with an application that makes or serves transactions, and a record of them.

use std::cell::RefCell;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::net::SocketAddr;
use std::sync::Arc;

use penstock_wire::{Body, Incarnation, Packet};

use crate::congestion::{Congestion, Controller, Start};
use crate::{Config, Dial, Ecn, Endpoint, Error, Instant, MAX_BATCH_BYTES, Route, StreamId};

/// Lets endpoints be cloned. The model uses the one controller that has no state.
impl Clone for Box<dyn Controller> {
    fn clone(&self) -> Self {
        assert_eq!(self.window(), u64::MAX, "only `Congestion::Unlimited` can be cloned");
        Congestion::Unlimited.build(&Start::default()).unwrap()
    }
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct Datagram {
    pub(super) from: SocketAddr,
    pub(super) to: SocketAddr,
    pub(super) bytes: Arc<[u8]>,
}

impl Datagram {
    pub(super) fn is_reject(&self) -> bool {
        matches!(Packet::decode(&self.bytes).unwrap().body, Body::Reject(_))
    }
}

/// What an application saw of one incarnation. It outlives the stream, and a crash.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct End {
    stream: Option<StreamId>,
    pub(super) has_dialled: bool,
    pub(super) local: Incarnation,
    /// Every incarnation that it has been open to.
    pub(super) peers: Vec<Incarnation>,
    /// No byte is written twice in a run, so each tells where it came from.
    pub(super) written: Vec<u8>,
    pub(super) read: Vec<u8>,
    pub(super) has_read_end: bool,
    pub(super) error: Option<Error>,
}

#[derive(Clone, Debug)]
pub(super) struct Node {
    pub(super) endpoint: Endpoint,
    /// One that has given up the address, and may take it again.
    resting: Option<Box<Endpoint>>,
    pub(super) address: SocketAddr,
    pub(super) ends: Vec<End>,
    /// Its application greets each stream, and trusts it once that is acknowledged, as TLS does.
    takes_hellos: bool,
    place: u8,
    next_byte: u8,
    /// A hash of every input that had an effect. The node is a function of its inputs, so this is
    /// its fingerprint, and no new field of the endpoint can be left out of it.
    pub(super) history: u64,
}

impl Node {
    pub(super) fn new(now: Instant, index: u8, max_connections: usize) -> Self {
        let config = Config::new().congestion(Congestion::Unlimited).max_payload(1);
        let config = config.max_cached_peers(1).max_connections(max_connections);
        let mut endpoint = Endpoint::new(now, config.validate().unwrap(), [index; 32]);
        endpoint.set_place(&[index]);
        endpoint.listen(8);
        let address = SocketAddr::from(([192, 0, 2, index], 1000));
        let (next_byte, history) = (index * 64, index.into());
        Self {
            endpoint,
            resting: None,
            address,
            ends: Vec::new(),
            takes_hellos: false,
            place: index,
            next_byte,
            history,
        }
    }

    pub(super) fn take_hellos(&mut self, now: Instant) {
        self.takes_hellos = true;
        self.endpoint.take_hellos(now);
    }

    pub(super) fn note(&mut self, input: impl Hash) {
        let mut hasher = DefaultHasher::new();
        (self.history, input).hash(&mut hasher);
        self.history = hasher.finish();
    }

    pub(super) fn dial(&mut self, now: Instant, remote: SocketAddr, dial: Dial, len: usize) {
        self.note(("dial", now, remote));
        let id = self.endpoint.connect(now, remote, dial).unwrap();
        self.ends.push(End { stream: Some(id), has_dialled: true, ..End::default() });
        self.write(self.ends.len() - 1, id, len);
        self.endpoint.shutdown(id);
    }

    fn write(&mut self, end: usize, id: StreamId, len: usize) {
        for _ in 0..len {
            self.next_byte += 1;
            if self.endpoint.write(id, &[self.next_byte]) == Ok(1) {
                self.ends[end].written.push(self.next_byte);
            }
        }
    }

    pub(super) fn receive(&mut self, now: Instant, datagram: &Datagram) {
        let ignored = |endpoint: &Endpoint| {
            endpoint.shared.stats.dropped_stale + endpoint.shared.stats.dropped_duplicate
        };
        let before = ignored(&self.endpoint);
        let route = Route::new(datagram.from);
        self.endpoint.handle_packet(now, route, Ecn::NotCapable, &datagram.bytes);
        if ignored(&self.endpoint) == before {
            self.note((now, datagram));
        }
    }

    pub(super) fn fire_timers(&mut self, now: Instant) {
        self.note(("timeout", now));
        self.endpoint.handle_timeout(now);
    }

    pub(super) fn oldest_stream(&self) -> Option<StreamId> {
        self.ends.iter().find_map(|end| end.stream)
    }

    pub(super) fn abort(&mut self, now: Instant) {
        self.note(("abort", now));
        self.oldest_stream().into_iter().for_each(|id| self.endpoint.abort(id));
    }

    pub(super) fn crash(&mut self, now: Instant) {
        self.note(("crash", now));
        self.replace_endpoint(now, self.new_endpoint(now));
    }

    pub(super) fn succeed(&mut self, now: Instant) {
        self.note(("succeed", now));
        self.place += 16;
        self.replace_endpoint(now, self.new_endpoint(Instant::ZERO));
        self.resting = None;
    }

    pub(super) fn hand_over(&mut self, now: Instant) {
        self.note(("hand over", now));
        let mut next = match self.resting.take() {
            Some(resting) => *resting,
            None => self.new_endpoint(now),
        };
        next.reconfigure(now, next.settings().clone());
        let mut last = self.replace_endpoint(now, next);
        last.stop_listening();
        for id in last.streams().collect::<Vec<StreamId>>() {
            last.abort(id);
            last.release(id);
        }
        self.resting = Some(Box::new(last));
    }

    fn new_endpoint(&self, since: Instant) -> Endpoint {
        let mut seed = [0; 32];
        seed[..8].copy_from_slice(&self.history.to_be_bytes());
        let mut endpoint = Endpoint::new(since, self.endpoint.settings().clone(), seed);
        endpoint.set_place(&[self.place]);
        endpoint
    }

    fn replace_endpoint(&mut self, now: Instant, mut next: Endpoint) -> Endpoint {
        next.listen(8);
        if self.takes_hellos {
            next.take_hellos(now);
        }
        self.ends.iter_mut().for_each(|end| end.stream = None);
        std::mem::replace(&mut self.endpoint, next)
    }

    /// Lets the application do all that it can, and returns what the endpoint then sends.
    pub(super) fn run(&mut self, now: Instant) -> Vec<Datagram> {
        thread_local! {
            static BUFFER: RefCell<Vec<u8>> = RefCell::new(vec![0; MAX_BATCH_BYTES]);
        }
        while let Some(id) = self.endpoint.accept() {
            self.ends.push(End { stream: Some(id), ..End::default() });
            self.write(self.ends.len() - 1, id, self.takes_hellos.into());
        }
        (0..self.ends.len()).for_each(|index| self.serve(index));
        BUFFER.with_borrow_mut(|buffer| {
            let sent = std::iter::from_fn(|| {
                let transmit = self.endpoint.poll_transmit(now, buffer, 1)?;
                let bytes = buffer[..transmit.len].into();
                Some(Datagram { from: self.address, to: transmit.route.remote, bytes })
            });
            sent.collect()
        })
    }

    /// Reads to the end of the stream, answers if this is the server, and lets go.
    fn serve(&mut self, index: usize) {
        let end = &mut self.ends[index];
        let Some(id) = end.stream else { return };
        let (local, peer) = self.endpoint.incarnations(id);
        end.local = local;
        if self.takes_hellos && !self.endpoint.is_acknowledged(id) {
            end.error = self.endpoint.error(id);
            if end.error.is_none() {
                return;
            }
            end.stream = None;
            return self.endpoint.release(id);
        }
        end.peers.extend(peer.filter(|peer| !end.peers.contains(peer)));
        while !end.has_read_end && end.error.is_none() {
            match self.endpoint.read_bytes(id) {
                // A delay would only add states in which nothing else can differ.
                Ok(None) => return self.endpoint.flush_ack(id),
                Ok(Some(bytes)) if bytes.is_empty() => end.has_read_end = true,
                Ok(Some(bytes)) => end.read.extend(bytes),
                Err(error) => end.error = Some(error),
            }
        }
        end.stream = None;
        if !end.has_dialled {
            self.write(index, id, 1);
        }
        self.endpoint.flush_ack(id);
        self.endpoint.release(id);
    }
}
