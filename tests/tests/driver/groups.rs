//! Listeners that share a port. Each has a host of its own, so it knows as little of the others as a
//! process does.

use std::net::SocketAddr;

use futures::future::try_join_all;
use penstock::net::TcpSocket;
use penstock::seam::{Host, OsNetwork};
use socket2::{Domain, Socket, Type};
use tokio::task::JoinHandle;

use crate::process::{Peer, alone};
use crate::*;

/// Answers each byte with its own `name`, until the task is aborted. Its streams outlive that.
async fn server(address: SocketAddr, name: u8) -> io::Result<(SocketAddr, JoinHandle<()>)> {
    let socket = Host::new(OsNetwork).scope(async { TcpSocket::new_v4() }).await?;
    socket.set_reuseport(true)?;
    socket.bind(address)?;
    let listener = socket.listen(1024)?;
    let address = listener.local_addr()?;
    let serve = async move {
        while let Ok((mut stream, _)) = listener.accept().await {
            tokio::spawn(async move {
                while stream.read_u8().await.is_ok() && stream.write_u8(name).await.is_ok() {}
            });
        }
    };
    Ok((address, tokio::spawn(serve)))
}

async fn first_server() -> io::Result<(SocketAddr, JoinHandle<()>)> {
    server(([127, 0, 0, 1], 0).into(), 0).await
}

async fn ask(stream: &mut TcpStream) -> io::Result<u8> {
    stream.write_u8(0).await?;
    stream.read_u8().await
}

async fn visit(address: SocketAddr) -> io::Result<(TcpStream, u8)> {
    let mut stream = TcpStream::connect(address).await?;
    let name = ask(&mut stream).await?;
    Ok((stream, name))
}

async fn stop(server: JoinHandle<()>) {
    server.abort();
    assert!(server.await.is_err());
}

#[test]
fn connections_that_are_opening_survive_listeners_that_join() {
    on_current_thread(async || {
        let (address, _first) = first_server().await?;
        let relays: Vec<Relay> = (0..20).map(|_| Relay::new(address)).collect::<io::Result<_>>()?;
        // Each has had its reply, and the next listener joins before its confirmation has arrived.
        let mut streams = Vec::new();
        for (relay, name) in relays.iter().zip(1..) {
            streams.push(TcpStream::connect(relay.address).await?);
            server(address, name).await?;
        }
        try_join_all(streams.iter_mut().map(ask)).await.map(drop)
    });
}

#[test]
fn a_crowd_reaches_four_listeners_which_need_no_socket_for_each_client() {
    alone(|| {
        on_current_thread(async || {
            let (address, _first) = first_server().await?;
            for name in 1..4 {
                server(address, name).await?;
            }
            let descriptors = || std::fs::read_dir("/proc/self/fd").map(Iterator::count);
            let before = descriptors()?;
            let visits = try_join_all((0..200).map(|_| visit(address))).await?;
            assert!((0..4).all(|name| visits.iter().any(|visit| visit.1 == name)));
            assert!(descriptors()? < before + 200 + 30);
            Ok(())
        })
    });
}

#[test]
fn an_endpoint_that_holds_a_stream_to_the_old_listener_reaches_the_new_one() {
    for is_new_first in [true, false] {
        on_current_thread(async move || {
            let (address, old) = first_server().await?;
            let mut clients = Vec::new();
            for _ in 0..10 {
                let client = Endpoint::bind(ANY_PORT).await?;
                let mut held = client.connect(address).await?;
                assert_eq!(ask(&mut held).await?, 0);
                clients.push((client, held));
            }
            if is_new_first {
                server(address, 1).await?;
            }
            stop(old).await;
            if !is_new_first {
                assert_eq!(ask(&mut clients[0].1).await?, 0);
                server(address, 1).await?;
            }
            for (client, held) in &mut clients {
                assert_eq!(ask(&mut client.connect(address).await?).await?, 1);
                assert_eq!(ask(held).await?, 0);
            }
            Ok(())
        });
    }
}

#[test]
fn clients_that_get_new_ports_keep_their_listeners() {
    on_current_thread(async || {
        let (address, _first) = first_server().await?;
        server(address, 1).await?;
        for _ in 0..20 {
            let relay = Relay::new(address)?;
            let (mut stream, name) = visit(relay.address).await?;
            relay.conditions().must_rebind = true;
            assert_eq!(ask(&mut stream).await?, name);
        }
        Ok(())
    });
}

#[test]
fn beside_sockets_that_pass_nothing_on_streams_stay_with_their_listener() {
    on_current_thread(async || {
        let stranger = |address: SocketAddr| {
            let socket = Socket::new(Domain::IPV4, Type::DGRAM, None)?;
            socket.set_reuse_port(true)?;
            socket.bind(&address.into()).map(|()| socket)
        };
        let first = stranger(([127, 0, 0, 1], 0).into())?;
        let (address, _) = server(first.local_addr()?.as_socket().expect("it is IP"), 0).await?;
        let mut streams = Vec::new();
        while streams.len() < 10 {
            let reached = tokio::time::timeout(Duration::from_millis(100), visit(address)).await;
            streams.extend(reached.into_iter().flatten().map(|(stream, _)| stream));
        }
        let _more: Vec<Socket> = (0..5).map(|_| stranger(address)).collect::<io::Result<_>>()?;
        try_join_all(streams.iter_mut().map(ask)).await.map(drop)
    });
}

#[test]
fn with_no_reuseport_a_successor_binds_while_the_old_process_drains() {
    const LEN: usize = 32 * MIB;
    on_current_thread(async || {
        let mut old = Peer::start("listen", LEN, "return", Duration::from_secs(600))?;
        let address: SocketAddr = old.says()?;
        let mut slow = TcpStream::connect(address).await?;
        let bind = async || Host::new(OsNetwork).scope(TcpListener::bind(address)).await;
        let written: usize = old.says()?;
        old.let_go();
        let new = loop {
            match bind().await {
                Err(error) if error.kind() == AddrInUse => sleep(Duration::from_millis(5)).await,
                bound => break bound?,
            }
        };
        assert_eq!(kind(bind().await), AddrInUse);
        for _ in 0..20 {
            converse(&mut TcpStream::connect(address).await?, &mut new.accept().await?.0).await?;
        }
        assert!(old.is_running());
        assert_payload(&read_all(&mut slow).await?, written);
        assert!(old.ended().await?.success());
        converse(&mut TcpStream::connect(address).await?, &mut new.accept().await?.0).await
    });
}

#[test]
fn each_of_many_generations_drains_and_only_one_listens() {
    for ip in ["127.0.0.1", "0.0.0.0", "[::]"] {
        on_current_thread(async move || {
            let mut bound: SocketAddr = format!("{ip}:0").parse().expect("it is an address");
            let (mut streams, mut hosts) = (Vec::new(), Vec::<Host>::new());
            for _ in 0..4 {
                let host = Host::new(OsNetwork);
                let listener = host.scope(TcpListener::bind(bound)).await?;
                bound = listener.local_addr()?;
                for earlier in &hosts {
                    assert_eq!(kind(earlier.scope(TcpListener::bind(bound)).await), AddrInUse);
                }
                for _ in 0..5 {
                    let client = TcpStream::connect(("127.0.0.1", bound.port())).await?;
                    streams.push((client, listener.accept().await?.0));
                }
                for (client, server) in &mut streams {
                    transfer(client, server, 200 * KIB).await?;
                }
                hosts.push(host);
            }
            Ok(())
        });
    }
}
