//! What real networks do: narrow links, absent hosts, routers' errors and changing addresses.

use std::net::{SocketAddr, SocketAddrV6};
use std::sync::Arc;

use penstock::net::{TcpSocket, UdpSocket};
use penstock::seam::{Host, PortableNetwork};
use tokio::time::timeout;

use crate::namespaces::{Node, behind_a_router, isolated, sh};
use crate::*;

const FAR: &str = "10.0.2.2:4000";
/// Several times what a healthy run takes on a loaded machine, and far less than a stall would.
const SOON: Duration = Duration::from_secs(5);

/// A stream that `node` has opened to `address`, where `hub` accepts it: the hub's end first.
async fn called_by(
    node: &Node,
    hub: &Endpoint,
    address: [u8; 4],
) -> io::Result<(TcpStream, TcpStream)> {
    let far =
        node.run(TcpStream::connect(SocketAddr::from((address, hub.local_addr()?.port())))).await?;
    Ok((hub.accept().await?.0, far))
}

/// Sends datagrams of `len` bytes to each address in turn, for as long as the test lasts.
fn keep_sending(socket: UdpSocket, len: usize, addresses: &'static [&str]) {
    tokio::spawn(async move {
        for address in addresses.iter().cycle().take(50_000) {
            for _ in 0..4 {
                socket.send_to(&vec![0; len], address).await.ok();
            }
            sleep(Duration::from_millis(1)).await;
        }
    });
}

#[test]
fn datagrams_over_the_mtu_do_not_choke_the_streams_beside_them() {
    isolated(async || {
        let (_router, far) = behind_a_router().await;
        let _sink = far.run(UdpSocket::bind(FAR)).await?;
        let hub = Endpoint::bind_with("0.0.0.0:0", Config::new().socket_buffer(212_992)).await?;
        let (mut near, mut far) = called_by(&far, &hub, [10, 0, 1, 1]).await?;
        keep_sending(hub.udp_socket()?, 2000, &[FAR]);
        sleep(MOMENT * 20).await;
        timeout(SOON, transfer(&mut far, &mut near, 8 * MIB)).await??;
        transfer(&mut near, &mut far, MIB).await?;
        assert_eq!(near.stats().mtu, 1472, "a probe must never be split");
        Ok(())
    });
}

#[test]
fn datagrams_are_split_for_a_narrow_router() {
    isolated(async || {
        let (router, far) = behind_a_router().await;
        router.sh("ip link set eth2 mtu 1400").await;
        let (sink, hub) =
            (far.run(UdpSocket::bind(FAR)).await?, Endpoint::bind("0.0.0.0:0").await?);
        let socket = hub.udp_socket()?;
        for _ in 0..50 {
            socket.send_to(&[7; 1450], FAR).await?;
            sleep(Duration::from_millis(2)).await;
        }
        for _ in 0..49 {
            assert_eq!(sink.recv_bytes().await?.0, [7; 1450][..]);
        }
        Ok(())
    });
}

/// The median of some echoes, and then a download.
async fn assert_unhindered((near, far): &mut (TcpStream, TcpStream)) -> io::Result<()> {
    let mut times = Vec::new();
    for _ in 0..21 {
        let began = Instant::now();
        timeout(SOON, converse(near, far)).await??;
        times.push(began.elapsed());
        sleep(MOMENT).await;
    }
    times.sort();
    assert!(times[10] < MOMENT, "{times:?}");
    timeout(SOON, transfer(near, far, 4 * MIB)).await?
}

#[test]
fn datagrams_to_absent_hosts_hold_up_no_stream() {
    isolated(async || {
        let client = Node::new();
        client.join(None, 1).await;
        let hub = Endpoint::bind_with("0.0.0.0:0", Config::new().socket_buffer(212_992)).await?;
        let mut healthy = called_by(&client, &hub, [10, 0, 1, 1]).await?;
        keep_sending(hub.udp_socket()?, 1200, &["10.0.1.7:9", "10.0.1.8:9", "10.0.1.9:9"]);
        sleep(MOMENT * 10).await;
        assert_unhindered(&mut healthy).await
    });
}

#[test]
fn streams_on_a_slow_interface_hold_up_none_on_another() {
    isolated(async || {
        let (client, slow) = (Node::new(), Node::new());
        client.join(None, 1).await;
        slow.join(None, 2).await;
        sh("tc qdisc add dev eth2 root tbf rate 2mbit burst 5k limit 10m");
        let config = Config::new().socket_buffer(212_992).share_paths(false);
        let hub = Endpoint::bind_with("0.0.0.0:0", config).await?;
        let mut healthy = called_by(&client, &hub, [10, 0, 1, 1]).await?;
        let mut streams = Vec::new();
        for _ in 0..20 {
            streams.push(called_by(&slow, &hub, [10, 0, 2, 1]).await?);
        }
        for (mut near, mut far) in streams {
            tokio::spawn(async move { transfer(&mut near, &mut far, MIB).await });
        }
        sleep(MOMENT * 50).await;
        assert_unhindered(&mut healthy).await
    });
}

#[test]
fn every_stream_to_a_killed_server_fails_soon_though_its_host_limits_its_errors() {
    isolated(async || {
        let (_router, far) = behind_a_router().await;
        let _listener = far.run(TcpListener::bind(FAR)).await?;
        let mut streams = Vec::new();
        for _ in 0..100 {
            let mut stream = TcpStream::connect(FAR).await?;
            stream.write_u8(0).await?;
            stream.acknowledged().await?;
            streams.push(stream);
        }
        far.host.crash();
        let mut outcomes = tokio::task::JoinSet::new();
        for mut stream in streams {
            outcomes.spawn(async move { stream.write_u8(0).await.and(stream.read_u8().await) });
        }
        let outcomes = timeout(2 * SOON, outcomes.join_all()).await?;
        assert!(outcomes.into_iter().all(|outcome| kind(outcome) == ConnectionReset));
        Ok(())
    });
}

