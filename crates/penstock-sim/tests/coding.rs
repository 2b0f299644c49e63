//! Repair is encoded and decoded with no lock held. This has a process of its own, for its subscriber.

use std::io;
use std::sync::{Arc, Mutex, mpsc};
use std::time::Duration;

use penstock::net::{TcpListener, TcpStream};
use penstock_sim::{Link, Sim};
use tracing::span::{Attributes, Id, Record};
use tracing::{Event, Metadata, Subscriber};

type Outcome<T = ()> = Result<T, Box<dyn std::error::Error>>;

const ROUNDS: usize = 40;
const MESSAGE: usize = 20_000;
/// The events with which the code starts its work.
const STEPS: [&str; 2] = ["encoding", "decoding"];

/// At each step, has another thread read the streams' statistics, which takes their ports' and paths' locks.
#[derive(Clone, Default)]
struct Prober {
    streams: Arc<Mutex<Vec<Arc<TcpStream>>>>,
    /// Each step, and whether the locks were free.
    seen: Arc<Mutex<Vec<(&'static str, bool)>>>,
}

impl Subscriber for Prober {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        STEPS.contains(&metadata.name())
    }

    fn event(&self, event: &Event<'_>) {
        let mut seen = self.seen.lock().unwrap();
        // One long wait is enough.
        if seen.iter().all(|&(_, was_free)| was_free) {
            let (streams, (done, answer)) = (self.streams.lock().unwrap().clone(), mpsc::channel());
            std::thread::spawn(move || {
                streams.into_iter().for_each(|stream| _ = stream.stats());
                done.send(())
            });
            seen.push((
                event.metadata().name(),
                answer.recv_timeout(Duration::from_secs(10)).is_ok(),
            ));
        }
    }

    fn new_span(&self, _: &Attributes<'_>) -> Id {
        Id::from_u64(1)
    }
    fn record(&self, _: &Id, _: &Record<'_>) {}
    fn record_follows_from(&self, _: &Id, _: &Id) {}
    fn enter(&self, _: &Id) {}
    fn exit(&self, _: &Id) {}
}

impl Prober {
    fn watch(&self, stream: TcpStream) -> Arc<TcpStream> {
        let stream = Arc::new(stream);
        self.streams.lock().unwrap().push(stream.clone());
        stream
    }
}

#[test]
fn other_threads_get_the_locks_while_a_block_is_coded() -> Outcome {
    let prober = Prober::default();
    tracing::subscriber::set_global_default(prober.clone())?;
    let mut sim = Sim::new(1);
    sim.link(Link::new().delay(Duration::from_millis(20)).loss(0.05));
    let (at_server, at_client) = (prober.clone(), prober.clone());
    sim.client("server", async move {
        let stream = at_server.watch(TcpListener::bind("0.0.0.0:80").await?.accept().await?.0);
        for round in 0..ROUNDS {
            assert_eq!(receive(&stream).await?, message(round));
            send(&stream, &message(round)).await?;
        }
        assert!(stream.stats().bytes_rebuilt > 0);
        Ok(())
    });
    sim.client("client", async move {
        let stream = at_client.watch(TcpStream::connect("server:80").await?);
        for round in 0..ROUNDS {
            send(&stream, &message(round)).await?;
            assert_eq!(receive(&stream).await?, message(round));
        }
        Ok(())
    });
    sim.run()?;
    prober.streams.lock().unwrap().clear();
    let seen = prober.seen.lock().unwrap();
    assert!(seen.iter().all(|&(_, was_free)| was_free), "{seen:?}");
    assert!(STEPS.iter().all(|&step| seen.contains(&(step, true))), "{seen:?}");
    Ok(())
}

fn message(round: usize) -> Vec<u8> {
    (round..).take(MESSAGE).map(|at| (at % 251) as u8).collect()
}

async fn send(stream: &TcpStream, mut bytes: &[u8]) -> Outcome {
    while !bytes.is_empty() {
        stream.writable().await?;
        bytes = &bytes[or_nothing(stream.try_write(bytes))?..];
    }
    Ok(())
}

async fn receive(stream: &TcpStream) -> Outcome<Vec<u8>> {
    let (mut bytes, mut len) = (vec![0; MESSAGE], 0);
    while len < MESSAGE {
        stream.readable().await?;
        len += or_nothing(stream.try_read(&mut bytes[len..]))?;
    }
    Ok(bytes)
}

fn or_nothing(result: io::Result<usize>) -> io::Result<usize> {
    result
        .or_else(|error| if error.kind() == io::ErrorKind::WouldBlock { Ok(0) } else { Err(error) })
}
