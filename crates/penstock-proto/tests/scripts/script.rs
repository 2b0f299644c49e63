//! One real endpoint, with the test in the place of its peer.

use std::collections::VecDeque;
use std::time::Duration;

use penstock_proto::{
    Config, Dial, Ecn, Endpoint, Error, Event, Instant, MAX_BATCH_BYTES, Route, State, StreamId,
};
use penstock_wire::{Body, Incarnation, Options, Packet, Reject, RejectReason, Segment, Stage};

use crate::peer::{Draft, WINDOW, ack, offering, ping};

/// The round trip that a script's connection has measured, in milliseconds.
pub const RTT: u64 = 40;

pub fn ms(count: u64) -> Duration {
    Duration::from_millis(count)
}

/// The defaults, with packets of 1,000 bytes so that a script's offsets are round.
pub fn plain() -> Config {
    Config::new().max_payload(1000)
}

pub fn route() -> Route {
    Route::new(([192, 0, 2, 1], 80).into())
}

pub struct Script {
    pub endpoint: Endpoint,
    pub now: Instant,
    /// The endpoint's and the peer's incarnations in the connection that the script is about.
    pub ends: (Incarnation, Incarnation),
    stream: Option<StreamId>,
    /// Times in a script count from here.
    origin: Instant,
    sent: VecDeque<Vec<u8>>,
    buffer: Vec<u8>,
}

impl Script {
    pub fn new(config: Config) -> Self {
        Self {
            endpoint: Endpoint::new(Instant::ZERO, config.validate().unwrap(), [7; 32]),
            now: Instant::ZERO,
            ends: (Incarnation::NONE, Incarnation(0xAAAA)),
            stream: None,
            origin: Instant::ZERO,
            sent: VecDeque::new(),
            buffer: vec![0; MAX_BATCH_BYTES],
        }
    }

    /// A client that is about to send its request.
    pub fn dialling(config: Config) -> Self {
        let mut script = Self::new(config);
        let id = script.endpoint.connect(script.now, route().remote, Dial::OneOff).unwrap();
        (script.stream, script.ends.0) = (Some(id), script.endpoint.incarnations(id).0);
        script
    }

    /// An open and idle server that has sent no numbered packet. Its peer has used number 0.
    pub fn open(config: Config) -> Self {
        Self::open_to_window(config, WINDOW)
    }

    pub fn open_to_window(config: Config, window: u32) -> Self {
        let mut script = Self::new(config);
        script.accept(window, 0);
        script
    }

    /// As [`open`](Self::open), to a peer of the first release, which offers nothing but its window.
    pub fn open_to_oldest(config: Config) -> Self {
        let (mut script, mut options) = (Self::new(config), Options::default());
        options.window = Some(WINDOW);
        script.accept_with(options, 0);
        script
    }

    /// Opens one more connection, turns the script to it, and starts the time afresh.
    pub fn accept(&mut self, window: u32, first_number: u32) {
        self.accept_with(offering(window), first_number);
    }

    pub fn accept_with(&mut self, mut options: Options, first_number: u32) {
        self.endpoint.listen(16);
        self.ends = (Incarnation::NONE, Incarnation(self.ends.1.0 + 1));
        self.inject(ping(0).stage(Stage::Request, options));
        let reply = self.expect("REPLY");
        options.cookie = reply.segment().handshake.unwrap().options.cookie;
        self.ends.0 = reply.packet().source;
        self.now = self.now + ms(RTT);
        self.inject(ping(first_number).stage(Stage::Confirm, options));
        self.expect(&format!("STREAM ack=0 got={first_number}-{first_number}"));
        (self.stream, self.origin) = (self.endpoint.accept(), self.now);
    }

    pub fn id(&self) -> StreamId {
        self.stream.expect("the script has no stream")
    }

    pub fn elapsed(&self) -> Duration {
        self.now - self.origin
    }

    pub fn inject(&mut self, draft: Draft<'_>) {
        self.inject_bytes(&draft.encode(self.ends.1, self.ends.0));
    }

    pub fn inject_body(&mut self, body: Body<'_>) {
        self.inject_bytes(&Packet { destination: self.ends.0, source: self.ends.1, body }.to_vec());
    }

    pub fn inject_reject(&mut self, reason: RejectReason) {
        self.inject_body(Body::Reject(Reject::new(reason)));
    }

    pub fn inject_bytes(&mut self, bytes: &[u8]) {
        self.endpoint.handle_packet(self.now, route(), Ecn::NotCapable, bytes);
    }

    /// Acknowledges `packet` alone, as a peer with that cumulative offset and window would.
    pub fn answer(&mut self, packet: &Sent, cumulative: u64, window: u32) {
        let number = u64::from(packet.segment().data.unwrap().number.0);
        self.inject(ack(cumulative, [number..=number]).window(window));
    }