#[test]
fn a_rendezvous_outlasts_a_firewall_that_prohibits_it() {
    isolated(async || {
        let (router, far) = behind_a_router().await;
        router.sh("ip route add prohibit 10.0.2.2/32").await;
        let near = Arc::new(Endpoint::bind("0.0.0.0:4000").await?);
        assert_eq!(kind(near.connect(FAR).await), HostUnreachable);
        let meeting = tokio::spawn(async move { near.rendezvous(FAR).await });
        sleep(MOMENT * 5).await;
        router.sh("ip route del prohibit 10.0.2.2/32").await;
        let mut far =
            far.run(async { Endpoint::bind(FAR).await?.rendezvous("10.0.1.1:4000").await }).await?;
        converse(&mut meeting.await??, &mut far).await
    });
}

#[test]
fn a_dialled_stream_follows_its_host_to_a_new_address() {
    isolated(async || assert_follows_its_host(TcpStream::connect(FAR)).await);
}

/// As on Android, whose kernel is Linux.
#[test]
fn a_portable_socket_follows_its_host_to_a_new_address() {
    isolated(async || {
        assert_follows_its_host(Host::new(PortableNetwork).scope(TcpStream::connect(FAR))).await
    });
}

/// The usual route leads elsewhere, so a socket that lost its device would be cut off.
#[test]
fn a_portable_socket_stays_on_its_device_when_it_moves() {
    isolated(async || {
        // The background thread looks for the device too, so it must start in this namespace.
        let _first = TcpListener::bind(ANY_PORT).await?;
        let dial = async {
            sh(
                "ip link add other type veth peer name void; ip link set other up; ip link set void up",
            );
            sh("ip addr add 10.0.9.1/24 dev other; ip route add 10.0.2.2 dev other");
            let socket = TcpSocket::new_v4()?;
            socket.bind_device(Some(b"eth1"))?;
            socket.connect(FAR.parse().expect("an address")).await
        };
        assert_follows_its_host(Host::new(PortableNetwork).scope(dial)).await
    });
}

async fn assert_follows_its_host(
    dial: impl Future<Output = io::Result<TcpStream>>,
) -> io::Result<()> {
    let (_router, far) = behind_a_router().await;
    let listener = far.run(TcpListener::bind(FAR)).await?;
    let mut client: TcpStream = dial.await?;
    let (mut server, _) = listener.accept().await?;
    for (address, is_download) in [("10.0.1.77", true), ("10.0.1.78", false)] {
        transfer(&mut server, &mut client, MIB).await?;
        client.set_quickack(true)?;
        sh(&format!(
            "ip -4 addr flush dev eth1; ip addr add {address}/24 dev eth1; ip route add default via 10.0.1.2"
        ));
        let (from, to) =
            if is_download { (&mut server, &mut client) } else { (&mut client, &mut server) };
        timeout(SOON, transfer(from, to, MIB)).await??;
        assert_eq!(client.local_addr()?.ip().to_string(), address);
        assert_eq!(server.peer_addr()?, client.local_addr()?);
    }
    Ok(())
}

fn scoped(address: &str, port: u16, interface: &str) -> SocketAddrV6 {
    let index = nix::net::if_::if_nametoindex(interface).expect("the interface exists");
    SocketAddrV6::new(address.parse().expect("an IPv6 address"), port, 0, index)
}

#[test]
fn scopes_are_kept() {
    isolated(async || {
        let (first, second) = (Node::new(), Node::new());
        first.join(None, 1).await;
        second.join(None, 2).await;
        let hub = Endpoint::bind("[::]:4000").await?;
        let socket = hub.udp_socket()?;
        for (node, interface) in [(&first, "eth1"), (&second, "eth2")] {
            let sink = node.run(UdpSocket::bind("[::]:5000")).await?;
            // A link takes a moment to come up.
            while stays_pending(sink.recv_bytes()).await {
                socket.send_to(b"all", scoped("ff02::1", 5000, interface)).await.ok();
            }
        }

        sh("ip addr add 2001:db8::1/64 dev eth2 nodad");
        second.sh("ip addr add 2001:db8::2/64 dev eth2 nodad").await;
        let mut far = second
            .run(async {
                let socket = TcpSocket::new_v6()?;
                socket.bind("[2001:db8::2]:0".parse().expect("an address"))?;
                socket.connect(scoped("fe80::1", 4000, "eth2").into()).await
            })
            .await?;
        let (mut near, _) = hub.accept().await?;
        assert_eq!(near.local_addr()?, scoped("fe80::1", 4000, "eth2").into());
        converse(&mut near, &mut far).await
    });
}

#[test]
fn running_out_of_local_ports_says_so() {
    isolated(async || {
        sh("echo 40000 40003 > /proc/sys/net/ipv4/ip_local_port_range");
        let _listener = TcpListener::bind("127.0.0.1:4000").await?;
        let mut streams = Vec::new();
        for _ in 0..4 {
            streams.push(TcpStream::connect("127.0.0.1:4000").await?);
        }
        assert_eq!(kind(TcpStream::connect("127.0.0.1:4000").await), AddrNotAvailable);
        Ok(())
    });
}
