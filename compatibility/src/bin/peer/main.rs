//! One end of the mixed-version tests: an endpoint on loopback that serves and dials.
//!
//! It is built against today's code and against every release, so it may use only what the oldest
//! release documents. It obeys lines on standard input until that ends, and reports in lines.
//! Its arguments, if any, are `memory-budget BYTES` or `peer-timeout SECONDS`.
//!
//! | Order | Report |
//! |---|---|
//! | (at the start) | `address ADDRESS` |
//! | `call DIAL ADDRESS JOB ID LEN` | `called ID OUTCOME` |
//! | (a stream is accepted), or `meet ADDRESS` | `began ID`, then `served ID OUTCOME` |
//! | `ping ADDRESS ID LEN plain\|wrapped` | `echoed ID LEN`, unless it is lost |
//! | `count-early ID` | `early ID COUNT` |
//!
//! An outcome is `ok`, `maybe-delivered` or `failed: WHY`. Anything else that goes wrong gives
//! `fault WHY`.

mod datagrams;
mod jobs;
mod payload;

use std::error::Error;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use penstock::net::{TcpStream, UdpSocket};
use penstock::{Config, Endpoint};
use tokio::runtime::Runtime;

use crate::jobs::Request;

type Failure = Box<dyn Error + Send + Sync>;

fn main() -> Result<(), Failure> {
    let runtime: Runtime =
        tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build()?;
    let _entered = runtime.enter();
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let config: Config = match arguments.iter().map(String::as_str).collect::<Vec<&str>>()[..] {
        [] => Config::new(),
        ["memory-budget", bytes] => Config::new().memory_budget(bytes.parse()?),
        ["peer-timeout", seconds] => {
            Config::new().peer_timeout(Duration::from_secs(seconds.parse()?))
        }
        _ => return Err(format!("unknown arguments: {arguments:?}").into()),
    };
    let endpoint: Arc<Endpoint> =
        Arc::new(runtime.block_on(Endpoint::bind_with("127.0.0.1:0", config))?);
    let socket: Arc<UdpSocket> = Arc::new(endpoint.udp_socket()?);
    println!("address {}", endpoint.local_addr()?);

    spawn(accept(endpoint.clone()));
    spawn(datagrams::receive(socket.clone()));
    for order in io::stdin().lines() {
        spawn(obey(order?, endpoint.clone(), socket.clone()));
    }
    Ok(())
}

fn spawn(task: impl Future<Output = Result<(), Failure>> + Send + 'static) {
    tokio::spawn(async {
        if let Err(error) = task.await {
            println!("fault {error}");
        }
    });
}

async fn obey(
    order: String,
    endpoint: Arc<Endpoint>,
    socket: Arc<UdpSocket>,
) -> Result<(), Failure> {
    match *order.split(' ').collect::<Vec<&str>>() {
        ["call", how, address, job, id, len] => {
            let request: Request =
                Request { job: job.to_owned(), id: id.parse()?, len: len.parse()? };
            let address: SocketAddr = address.parse()?;
            let call = async { jobs::call(dial(&endpoint, how, address).await?, &request).await };
            println!("called {id} {}", outcome(call.await));
        }
        ["meet", address] => serve(endpoint.rendezvous(address).await?).await?,
        ["ping", address, id, len, form @ ("plain" | "wrapped")] => {
            let ping: Vec<u8> = datagrams::ping(id.parse()?, len.parse()?, form == "wrapped");
            socket.send_to(&ping, address).await?;
        }
        ["count-early", id] => println!("early {id} {}", endpoint.stats().early_accepted),
        _ => return Err(format!("unknown order: {order}").into()),
    }
    Ok(())
}

async fn dial(endpoint: &Endpoint, how: &str, address: SocketAddr) -> io::Result<TcpStream> {
    match how {
        "connect" => endpoint.connect(address).await,
        "early" => endpoint.connect_early(address).await,
        "rendezvous" => endpoint.rendezvous(address).await,
        "own-socket" => TcpStream::connect(address).await,
        _ => Err(io::Error::other(format!("unknown way to dial: {how}"))),
    }
}

async fn accept(endpoint: Arc<Endpoint>) -> Result<(), Failure> {
    loop {
        spawn(serve(endpoint.accept().await?.0));
    }
}

async fn serve(mut stream: TcpStream) -> Result<(), Failure> {
    let request: Request = Request::read(&mut stream).await?;
    println!("began {}", request.id);
    println!("served {} {}", request.id, outcome(jobs::serve(stream, &request).await));
    Ok(())
}

fn outcome(result: io::Result<()>) -> String {
    match result {
        Ok(()) => "ok".to_owned(),
        Err(error) if penstock::is_maybe_delivered(&error) => "maybe-delivered".to_owned(),
        Err(error) => format!("failed: {:?}: {error}", error.kind()),
    }
}
