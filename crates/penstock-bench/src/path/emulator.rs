//! Carries IP packets between two TUN devices through the simulator's link model, in real time.

use std::fs::File;
use std::io::{ErrorKind, Read, Write};
use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use penstock_sim::link::{Link, Packet, Pipe, flow_between};

use crate::os;

/// A packet delivered later than this after its time counts as late.
const LATE: Duration = Duration::from_millis(2);
/// Packets due closer together than this share a wake-up.
const SHORTEST_SLEEP: Duration = Duration::from_micros(100);
const LONGEST_SLEEP: Duration = Duration::from_millis(20);
/// A flood from one end must not hold up deliveries.
const READS_PER_TURN: usize = 64;

#[derive(Clone)]
struct IpPacket(Vec<u8>);

impl Packet for IpPacket {
    fn wire_len(&self) -> usize {
        self.0.len()
    }

    fn bytes_mut(&mut self) -> &mut [u8] {
        &mut self.0
    }

    fn flow(&self) -> u64 {
        // TCP and UDP both begin with the two ports.
        let ports_at: usize = usize::from(self.0[0] & 0x0f) * 4;
        let end = |index: usize| {
            let ip: [u8; 4] = *self.0.get(12 + 4 * index..)?.first_chunk()?;
            let port: [u8; 2] = *self.0.get(ports_at + 2 * index..)?.first_chunk()?;
            Some(SocketAddr::from((ip, u16::from_be_bytes(port))))
        };
        end(0).zip(end(1)).map_or(0, |(source, destination)| flow_between(source, destination))
    }
}

pub struct Emulator {
    shared: Arc<Shared>,
    thread: Option<JoinHandle<()>>,
}

struct Shared {
    epoch: Instant,
    stop: AtomicBool,
    state: Mutex<State>,
}

struct State {
    /// From the client, and from the server.
    pipes: [Pipe<IpPacket>; 2],
    late: u64,
    failure: Option<anyhow::Error>,
}

/// Packets in both directions since the emulator started.
pub struct Totals {
    pub offered: u64,
    pub offered_bytes: u64,
    pub queue_full: u64,
    pub delivered: u64,
    pub late: u64,
}

impl Emulator {
    pub fn start(tuns: [File; 2], [up, down]: [Link; 2], seed: u64) -> Result<Self> {
        let pipes = [Pipe::new(up, seed)?, Pipe::new(down, !seed)?];
        let state = Mutex::new(State { pipes, late: 0, failure: None });
        let shared = Arc::new(Shared { epoch: Instant::now(), stop: false.into(), state });
        let for_thread = Arc::clone(&shared);
        let thread = thread::Builder::new().name("emulator".into()).spawn(move || {
            // A real link does not wait for a busy host's time slice to end.
            os::try_real_time_priority();
            if let Err(error) = carry(&tuns, &for_thread) {
                for_thread.state.lock().unwrap().failure = Some(error);
            }
        })?;
        Ok(Self { shared, thread: Some(thread) })
    }

    pub fn set_link(&self, link: Link) -> Result<()> {
        for pipe in &mut self.shared.state.lock().unwrap().pipes {
            pipe.set_link(self.shared.epoch.elapsed(), link)?;
        }
        Ok(())
    }

    pub fn totals(&self) -> Result<Totals> {
        let state = self.shared.state.lock().unwrap();
        if let Some(failure) = &state.failure {
            bail!("the emulator stopped: {failure:#}");
        }
        let [out, back] = state.pipes.each_ref().map(Pipe::counters);
        Ok(Totals {
            offered: out.offered + back.offered,
            offered_bytes: out.offered_bytes + back.offered_bytes,
            queue_full: out.queue_full + back.queue_full,
            delivered: out.delivered + back.delivered,
            late: state.late,
        })
    }
}

impl Drop for Emulator {
    fn drop(&mut self) {
        self.shared.stop.store(true, Relaxed);
        self.thread.take().map(JoinHandle::join);
    }
}

fn carry(tuns: &[File; 2], shared: &Shared) -> Result<()> {
    let mut buffer = [0; 2048];
    let mut next_arrival: Option<Duration> = None;
    while !shared.stop.load(Relaxed) {
        let wait =
            next_arrival.map_or(LONGEST_SLEEP, |at| at.saturating_sub(shared.epoch.elapsed()));
        let readable: [bool; 2] =
            os::wait_readable(tuns, wait.clamp(SHORTEST_SLEEP, LONGEST_SLEEP)).context("poll")?;

        let State { pipes, late, .. } = &mut *shared.state.lock().unwrap();
        for (from, pipe) in pipes.iter_mut().enumerate() {
            if readable[from] {
                take_in(&tuns[from], pipe, &mut buffer, shared.epoch)?;
            }
            *late += deliver(pipe, &tuns[1 - from], shared.epoch.elapsed())?;
        }
        next_arrival = pipes.iter().filter_map(Pipe::next_arrival).min();
    }
    Ok(())
}

fn take_in(
    mut tun: &File,
    pipe: &mut Pipe<IpPacket>,
    buffer: &mut [u8],
    epoch: Instant,
) -> Result<()> {
    for _ in 0..READS_PER_TURN {
        match tun.read(buffer) {
            Ok(len) if buffer[0] >> 4 == 4 => {
                pipe.push(epoch.elapsed(), IpPacket(buffer[..len].to_vec()));
            }
            Ok(_ipv6_router_solicitation) => {}
            Err(error) if error.kind() == ErrorKind::WouldBlock => break,
            Err(error) => return Err(error).context("read from TUN"),
        }
    }
    Ok(())
}

/// Writes the packets that are due, and returns how many were late.
fn deliver(pipe: &mut Pipe<IpPacket>, mut tun: &File, now: Duration) -> Result<u64> {
    let mut late = 0;
    while let (Some(due), Some(packet)) = (pipe.next_arrival(), pipe.pop(now)) {
        late += u64::from(now.saturating_sub(due) > LATE);
        tun.write_all(&packet.0).context("write to TUN")?;
    }
    Ok(late)
}
