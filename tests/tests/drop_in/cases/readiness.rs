//! Readiness, and the calls that do not wait.

use super::*;

const BOTH: Interest = Interest::READABLE.add(Interest::WRITABLE);

async fn a_new_stream_is_only_writable() -> io::Result<()> {
    let (client, server) = pair().await?;
    for stream in [&client, &server] {
        assert_eq!(stream.ready(BOTH).await?, tokio::io::Ready::WRITABLE);
        poll_fn(|cx| stream.poll_write_ready(cx)).await?;
        assert_eq!(kind(stream.try_read(&mut [0])), WouldBlock);
        assert!(stays_pending(stream.readable()).await);
        assert!(stays_pending(poll_fn(|cx| stream.poll_read_ready(cx))).await);
    }
    Ok(())
}

async fn try_calls_move_bytes() -> io::Result<()> {
    let (client, server) = pair().await?;
    let (writable, readable) = (|| client.writable(), || server.readable());
    let (mut front, mut back, mut grown) = ([0; 2], [0; 8], Vec::with_capacity(8));

    assert_eq!(retry(writable, || client.try_write(b"ab")).await?, 2);
    assert_eq!(retry(readable, || server.try_read(&mut back)).await?, 2);
    assert_eq!(&back[..2], b"ab");

    let pieces = [&b"c"[..], b"def"].map(IoSlice::new);
    assert_eq!(retry(writable, || client.try_write_vectored(&pieces)).await?, 4);
    let mut rooms = [IoSliceMut::new(&mut front), IoSliceMut::new(&mut back)];
    assert_eq!(retry(readable, || server.try_read_vectored(&mut rooms)).await?, 4);
    assert_eq!((&front, &back[..2]), (b"cd", &b"ef"[..]));

    retry(writable, || client.try_write(b"gh")).await?;
    assert_eq!(retry(readable, || server.try_read_buf(&mut grown)).await?, 2);
    assert_eq!(grown, b"gh");

    assert_eq!(kind(server.try_read(&mut back)), WouldBlock);
    assert!(stays_pending(server.readable()).await);
    Ok(())
}

async fn a_full_stream_is_writable_once_the_peer_reads() -> io::Result<()> {
    let (client, mut server) = pair().await?;
    let written = fill(&client).await?;
    let waiter = tokio::spawn(async move { poll_fn(|cx| client.poll_write_ready(cx)).await });
    assert_eq!(read_all(&mut server).await?.len(), written);
    waiter.await?
}

async fn readiness_shows_each_closed_direction() -> io::Result<()> {
    let (mut client, mut server) = pair().await?;
    client.shutdown().await?;
    assert!(server.ready(Interest::READABLE).await?.is_read_closed());
    assert!(!server.ready(Interest::WRITABLE).await?.is_write_closed());
    server.shutdown().await?;
    assert!(client.ready(Interest::READABLE).await?.is_read_closed());
    while !client.ready(Interest::WRITABLE).await?.is_write_closed() {
        sleep(MOMENT).await;
    }
    Ok(())
}

async fn a_reset_closes_both_directions() -> io::Result<()> {
    let (client, server) = pair().await?;
    reset(server)?;
    client.readable().await?;
    let ready = client.ready(BOTH).await?;
    assert!(ready.is_read_closed() && ready.is_write_closed(), "{ready:?}");
    assert_eq!(kind(client.try_read(&mut [0])), ConnectionReset);
    Ok(())
}

async fn try_io_runs_only_when_ready() -> io::Result<()> {
    let (mut client, server) = pair().await?;
    assert_eq!(kind(server.try_io(Interest::READABLE, || Ok(()))), WouldBlock);
    client.write_u8(1).await?;
    server.readable().await?;
    assert_eq!(server.try_io(Interest::READABLE, || Ok(5))?, 5);
    assert_eq!(kind(server.try_io::<()>(Interest::READABLE, || Err(Other.into()))), Other);
    Ok(())
}

async fn async_io_waits_again_after_would_block() -> io::Result<()> {
    let (mut client, server) = pair().await?;
    client.write_u8(1).await?;
    let (tried, mut tries) = tokio::sync::mpsc::unbounded_channel();
    let waiter = tokio::spawn(async move {
        let mut count = 0;
        let attempt = || {
            count += 1;
            tried.send(()).map_err(io::Error::other)?;
            if count == 1 { Err(WouldBlock.into()) } else { Ok(count) }
        };
        server.async_io(Interest::READABLE, attempt).await
    });
    tries.recv().await;
    client.write_u8(2).await?;
    assert_eq!(waiter.await??, 2);
    Ok(())
}

fn is_ready(stream: &TcpStream, interest: Interest) -> bool {
    stream.try_io(interest, || Ok(())).is_ok()
}

async fn readiness_stays_until_a_call_would_block() -> io::Result<()> {
    let (listener, address) = listen().await?;
    let (client, (server, _)) = (TcpStream::connect(address).await?, listener.accept().await?);
    poll_fn(|cx| server.poll_read_ready(cx)).await?;
    clear_first_readiness(&server);
    assert!(!is_ready(&server, Interest::READABLE));

    // With exact readiness, the wait before the last write would never end.
    loop {
        client.writable().await?;
        if client.try_write(&[0; 64 * KIB]).is_err_and(|error| error.kind() == WouldBlock) {
            return Ok(());
        }
    }
}

/// Both libraries must follow this model, on the same random calls.
async fn readiness_follows_tokio_s_rules_on_random_calls() -> io::Result<()> {
    use rand::{RngExt, SeedableRng};
    for seed in 0..4 {
        let mut dice = rand_chacha::ChaCha8Rng::seed_from_u64(seed);
        let (mut client, mut server) = pair().await?;
        client.set_nodelay(true)?;
        let (mut unread, mut is_set) = (0, false);
        for step in 0..40 {
            let (len, mut room) = (dice.random_range(1..=4), [0; 4]);
            let (room, expected) = (&mut room[..len], len.min(unread));
            match dice.random_range(0..5) {
                0 => {
                    client.write_all(room).await?;
                    (unread, is_set) = (unread + len, true);
                    while server.peek(&mut [0; 200]).await? < unread {
                        tokio::task::yield_now().await;
                    }
                    // The reactor may yet have an event for these bytes.
                    sleep(MOMENT).await;
                }
                1 | 2 => {
                    assert_eq!(
                        server.try_read(room).unwrap_or(0),
                        expected,
                        "seed {seed}, step {step}"
                    );
                    (unread, is_set) = (unread - expected, expected > 0);
                }
                3 if unread > 0 => {
                    assert_eq!(server.read(room).await?, expected);
                    (unread, is_set) = (unread - expected, expected == len);
                }
                _ if unread > 0 => assert_eq!(server.peek(room).await?, expected),
                _ => {}
            }
            assert_eq!(is_ready(&server, Interest::READABLE), is_set, "seed {seed}, step {step}");
        }
    }
    Ok(())
}

anywhere! {
    readiness_stays_until_a_call_would_block,
    readiness_follows_tokio_s_rules_on_random_calls,
    a_new_stream_is_only_writable,
    try_calls_move_bytes,
    a_full_stream_is_writable_once_the_peer_reads,
    readiness_shows_each_closed_direction,
    a_reset_closes_both_directions,
    try_io_runs_only_when_ready,
    async_io_waits_again_after_would_block,
}
