//! A port's socket, as many threads use it at once. Nothing here takes the port's lock.

use std::io::{self, ErrorKind, IoSlice};
use std::net::SocketAddr;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Mutex, RwLock};

use penstock_proto::{Ecn, Route, Settings};

use crate::lock::{lock, read, write};
use crate::network::{Incoming, Outgoing, PeerError, Socket, split_packets};
use crate::observe::{Direction, Observed, Observer};
use crate::os::errors;

const SEND_TRIES: usize = 3;
/// The most errors taken from the socket in one go.
pub(super) const MOST_ERRORS: usize = 64;
pub(super) const CALLBACK_PANICKED: &str = "a callback panicked while the socket was being served";

/// An ICMP error, with the start of the packet that drew it.
pub(crate) struct Report {
    pub(super) error: PeerError,
    quote: [u8; 64],
}

impl Report {
    pub(super) fn quote(&self) -> &[u8] {
        &self.quote[..self.error.quoted.min(self.quote.len())]
    }
}

pub(crate) struct PortSocket {
    /// `None` once closed. Closing waits for the calls that are in progress.
    socket: RwLock<Option<Box<dyn Socket>>>,
    /// The most packets in one send, or zero until the socket is prepared for bulk.
    max_packets: AtomicUsize,
    is_observed: AtomicBool,
    observer: Mutex<Option<Box<(Observer, SocketAddr)>>>,
}

impl PortSocket {
    pub(super) fn new(socket: Box<dyn Socket>) -> Self {
        let (max_packets, is_observed, observer) = Default::default();
        Self { socket: RwLock::new(Some(socket)), max_packets, is_observed, observer }
    }

    /// Gives `None` if the socket has closed.
    pub(crate) fn with<T>(&self, call: impl FnOnce(&dyn Socket) -> T) -> Option<T> {
        read(&self.socket).as_deref().map(call)
    }

    pub(crate) fn change<T>(&self, call: impl FnOnce(&mut dyn Socket) -> T) -> Option<T> {
        write(&self.socket).as_mut().map(|socket| call(&mut **socket))
    }

    pub(super) fn close(&self) -> Option<Box<dyn Socket>> {
        self.observe(None);
        write(&self.socket).take()
    }

    pub(super) fn is_prepared(&self) -> bool {
        self.max_packets.load(Ordering::Relaxed) > 0
    }

    pub(crate) fn max_packets(&self) -> usize {
        self.max_packets.load(Ordering::Relaxed).max(1)
    }

    /// Returns the payload bytes that the socket can queue, if that is known.
    pub(super) fn prepare_for_bulk(&self, settings: &Settings) -> Option<u64> {
        let ability = self
            .change(|socket| socket.prepare_for_bulk(settings.socket_buffer, settings.offload))?;
        self.max_packets.store(ability.max_packets, Ordering::Relaxed);
        ability.capacity
    }

    /// The observer comes with the socket's address.
    pub(crate) fn observe(&self, observer: Option<(Observer, SocketAddr)>) {
        self.is_observed.store(observer.is_some(), Ordering::Relaxed);
        let _old = std::mem::replace(&mut *lock(&self.observer), observer.map(Box::new));
    }

    /// Runs `call`, and shows its packets to any observer before another thread can show an answer.
    /// An observer that panics gives the error of a socket that is gone.
    fn observed(
        &self,
        (direction, route, ecn): (Direction, Route, Ecn),
        (bytes, packet_size): (&[u8], usize),
        call: impl FnOnce() -> io::Result<()>,
    ) -> io::Result<()> {
        if !self.is_observed.load(Ordering::Relaxed) {
            return call();
        }
        let mut guard = lock(&self.observer);
        call()?;
        let Some((observer, bound)) = guard.as_deref_mut() else { return Ok(()) };
        let (local, remote) =
            (SocketAddr::new(route.local.unwrap_or(bound.ip()), bound.port()), route.remote);
        let show = |payload| observer(Observed { direction, local, remote, ecn, payload });
        catch_unwind(AssertUnwindSafe(|| split_packets(bytes, packet_size).for_each(show))).map_err(
            |_| {
                *guard = None;
                io::Error::new(ErrorKind::BrokenPipe, CALLBACK_PANICKED)
            },
        )
    }

    pub(super) fn observe_arrival(&self, arrival: &Incoming, bytes: &[u8]) -> io::Result<()> {
        self.observed(
            (Direction::Received, arrival.route, arrival.ecn),
            (bytes, arrival.packet_size),
            || Ok(()),
        )
    }

    /// Sends, splitting the batch if the OS refuses to. An error is about this destination.
    pub(super) fn send(
        &self,
        outgoing: &Outgoing<'_>,
        reports: &mut Vec<Report>,
    ) -> io::Result<()> {
        match self.send_whole(outgoing, reports) {
            Err(error)
                if outgoing.bytes.len() > outgoing.packet_size
                    && errors::may_be_refused_offload(&error) =>
            {
                for bytes in outgoing.packets() {
                    self.send_whole(&Outgoing { bytes, ..*outgoing }, reports)?;
                }
                tracing::debug!(%error, "segmentation offload was refused");
                self.max_packets.store(1, Ordering::Relaxed);
                Ok(())
            }
            result => result,
        }
    }

    fn send_whole(&self, outgoing: &Outgoing<'_>, reports: &mut Vec<Report>) -> io::Result<()> {
        let about = (Direction::Sent, outgoing.route, Ecn::from_bits(outgoing.tos.unwrap_or(0)));
        self.observed(about, (outgoing.bytes, outgoing.packet_size), || {
            let mut tries_left = SEND_TRIES;
            loop {
                let result = self.with(|socket| socket.send(outgoing)).unwrap_or(Ok(()));
                if !result.as_ref().is_err_and(errors::may_be_from_icmp) {
                    return result;
                }
                // The error may be the news of an earlier packet, in which case this one was not tried.
                // An empty error queue proves nothing: it shares the receive buffer's room.
                self.collect_reports(reports);
                tries_left -= 1;
                if tries_left == 0 {
                    return result;
                }
            }
        })
    }

    /// Sends one packet from where its `parts` lie, and says whether that worked.
    pub(super) fn send_parts(
        &self,
        outgoing: &Outgoing<'_>,
        parts: &[IoSlice<'_>],
        reports: &mut Vec<Report>,
    ) -> bool {
        if self.is_observed.load(Ordering::Relaxed) {
            return false;
        }
        let result = self.with(|socket| socket.send_parts(outgoing, parts)).flatten();
        // The failure may have been the only sign of an ICMP error. Any other will come again.
        if let Some(Err(_)) = result {
            self.collect_reports(reports);
        }
        matches!(result, Some(Ok(())))
    }

    /// Empties the socket's queue of ICMP errors, and returns how many there were.
    pub(super) fn collect_reports(&self, reports: &mut Vec<Report>) -> usize {
        let next = || {
            let mut quote = [0; 64];
            self.with(|socket| socket.next_peer_error(&mut quote))?
                .map(|error| Report { error, quote })
        };
        let before = reports.len();
        reports.extend(std::iter::from_fn(next).take(MOST_ERRORS));
        reports.len() - before
    }
}
