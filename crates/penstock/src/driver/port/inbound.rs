//! One batched receive, from the system call to verified packets. No lock is held for it.

use std::cell::Cell;
use std::io;

use penstock_proto::{Checked, Pool};

use super::socket::{MOST_ERRORS, PortSocket, Report};
use crate::network::{Incoming, SLOT};
use crate::os::errors;
use crate::scratch::RECEIVE_SLOTS;

thread_local! {
    static SPARE: Cell<Option<Box<Inbound>>> = const { Cell::new(None) };
}

/// Why a receive brought less than it might have.
pub(super) enum Trouble {
    /// The OS named no packet, so this can be pinned only on a socket's one stream.
    Unreachable(io::Error),
    /// The socket gives nothing but errors.
    Persistent,
    Fatal(io::Error),
}

#[derive(Default)]
pub(super) struct Inbound {
    arrivals: [Incoming; RECEIVE_SLOTS],
    count: usize,
    /// Each with the index of its arrival.
    packets: Vec<(usize, Checked)>,
    pub(super) reports: Vec<Report>,
    pub(super) trouble: Option<Trouble>,
}

impl Inbound {
    /// The thread's own, unless that is in use.
    pub(super) fn borrow() -> Box<Self> {
        SPARE.try_with(Cell::take).ok().flatten().unwrap_or_default()
    }

    pub(super) fn give_back(mut self: Box<Self>) {
        self.packets.clear();
        let _ = SPARE.try_with(|spare| spare.set(Some(self)));
    }

    /// Fills up to `slots` of `buffer`. With a `pool`, the payloads of long runs are gathered into its blocks.
    pub(super) fn receive(
        &mut self,
        socket: &PortSocket,
        (buffer, slots): (&mut [u8], usize),
        pool: Option<&Pool>,
    ) {
        self.count = self.read(socket, buffer, slots);
        for (index, arrival) in self.arrivals[..self.count].iter().enumerate() {
            let bytes = &buffer[index * SLOT..][..arrival.len];
            if let Err(error) = socket.observe_arrival(arrival, bytes) {
                self.trouble = Some(Trouble::Fatal(error));
            }
            Checked::split(bytes, arrival.packet_size, pool, |checked| {
                self.packets.push((index, checked))
            });
        }
    }

    fn read(&mut self, socket: &PortSocket, buffer: &mut [u8], slots: usize) -> usize {
        for _ in 0..MOST_ERRORS {
            let arrivals = &mut self.arrivals[..slots];
            let error = match socket.with(|socket| socket.receive(buffer, arrivals)) {
                Some(Ok(count)) => return count,
                Some(Err(error)) if error.kind() != io::ErrorKind::WouldBlock => error,
                _ => return 0,
            };
            if errors::ends_receiving(&error) {
                self.trouble = Some(Trouble::Fatal(error));
                return 0;
            }
            let is_unreachable = !errors::is_shortage(&error) && !errors::is_too_big(&error);
            if socket.collect_reports(&mut self.reports) == 0 && is_unreachable {
                self.trouble = Some(Trouble::Unreachable(error));
            }
        }
        self.trouble = Some(Trouble::Persistent);
        0
    }

    pub(super) fn arrivals(&self) -> &[Incoming] {
        &self.arrivals[..self.count]
    }

    /// Each packet or run, with its arrival and the bytes of that arrival.
    pub(super) fn drain<'a>(
        &'a mut self,
        buffer: &'a [u8],
    ) -> impl Iterator<Item = (&'a Incoming, Checked, &'a [u8])> {
        let arrivals = &self.arrivals;
        self.packets.drain(..).map(move |(index, checked)| {
            (&arrivals[index], checked, &buffer[index * SLOT..][..arrivals[index].len])
        })
    }
}
