//! Dialling a server that has only TCP, and the calls that tokio's stream lacks.

use bytes::Bytes;
use penstock::net::TcpSocket;

use super::*;

/// The UDP socket refuses callers, and keeps other tests' listeners off that number.
async fn tcp_only() -> io::Result<(kernel::TcpListener, std::net::UdpSocket)> {
    loop {
        let server = kernel::TcpListener::bind(ANY_PORT).await?;
        if let Ok(socket) = std::net::UdpSocket::bind(server.local_addr()?) {
            return socket.connect(server.local_addr()?).map(|()| (server, socket));
        }
    }
}

async fn tcp_pair() -> io::Result<(TcpStream, kernel::TcpStream)> {
    let (server, _held) = tcp_only().await?;
    let client = TcpStream::connect(server.local_addr()?).await?;
    assert_eq!(client.transport(), Tcp);
    Ok((client, server.accept().await?.0))
}

#[test]
fn every_way_to_dial_reaches_a_server_that_has_only_tcp() {
    falling_back(async || {
        let (server, _held) = tcp_only().await?;
        let (address, shared) = (server.local_addr()?, Endpoint::bind(ANY_PORT).await?);
        let bound = TcpSocket::new_v4()?;
        bound.bind(([127, 0, 0, 1], 0).into())?;
        bound.set_nodelay(true)?;
        let local: SocketAddr = bound.local_addr()?;
        let clients: [TcpStream; 5] = [
            bound.connect(address).await?,
            TcpStream::connect(address).await?,
            TcpStream::connect(("localhost", address.port())).await?,
            shared.connect(address).await?,
            shared.connect_early(address).await?,
        ];
        assert_eq!((clients[0].local_addr()?, clients[0].nodelay()?), (local, true));
        for mut client in clients {
            let (mut accepted, peer) = server.accept().await?;
            assert_eq!((client.transport(), client.local_addr()?), (Tcp, peer));
            transfer(&mut client, &mut accepted, 10 * KIB).await?;
        }
        assert!(stays_pending(server.accept()).await);
        Ok(())
    });
}

#[test]
fn chunks_and_halves_work_over_tcp() {
    falling_back(async || {
        let (client, mut server) = tcp_pair().await?;
        let (mut reader, mut writer) = client.into_split();
        let write = async move { writer.write_chunk(&mut Bytes::from(payload(8 * MIB))).await };
        let echo = async move {
            let (mut from, mut to) = server.split();
            tokio::io::copy(&mut from, &mut to).await
        };
        let read = async {
            let mut echoed: Vec<u8> = Vec::new();
            while let Some(chunk) = reader.read_chunk().await? {
                echoed.extend(chunk);
            }
            Ok(echoed)
        };
        assert_payload(&tokio::try_join!(write, echo, read)?.2, 8 * MIB);
        let stats = reader.as_ref().stats();
        assert_eq!((stats.bytes_written, stats.bytes_received), (8 << 20, 8 << 20));
        Ok(())
    });
}

#[cfg(target_os = "linux")]
mod on_linux {
    use penstock::State;

    use super::*;

    async fn fill(stream: &mut TcpStream) -> io::Result<u64> {
        let block: Vec<u8> = payload(MIB);
        while !stays_pending(stream.write_all(&block)).await {}
        Ok(stream.stats().bytes_written)
    }

    #[test]
    fn acknowledged_and_stats_follow_the_kernel() {
        falling_back(async || {
            let (mut client, mut server) = tcp_pair().await?;
            server.write_all(b"hello").await?;
            client.read_u8().await?;
            let written: u64 = fill(&mut client).await?;
            assert!(stays_pending(client.acknowledged()).await);
            let stats = client.stats();
            assert_eq!(
                (stats.state, stats.bytes_received, stats.bytes_unread),
                (State::Open, 5, 4)
            );
            assert!((1..written).contains(&stats.bytes_acknowledged), "{stats:?}");
            assert!(!stats.rtt.is_zero() && stats.mtu > 500 && stats.packets_sent > 1, "{stats:?}");

            client.shutdown().await?;
            let (read, ()) = tokio::try_join!(read_all(&mut server), client.acknowledged())?;
            let stats = client.stats();
            assert_eq!((read.len() as u64, stats.bytes_acknowledged), (written, written));
            assert_eq!(stats.state, State::WriteClosed);
            drop(server);
            assert_eq!(read_all(&mut client).await?, b"ello");
            assert_eq!(client.stats().state, State::Closed);
            Ok(())
        });
    }

    #[test]
    fn a_reset_fails_acknowledged_and_is_still_there_for_a_read() {
        falling_back(async || {
            let (mut client, server) = tcp_pair().await?;
            fill(&mut client).await?;
            let reset = async move {
                sleep(MOMENT).await;
                drop(server);
            };
            assert_eq!(kind(tokio::join!(client.acknowledged(), reset).0), ConnectionReset);
            assert_eq!(kind(client.read_u8().await), ConnectionReset);
            assert_eq!(client.stats().state, State::Failed);
            Ok(())
        });
    }
}
