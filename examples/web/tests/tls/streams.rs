//! Reading, writing and ending.

use std::io::ErrorKind;

use penstock::seam::{Host, OsNetwork};
use penstock::{Config, Transport};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::credentials::{Credentials, fetch, name, pattern, serve};
use crate::rig::{Outcome, real_and_simulated};

real_and_simulated!(
    split_halves_carry_both_ways_at_once,
    both_ends_show_what_was_agreed,
    a_stream_that_is_cut_short_says_so,
    a_client_that_writes_and_leaves_without_reading_loses_nothing,
);

async fn split_halves_carry_both_ways_at_once() -> Outcome {
    let credentials = Credentials::new().early();
    let (listener, connector) = (credentials.listen().await?, credentials.connector());
    let address = listener.local_addr()?;
    tokio::spawn(async move {
        while let Ok((stream, _)) = listener.accept().await {
            let (mut from, mut to) = tokio::io::split(stream);
            tokio::io::copy(&mut from, &mut to).await.unwrap();
            to.shutdown().await.unwrap();
        }
    });
    // The second is early, so both halves wait on one handshake.
    for _ in 0..2 {
        let (mut from, mut to) = tokio::io::split(connector.connect(name(), address).await?);
        let writer = tokio::spawn(async move {
            to.write_all(&pattern(2_000_000)).await?;
            to.shutdown().await
        });
        let mut echo = Vec::new();
        from.read_to_end(&mut echo).await?;
        assert!(echo == pattern(2_000_000));
        writer.await??;
    }
    Ok(())
}

async fn both_ends_show_what_was_agreed() -> Outcome {
    let mut credentials = Credentials::new();
    credentials.client.alpn_protocols = vec![b"one".into(), b"two".into()];
    credentials.server.alpn_protocols = vec![b"two".into()];
    let (client, server) = credentials.pair().await?;
    assert_eq!(client.peer_certificates(), Some(&[credentials.certificate][..]));
    assert_eq!(server.peer_certificates(), None);
    for stream in [client, server] {
        assert_eq!(stream.alpn_protocol(), Some(&b"two"[..]));
        assert!(stream.get_ref().nodelay()?);
    }
    Ok(())
}

async fn a_client_that_writes_and_leaves_without_reading_loses_nothing() -> Outcome {
    let credentials = Credentials::new();
    let listener = credentials.listen().await?;
    for len in [1, 30_000, 1_000_000] {
        let mut client = credentials.connector().connect(name(), listener.local_addr()?).await?;
        tokio::spawn(async move {
            client.write_all(&pattern(len)).await?;
            client.shutdown().await
        });
        let mut received = Vec::new();
        listener.accept().await?.0.read_to_end(&mut received).await?;
        assert!(received == pattern(len));
    }
    Ok(())
}

async fn a_stream_that_is_cut_short_says_so() -> Outcome {
    let (mut client, mut server) = Credentials::new().pair().await?;
    server.write_all(b"half").await?;
    drop(server);
    let mut text = Vec::new();
    assert_eq!(client.read_to_end(&mut text).await.unwrap_err().kind(), ErrorKind::UnexpectedEof);
    assert_eq!(text, b"half");
    client.shutdown().await.ok();
    assert!(client.write(b"more").await.is_err());
    Ok(())
}

#[tokio::test]
async fn both_ends_follow_tcp_fallback() -> Outcome {
    let _entered = Host::new(OsNetwork).enter();
    penstock::set_default_config(Config::new().tcp_fallback(true))?;
    let credentials = Credentials::new().early();
    let (server, _) = serve(credentials.listen().await?);
    let connector =
        tokio_rustls::TlsConnector::from(std::sync::Arc::new(credentials.client.clone()));
    let mut stream =
        connector.connect(name(), tokio::net::TcpStream::connect(server).await?).await?;
    stream.write_u32(1).await?;
    assert_eq!(stream.read_u8().await?, 0);

    // A ticket from elsewhere does not commit the client to Penstock.
    let only_tcp = tokio::net::TcpListener::bind("127.0.0.1:0").await?;
    let address = only_tcp.local_addr()?;
    let acceptor = tokio_rustls::TlsAcceptor::from(std::sync::Arc::new(Credentials::new().server));
    fetch(&credentials.connector(), server, 1).await?;
    tokio::spawn(async move { acceptor.accept(only_tcp.accept().await?.0).await });
    let mut stream = credentials.connector().connect(name(), address).await?;
    assert_eq!(stream.get_ref().transport(), Transport::Tcp);
    let error = stream.handshake().await.unwrap_err();
    assert!(error.to_string().contains("invalid peer certificate"), "{error}");
    Ok(())
}
