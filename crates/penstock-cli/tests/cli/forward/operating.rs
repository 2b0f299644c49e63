//! What an operator needs: speed on a far link, a start and a restart that work, and figures.

use std::io::Write;
use std::net::{SocketAddr, TcpStream, UdpSocket};
use std::sync::Arc;
use std::sync::atomic::{AtomicU16, AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use super::rig::*;
use crate::support::{Folder, text};

/// A UDP relay for one client port at a time, which can drop a port's packets, or all answers.
#[derive(Default)]
struct Gate {
    last_port: AtomicU16,
    blocked_port: AtomicU16,
    /// Answers are dropped while this is not zero.
    is_deaf: AtomicUsize,
}

fn gate(server: SocketAddr) -> (SocketAddr, Arc<Gate>) {
    let (socket, gate) = (UdpSocket::bind("127.0.0.1:0").unwrap(), Arc::<Gate>::default());
    let (address, shared, mut buffer) =
        (socket.local_addr().unwrap(), gate.clone(), vec![0; 1 << 16]);
    socket.set_read_timeout(Some(Duration::from_secs(10))).unwrap();
    std::thread::spawn(move || {
        while let Ok((len, from)) = socket.recv_from(&mut buffer) {
            let client = SocketAddr::new(server.ip(), shared.last_port.load(Relaxed));
            if from == server && shared.is_deaf.load(Relaxed) == 0 {
                let _ = socket.send_to(&buffer[..len], client);
            } else if from != server && from.port() != shared.blocked_port.load(Relaxed) {
                shared.last_port.store(from.port(), Relaxed);
                let _ = socket.send_to(&buffer[..len], server);
            }
        }
    });
    (address, gate)
}

fn gated_tunnel(flags: &str) -> (Tunnel, std::net::TcpListener, Arc<Gate>) {
    let server = listener();
    let to = server.local_addr().unwrap();
    let far = Forwarder::start(&format!("penstock://127.0.0.1:0 tcp://{to} {flags}"));
    let (through, gate) = gate(far.address);
    let near = Forwarder::start(&format!("tcp://127.0.0.1:0 penstock://{through} {flags}"));
    (Tunnel { near, far }, server, gate)
}

#[test]
fn a_later_request_arrives_without_any_answer_from_the_far_end() {
    let folder = Folder::new();
    folder.succeed("keygen key");
    for flags in [String::new(), format!("--key {}", folder.path("key").display())] {
        let (tunnel, server, gate) = gated_tunnel(&flags);
        let _first = tunnel.connect(&server);
        std::thread::sleep(Duration::from_secs(1));
        gate.is_deaf.store(1, Relaxed);
        pass(&tunnel.dial(), &accept(&server), b"request");
    }
}

#[test]
fn once_its_port_is_blocked_the_near_end_takes_another() {
    let (tunnel, server, gate) = gated_tunnel("--timeout 2s");
    let _first = tunnel.connect(&server);
    gate.blocked_port.store(gate.last_port.load(Relaxed), Relaxed);
    assert_reset(&tunnel.dial());
    tunnel.connect(&server);
}

#[cfg(target_os = "linux")]
#[test]
fn a_successor_listens_while_an_idle_connection_drains() {
    let (tunnel, server) = Tunnel::with_server("");
    let [client, accepted] = tunnel.connect(&server);
    tunnel.far.terminate();
    tunnel.far.logs(&["draining: 1 open"]);
    let (from, to) = (tunnel.far.address, server.local_addr().unwrap());
    let _successor = Forwarder::start(&format!("penstock://{from} tcp://{to}"));
    tunnel.connect(&server);
    pass(&client, &accepted, b"still here");
}

#[test]
fn with_the_fallback_a_tcp_client_is_carried_and_counted() {
    let (server, metrics) = (listener(), listener().local_addr().unwrap());
    let to = server.local_addr().unwrap();
    let flags = format!("--tcp-fallback --metrics {metrics}");
    let far = Forwarder::start(&format!("penstock://127.0.0.1:0 tcp://{to} {flags}"));
    for number in ["#1 ", "#2 "] {
        pass(&TcpStream::connect(far.address).unwrap(), &accept(&server), b"over TCP");
        far.logs(&["Z #", number, "closed after"]);
    }
    let (began, mut page) = (Instant::now(), String::new());
    while !page.contains("penstock_tcp_accepted_total 2") {
        assert!(began.elapsed() < PATIENCE, "{page}");
        std::thread::sleep(Duration::from_millis(100));
        let mut scrape = TcpStream::connect(metrics).unwrap();
        scrape.write_all(b"GET /metrics HTTP/1.0\r\n\r\n").unwrap();
        page = text(&read_all(&scrape).unwrap());
    }
}

/// A label this long is refused without asking any server.
#[test]
fn a_destination_that_does_not_resolve_yet_stops_nothing() {
    let near = Forwarder::start(&format!("tcp://127.0.0.1:0 penstock://{}:9", "a".repeat(70)));
    near.logs(&["cannot resolve", "yet"]);
    assert_reset(&TcpStream::connect(near.address).unwrap());
    near.logs(&["reset after", "cannot resolve"]);
}
