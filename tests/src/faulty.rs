//! The real network, with errors put in where a test asks for them.

use std::collections::VecDeque;
use std::io;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex, MutexGuard};
use std::task::Context;

use penstock::seam::{
    BulkAbility, Incoming, Instant, Network, Open, OsNetwork, Outgoing, PeerError, PortableNetwork,
    Resolving, Socket,
};

type SendRule = Box<dyn FnMut(&Outgoing<'_>) -> Option<i32> + Send>;
type ReceiveRule = Box<dyn FnMut() -> Option<i32> + Send>;

/// The faults of all of a [`FaultyNetwork`]'s sockets, and counts of their calls.
#[derive(Default)]
pub struct Faults {
    /// Gives the error number with which a send fails, if it does.
    pub on_send: Option<SendRule>,
    /// Gives the error number with which a receive fails, if it does.
    pub on_receive: Option<ReceiveRule>,
    /// ICMP errors waiting to be collected: the packet's destination, its bytes and the error number.
    pub icmp: VecDeque<(SocketAddr, Vec<u8>, i32)>,
    /// Calls to send or receive.
    pub calls: u64,
    /// Calls that were made to fail.
    pub injected: u64,
    /// The most packets that the OS was given in one call.
    pub largest_batch: usize,
    /// A socket has been taken off the reactor, and none has been put on it since.
    pub is_detached: bool,
}

/// Clones share their faults.
#[derive(Clone, Default)]
pub struct FaultyNetwork {
    faults: Arc<Mutex<Faults>>,
    is_portable: bool,
}

impl FaultyNetwork {
    /// With the sockets of systems other than Linux beneath it.
    pub fn portable() -> Self {
        Self { is_portable: true, ..Self::default() }
    }

    /// The rules and counters.
    pub fn faults(&self) -> MutexGuard<'_, Faults> {
        self.faults.lock().expect("no rule panics")
    }

    /// Replaces the rule for sends.
    pub fn fail_sends(&self, rule: impl FnMut(&Outgoing<'_>) -> Option<i32> + Send + 'static) {
        self.faults().on_send = Some(Box::new(rule));
    }

    /// Replaces the rule for receives.
    pub fn fail_receives(&self, rule: impl FnMut() -> Option<i32> + Send + 'static) {
        self.faults().on_receive = Some(Box::new(rule));
    }

    /// Removes both rules.
    pub fn mend(&self) {
        let mut faults = self.faults();
        (faults.on_send, faults.on_receive) = (None, None);
    }

    fn consult(&self, rule: impl FnOnce(&mut Faults) -> Option<i32>) -> io::Result<()> {
        let mut faults = self.faults();
        faults.calls += 1;
        let Some(code) = rule(&mut faults) else { return Ok(()) };
        faults.injected += 1;
        Err(io::Error::from_raw_os_error(code))
    }
}

impl Network for FaultyNetwork {
    fn open(&self, request: &Open) -> io::Result<Box<dyn Socket>> {
        let network: &dyn Network = if self.is_portable { &PortableNetwork } else { &OsNetwork };
        Ok(Box::new(FaultySocket { real: network.open(request)?, network: self.clone() }))
    }

    fn resolve(&self, name: &str, port: u16) -> Resolving {
        OsNetwork.resolve(name, port)
    }

    fn now(&self) -> Instant {
        OsNetwork.now()
    }

    fn seed(&self) -> [u8; 32] {
        OsNetwork.seed()
    }

    fn has_tcp(&self) -> bool {
        true
    }
}

struct FaultySocket {
    real: Box<dyn Socket>,
    network: FaultyNetwork,
}

impl Socket for FaultySocket {
    fn send(&self, outgoing: &Outgoing<'_>) -> io::Result<()> {
        self.network.consult(|faults| faults.on_send.as_mut()?(outgoing))?;
        let mut faults = self.network.faults();
        faults.largest_batch = faults.largest_batch.max(outgoing.packets().count());
        self.real.send(outgoing)
    }

    fn receive(&self, buffer: &mut [u8], arrivals: &mut [Incoming]) -> io::Result<usize> {
        // As in Linux, a queued ICMP error fails the next receive.
        self.network.consult(|faults| match faults.icmp.front() {
            Some(&(.., code)) => Some(code),
            None => faults.on_receive.as_mut()?(),
        })?;
        self.real.receive(buffer, arrivals)
    }

    fn next_peer_error(&self, quote: &mut [u8]) -> Option<PeerError> {
        let Some((destination, packet, code)) = self.network.faults().icmp.pop_front() else {
            return self.real.next_peer_error(quote);
        };
        let quoted = packet.len().min(quote.len());
        quote[..quoted].copy_from_slice(&packet[..quoted]);
        let error = io::Error::from_raw_os_error(code);
        Some(PeerError { destination, error, max_payload: None, quoted })
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        self.real.local_addr()
    }

    fn connect(&mut self, remote: SocketAddr) -> io::Result<()> {
        self.real.connect(remote)
    }

    fn poll_arrival(&self, cx: &mut Context<'_>) -> io::Result<bool> {
        self.network.faults().is_detached = false;
        self.real.poll_arrival(cx)
    }

    fn detach(&self) {
        self.network.faults().is_detached = true;
        self.real.detach();
    }

    fn prepare_for_bulk(&mut self, buffer_size: usize, offload: bool) -> BulkAbility {
        self.real.prepare_for_bulk(buffer_size, offload)
    }

    fn allow_neighbours(&mut self, allowed: bool) -> io::Result<()> {
        self.real.allow_neighbours(allowed)
    }

    fn os(&self) -> Option<&socket2::Socket> {
        self.real.os()
    }
}
