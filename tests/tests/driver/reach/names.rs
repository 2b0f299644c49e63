//! Names from the real resolver, in a process with its own `/etc/hosts` and name server.

use std::net::UdpSocket;

use super::*;
use crate::namespaces::{isolated, sh};

/// This host is 10.9.0.1 and fd00::1, and fd00::2 to fd00::5 are silent.
fn with_own_files(hosts: &str) {
    nix::sched::unshare(nix::sched::CloneFlags::CLONE_NEWNS).expect("the test may make namespaces");
    sh(&format!(
        "mount --make-rprivate /; mount -t tmpfs none /mnt
         printf '{hosts}' > /mnt/hosts; echo 'hosts: files dns' > /mnt/nsswitch.conf
         printf 'nameserver 127.0.0.1\\noptions timeout:20 attempts:1\\n' > /mnt/resolv.conf
         for file in hosts nsswitch.conf resolv.conf; do mount --bind /mnt/$file /etc/$file; done
         ip link add void type veth; ip link set void up; ip link set veth0 up
         ip addr add 10.9.0.1/24 dev void; ip addr add fd00::1/64 dev void nodad
         for host in fd00::2 fd00::3 fd00::4 fd00::5; do
             ip neigh add $host lladdr 02:00:00:00:00:02 dev void
         done"
    ));
}

#[test]
fn the_families_take_turns_and_the_winner_goes_first_next_time() {
    isolated(async || {
        with_own_files(
            "fd00::2 site\\nfd00::3 site\\nfd00::4 site\\nfd00::5 site\\n10.9.0.1 site\\n",
        );
        let found: Vec<SocketAddr> = penstock::net::lookup_host("site:80").await?.collect();
        assert!(found.len() == 5 && found[4].is_ipv4(), "{found:?}");
        let _server = TcpListener::bind("10.9.0.1:80").await?;
        for expected in [2, 1, 1] {
            let mut tried: Vec<SocketAddr> = Vec::new();
            let attempt = |address: SocketAddr| {
                tried.push(address);
                TcpStream::connect(address)
            };
            penstock::seam::race_addresses(("site", 80), attempt).await?;
            assert_eq!(tried[expected - 1], found[4], "{tried:?}");
        }
        Ok(())
    });
}

#[test]
fn a_silent_first_address_and_a_server_with_only_tcp_are_no_obstacle() {
    isolated(async || {
        with_own_files("fd00::2 site\\n10.9.0.1 site\\n");
        penstock::set_default_config(with_fallback().connect_timeout(2 * PATIENCE))?;
        let server = kernel::TcpListener::bind("10.9.0.1:80").await?;
        let stream: TcpStream = TcpStream::connect("site:80").await?;
        assert_eq!((stream.transport(), stream.peer_addr()?), (Tcp, server.local_addr()?));
        Ok(())
    });
}

/// Gives 10.9.0.1 for every name, and never answers a question about IPv6.
fn serve_only_ipv4(socket: UdpSocket) -> io::Result<()> {
    const A_IN: [u8; 4] = [0, 1, 0, 1];
    let mut query: [u8; 512] = [0; 512];
    loop {
        let (len, from) = socket.recv_from(&mut query)?;
        if query[..len].ends_with(&A_IN) {
            let header: &[u8] = &[0x81, 0x80, 0, 1, 0, 1, 0, 0, 0, 0];
            let rest: &[u8] = &[0, 0, 0, 60, 0, 4, 10, 9, 0, 1];
            let answer = [&query[..2], header, &query[12..len], &[0xc0, 12], &A_IN, rest].concat();
            socket.send_to(&answer, from)?;
        }
    }
}

#[test]
fn a_name_server_that_ignores_one_family_is_not_waited_for() {
    isolated(async || {
        with_own_files("");
        let name_server = UdpSocket::bind("127.0.0.1:53")?;
        std::thread::spawn(move || serve_only_ipv4(name_server));
        let _server = TcpListener::bind("10.9.0.1:80").await?;
        // Its own runtime, which need not wait for the look-ups that are left.
        let (runtime, began) = (multi_thread(), Instant::now());
        let connected = runtime.spawn(TcpStream::connect("site.test.:80")).await?;
        runtime.shutdown_background();
        assert!(began.elapsed() < Duration::from_secs(15), "it waited for the resolver's timeout");
        connected.map(drop)
    });
}