    /// The next packet to leave by `limit`, with the clock at the time that it left.
    pub fn next_by(&mut self, limit: Duration) -> Option<Sent> {
        let limit = self.origin + limit;
        assert!(limit >= self.now, "the script goes back in time from {:?}", self.elapsed());
        loop {
            while let Some(batch) = self.endpoint.poll_transmit(self.now, &mut self.buffer, 64) {
                let packets = self.buffer[..batch.len].chunks(batch.packet_size);
                self.sent.extend(packets.map(<[u8]>::to_vec));
            }
            if let Some(bytes) = self.sent.pop_front() {
                return Some(Sent(bytes));
            }
            let Some(deadline) = self.endpoint.poll_timeout().filter(|&at| at <= limit) else {
                self.now = limit;
                return None;
            };
            self.now = self.now.max(deadline);
            self.endpoint.handle_timeout(self.now);
        }
    }

    /// The next packet leaves now, and [`Sent::matches`] the pattern.
    #[track_caller]
    pub fn expect(&mut self, pattern: &str) -> Sent {
        self.expect_by(self.elapsed(), pattern)
    }

    #[track_caller]
    pub fn expect_by(&mut self, limit: Duration, pattern: &str) -> Sent {
        let Some(sent) = self.next_by(limit) else { panic!("no `{pattern}` by {limit:?}") };
        let (body, at) = (sent.packet().body, self.elapsed());
        assert!(sent.matches(pattern), "at {at:?}, `{body}` in place of `{pattern}`");
        sent
    }

    /// The next packet leaves in the millisecond that starts at `millis`.
    #[track_caller]
    pub fn expect_at(&mut self, millis: u64, pattern: &str) -> Sent {
        let sent = self.expect_by(ms(millis + 1), pattern);
        assert_eq!(self.elapsed().as_millis(), millis.into(), "the time of `{pattern}`");
        sent
    }

    #[track_caller]
    pub fn expect_nothing(&mut self) {
        self.expect_nothing_by(self.elapsed());
    }

    #[track_caller]
    pub fn quiet_until(&mut self, millis: u64) {
        self.expect_nothing_by(ms(millis));
    }

    #[track_caller]
    fn expect_nothing_by(&mut self, limit: Duration) {
        if let Some(sent) = self.next_by(limit) {
            panic!("at {:?}, `{}` in place of silence", self.elapsed(), sent.packet().body);
        }
    }

    /// Loses all that leaves until then, and returns the distinct times at which anything did.
    pub fn lose_until(&mut self, millis: u64) -> Vec<Duration> {
        let mut times = Vec::new();
        while self.next_by(ms(millis)).is_some() {
            times.push(self.elapsed());
        }
        times.dedup();
        times
    }

    #[track_caller]
    pub fn write(&mut self, bytes: &[u8]) {
        assert_eq!(self.try_write(bytes), Ok(bytes.len()));
    }

    pub fn try_write(&mut self, bytes: &[u8]) -> Result<usize, Error> {
        self.endpoint.write(self.id(), bytes)
    }

    /// Up to `most` bytes; none at the end of the stream, and `None` if there is nothing yet.
    pub fn try_read(&mut self, most: usize) -> Result<Option<Vec<u8>>, Error> {
        let mut bytes = Vec::new();
        let taken = self.endpoint.read(self.id(), |piece| {
            let len = piece.len().min(most - bytes.len());
            bytes.extend_from_slice(&piece[..len]);
            len
        })?;
        Ok(taken.map(|_| bytes))
    }

    /// Reads all that there is, which must be `expected`; empty for the end of the stream.
    #[track_caller]
    pub fn reads(&mut self, expected: &[u8]) {
        assert_eq!(self.try_read(usize::MAX), Ok(Some(expected.to_vec())));
    }

    pub fn shutdown(&mut self) {
        self.endpoint.shutdown(self.id());
    }

    pub fn release(&mut self) {
        self.endpoint.release(self.id());
    }

    pub fn state(&self) -> State {
        self.endpoint.stream_stats(self.id()).state
    }

    pub fn error(&self) -> Option<Error> {
        self.endpoint.error(self.id())
    }

    /// Whether the stream has had an event since the last call.
    pub fn was_woken(&mut self) -> bool {
        let wanted = Event::Stream(self.id());
        std::iter::from_fn(|| self.endpoint.poll_event()).filter(|&event| event == wanted).count()
            > 0
    }
}

pub struct Sent(pub Vec<u8>);

impl Sent {
    pub fn packet(&self) -> Packet<'_> {
        Packet::decode(&self.0).unwrap()
    }

    pub fn segment(&self) -> Segment<'_> {
        let Body::Segment(segment) = self.packet().body else { panic!("{}", self.packet()) };
        segment
    }

    /// Whether the packet's printed form has every word of `pattern`, and no word that starts as
    /// one with `!` in front does. So `!#` says that it has no number.
    pub fn matches(&self, pattern: &str) -> bool {
        let text = self.packet().body.to_string();
        pattern.split(' ').all(|wanted| match wanted.strip_prefix('!') {
            Some(banned) => !text.split(' ').any(|word| word.starts_with(banned)),
            None => text.split(' ').any(|word| word == wanted),
        })
    }
}
