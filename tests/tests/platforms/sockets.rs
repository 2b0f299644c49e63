//! The portable sockets, on this system's real loopback.

use penstock::net::TcpSocket;
use socket2::SockRef;

use crate::*;

async fn open_use_and_close() -> io::Result<()> {
    let listener = TcpListener::bind(ANY_PORT).await?;
    let client = TcpStream::connect(listener.local_addr()?).await?;
    let mut ends = (client, listener.accept().await?.0);
    transfer_both_ways(&mut ends, 2 * MIB).await?;
    assert_eq!(kind(TcpStream::connect(ends.0.local_addr()?).await), ConnectionRefused);
    drop(ends.0);
    assert_eq!(read_all(&mut ends.1).await?, b"");
    Ok(())
}

#[test]
fn a_stream_opens_carries_and_closes_on_either_runtime() {
    let case = || async { Host::new(PortableNetwork).scope(open_use_and_close()).await };
    on_current_thread(case);
    on_multi_thread(case);
}

/// With a class of service, Linux names the source as macOS always does.
#[test]
#[cfg_attr(target_vendor = "apple", ignore = "macOS has one loopback address")]
fn a_wildcard_listener_answers_from_the_dialled_address() {
    let case = async |tos: u32| {
        let socket = TcpSocket::new_v4()?;
        socket.set_tos_v4(tos)?;
        socket.bind(([0; 4], 0).into())?;
        let listener = socket.listen(1)?;
        let dialled = std::net::SocketAddr::from(([127, 0, 0, 2], listener.local_addr()?.port()));
        // The client's socket is connected, so it would hear no answer from 127.0.0.1.
        let mut ends = (TcpStream::connect(dialled).await?, listener.accept().await?.0);
        assert_eq!(ends.1.local_addr()?, dialled);
        transfer_both_ways(&mut ends, 200 * KIB).await
    };
    for tos in [0, 0x20] {
        on_current_thread(move || async move { Host::new(PortableNetwork).scope(case(tos)).await });
    }
}

#[test]
fn a_datagram_s_ttl_is_its_own() {
    on_current_thread(async || {
        let (ours, theirs) = (endpoint(Config::new()).await?, endpoint(Config::new()).await?);
        let (mut ends, datagrams) = (connect(&ours, &theirs).await?, ours.udp_socket()?);
        let usual: u32 = ends.0.ttl()?;
        datagrams.set_ttl(7)?;
        // The socket's option is that of the last packet sent, which may be one of the stream's.
        while SockRef::from(&datagrams).ttl_v4()? != 7 {
            datagrams.send_to(b"short-lived", theirs.local_addr()?).await?;
            assert_eq!(ends.0.ttl()?, usual);
        }
        transfer_both_ways(&mut ends, 100).await?;
        assert_eq!((SockRef::from(&datagrams).ttl_v4()?, datagrams.ttl()?), (usual, 7));
        Ok(())
    });
}

/// Windows fails a later receive on the shared socket for each of these packets.
#[test]
fn packets_to_a_closed_port_harm_no_stream() {
    on_current_thread(async || {
        let (ours, theirs) = (endpoint(Config::new()).await?, endpoint(Config::new()).await?);
        let (mut ends, datagrams) = (connect(&ours, &theirs).await?, ours.udp_socket()?);
        // A connected socket's port is closed to all but its own peer.
        let closed = std::net::UdpSocket::bind(ANY_PORT)?;
        closed.connect(closed.local_addr()?)?;
        for _ in 0..20 {
            for _ in 0..10 {
                datagrams.send_to(b"anyone?", closed.local_addr()?).await?;
            }
            transfer_both_ways(&mut ends, 50 * KIB).await?;
        }
        Ok(())
    });
}

#[test]
fn a_short_buffer_cuts_a_datagram_without_an_error() {
    on_current_thread(async || {
        let socket = penstock::net::UdpSocket::bind(ANY_PORT).await?;
        let (address, mut short) = (socket.local_addr()?, [0; 2]);
        socket.send_to(b"abcdef", address).await?;
        socket.send_to(b"g", address).await?;
        assert_eq!(socket.peek_sender().await?, address);
        assert_eq!((socket.peek_from(&mut short).await?, &short), ((2, address), b"ab"));
        assert_eq!((socket.recv_from(&mut short).await?, &short), ((2, address), b"ab"));
        assert_eq!((socket.recv_from(&mut short).await?, &short), ((1, address), b"gb"));
        Ok(())
    });
}
