//! What a program sees of its sockets once a framework has taken the listener.

use std::time::Duration;

use penstock::net::{TcpListener, TcpStream};
use penstock::seam::{Host, OsNetwork};
use penstock::{Config, Endpoint, State};
use penstock_sim::{Control, Link, Verdict};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::sleep;

use crate::rig::{Outcome, RTT};

#[penstock_sim::test(link = Link::new().rate(20_000_000).rtt(RTT).loss(0.05))]
async fn totals_count_traffic_and_outlast_its_sockets() -> Outcome {
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let mut client = TcpStream::connect(listener.local_addr()?).await?;
    let mut server = listener.accept().await?.0;
    for _ in 0..50 {
        let mut received = vec![0; 30_000];
        tokio::try_join!(client.write_all(&[0; 30_000]), server.read_exact(&mut received))?;
        sleep(3 * RTT).await;
    }
    let (sender, receiver, live) = (client.stats(), server.stats(), penstock::totals());
    assert_eq!((live.connections, live.connections_dialled, live.connections_accepted), (2, 1, 1));
    assert_eq!(live.packets_lost, sender.packets_lost + receiver.packets_lost);
    assert_eq!(live.packets_sent, sender.packets_sent + receiver.packets_sent);
    assert_eq!(
        (live.bytes_resent, live.bytes_rebuilt),
        (sender.bytes_resent, receiver.bytes_rebuilt)
    );
    assert!(live.bytes_resent > 0 && live.bytes_rebuilt > 0 && live.redundant_bytes_sent > 0);
    assert!((1_500_000..live.bytes_sent).contains(&live.bytes_received));

    drop((listener, client, server));
    sleep(Duration::from_secs(60)).await;
    let later = penstock::totals();
    assert_eq!((later.connections, later.buffered_bytes, later.connections_dialled), (0, 0, 1));
    assert!(later.bytes_sent > live.bytes_sent && penstock::totals() == later);
    Ok(())
}

#[penstock_sim::test(link = Link::new().rtt(RTT))]
async fn totals_count_failures() -> Outcome {
    let server = Endpoint::bind_with("127.0.0.1:0", Config::new().max_connections(1)).await?;
    let address = server.local_addr()?;
    let mut client = TcpStream::connect(address).await?;
    let accepted = server.accept().await?.0;
    assert!(TcpStream::connect(address).await.is_err());
    accepted.set_zero_linger()?;
    drop(accepted);
    assert!(client.read_u8().await.is_err());
    Control::current().unwrap().add_rule(|_| Verdict::Drop);
    assert!(TcpStream::connect(address).await.is_err());
    let totals = penstock::totals();
    let failures =
        (totals.requests_refused, totals.connections_reset, totals.connections_timed_out);
    assert_eq!(failures, (1, 1, 1));
    Ok(())
}

#[penstock_sim::test(link = Link::new().rtt(RTT))]
async fn every_connection_is_listed_once() -> Outcome {
    let (client, server) =
        (Endpoint::bind("127.0.0.1:1").await?, Endpoint::bind("127.0.0.1:2").await?);
    let address = server.local_addr()?;
    let mut streams =
        futures::future::try_join_all((0..700).map(|_| client.connect(address))).await?;
    streams[699].write_all(b"unread").await?;
    sleep(Duration::from_secs(2)).await;
    let mut all = penstock::connections();
    all.retain(|connection| connection.local_addr == address);
    assert_eq!(all.len(), 700);
    assert_eq!(all.iter().map(|connection| connection.stats.bytes_unread).sum::<u64>(), 6);
    for connection in all {
        assert_eq!((connection.peer_addr.port(), connection.stats.state), (1, State::Open));
        assert_eq!(connection.age.as_secs(), 1);
    }
    Ok(())
}

#[tokio::test]
async fn totals_count_streams_over_tcp() -> Outcome {
    let _entered = Host::new(OsNetwork).enter();
    penstock::set_default_config(Config::new().tcp_fallback(true))?;
    let only_tcp = tokio::net::TcpListener::bind("127.0.0.1:0").await?;
    TcpStream::connect(only_tcp.local_addr()?).await?;
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    for _ in 0..2 {
        let _client = tokio::net::TcpStream::connect(listener.local_addr()?).await?;
        listener.accept().await?;
    }
    assert_eq!((penstock::totals().tcp_fallbacks, penstock::totals().tcp_accepted), (1, 2));
    Ok(())
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn totals_count_what_a_full_socket_drops() -> Outcome {
    let _entered = Host::new(OsNetwork).enter();
    let server = Endpoint::bind_with("127.0.0.1:0", Config::new().socket_buffer(4096)).await?;
    let sender = std::net::UdpSocket::bind("127.0.0.1:0")?;
    for _ in 0..1000 {
        sender.send_to(&[0; 1000], server.local_addr()?)?;
    }
    assert!((1..1000).contains(&penstock::totals().socket_drops));
    Ok(())
}
