//! An endpoint and its application, which checks what it reads.

use std::net::SocketAddr;
use std::sync::LazyLock;

use bytes::Bytes;
use penstock_proto::{Dial, Endpoint, Instant, Settings, StreamId, StreamOptions};
use penstock_wire::Incarnation;

use crate::script::Call;

const PERIOD: usize = 251;
const MOST_STREAMS: usize = 8;

/// Every stream carries its offsets modulo [`PERIOD`].
static PATTERN: LazyLock<Bytes> =
    LazyLock::new(|| (0..1 << 20).map(|offset: usize| (offset % PERIOD) as u8).collect());

pub struct Stream {
    pub id: StreamId,
    written: usize,
    read: usize,
}

pub struct Host {
    pub endpoint: Endpoint,
    pub address: SocketAddr,
    pub streams: Vec<Stream>,
    /// Until a packet is forged or altered, what is read must be what was written.
    pub is_deceived: bool,
    /// Every client incarnation accepted here, also before a restart.
    accepted: Vec<Incarnation>,
    /// It has at some time, and a hello may be accepted again.
    takes_hellos: bool,
}

impl Host {
    pub fn new(now: Instant, address: SocketAddr, settings: Settings, seed: u8) -> Self {
        let mut endpoint = Endpoint::new(now, settings, [seed; 32]);
        endpoint.listen(4);
        let takes_hellos = seed % 3 == 1;
        if takes_hellos {
            endpoint.take_hellos(now);
        }
        let (streams, accepted) = (Vec::new(), Vec::new());
        Self { endpoint, address, streams, is_deceived: false, takes_hellos, accepted }
    }

    pub fn restart(&mut self, now: Instant, seed: u8) {
        let next = Self::new(now, self.address, self.endpoint.settings().clone(), seed);
        self.endpoint = next.endpoint;
        self.takes_hellos |= next.takes_hellos;
        self.streams.clear();
    }

    pub fn connect(&mut self, now: Instant, remote: SocketAddr, dial: u8) {
        let dials = [Dial::Early, Dial::Handshake, Dial::OneOff, Dial::Rendezvous, Dial::Hello];
        let dial = dials[usize::from(dial) % dials.len()];
        if self.streams.len() < MOST_STREAMS
            && let Ok(id) = self.endpoint.connect(now, remote, dial)
        {
            self.streams.push(Stream { id, written: 0, read: 0 });
        }
    }

    /// Leaves the rest in the backlog, so that it can fill.
    pub fn accept(&mut self) {
        while self.streams.len() < MOST_STREAMS / 2
            && let Some(id) = self.endpoint.accept()
        {
            let client = self.endpoint.incarnations(id).1.unwrap();
            let may_repeat = self.is_deceived || self.takes_hellos;
            assert!(may_repeat || !self.accepted.contains(&client), "accepted twice");
            self.accepted.push(client);
            self.streams.push(Stream { id, written: 0, read: 0 });
        }
    }

    pub fn pick(&self, choice: u8) -> Option<usize> {
        usize::from(choice).checked_rem(self.streams.len())
    }

    pub fn call(&mut self, now: Instant, index: usize, call: &Call) {
        let (endpoint, stream) = (&mut self.endpoint, &mut self.streams[index]);
        let id = stream.id;
        match *call {
            Call::Write { len, shared } => {
                let mut bytes = PATTERN.slice(stream.written % PERIOD..).split_to(len.into());
                let taken = match shared {
                    true => endpoint.write_bytes(id, &mut bytes),
                    false => endpoint.write(id, &bytes),
                };
                stream.written += taken.unwrap_or(0);
            }
            Call::Read { most } => {
                let mut room = usize::from(most) + 1;
                let _ = endpoint.read(id, |piece| {
                    let piece = &piece[..piece.len().min(room)];
                    stream.check(piece, self.is_deceived);
                    room -= piece.len();
                    piece.len()
                });
            }
            Call::ReadChunk => {
                let is_readable = endpoint.is_readable(id);
                let chunk = endpoint.read_bytes(id);
                assert_eq!(is_readable, chunk != Ok(None));
                stream.check(&chunk.ok().flatten().unwrap_or_default(), self.is_deceived);
            }
            Call::Push => endpoint.push(id),
            Call::RequestAck => endpoint.request_ack(id),
            Call::FlushAck => endpoint.flush_ack(id),
            Call::SetOptions { nodelay, send_buffer, receive_buffer } => {
                let mut options = StreamOptions::default();
                options.nodelay = nodelay;
                options.send_buffer = send_buffer.map(u64::from);
                options.receive_buffer = receive_buffer.map(u64::from);
                endpoint.set_options(id, options);
            }
            Call::Shutdown => endpoint.shutdown(id),
            Call::Abort => endpoint.abort(id),
            Call::Release => endpoint.release(self.streams.swap_remove(index).id),
            Call::PortClosed => endpoint.handle_port_closed(id),
            Call::TooBig { size } => endpoint.handle_too_big(now, id, size.into()),
        }
    }
}

impl Stream {
    fn check(&mut self, piece: &[u8], is_deceived: bool) {
        let is_right = PATTERN[self.read % PERIOD..].starts_with(piece);
        assert!(is_right || is_deceived, "wrong bytes after offset {}", self.read);
        self.read += piece.len();
    }
}
