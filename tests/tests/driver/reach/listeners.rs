//! One port number for both transports.

use std::future::poll_fn;

use futures::StreamExt;
use penstock::net::TcpSocket;

use super::*;

#[test]
fn with_the_fallback_off_tcp_is_left_alone() {
    on_current_thread(async || {
        let listener = TcpListener::bind(ANY_PORT).await?;
        // Another test may have the TCP port of that number.
        let Ok(own) = kernel::TcpListener::bind(listener.local_addr()?).await else {
            return Ok(());
        };
        assert_eq!(TcpStream::connect(own.local_addr()?).await?.transport(), Penstock);
        drop(listener);
        assert_eq!(kind(TcpStream::connect(own.local_addr()?).await), ConnectionRefused);
        assert!(stays_pending(own.accept()).await);
        Ok(())
    });
}

#[test]
fn a_tcp_port_that_is_taken_fails_the_bind_and_frees_the_udp_port() {
    falling_back(async || {
        let address: SocketAddr = TcpListener::bind(ANY_PORT).await?.local_addr()?;
        let _taken = kernel::TcpListener::bind(address).await?;
        let error: io::Error = TcpListener::bind(address).await.unwrap_err();
        assert!(error.kind() == AddrInUse && error.to_string().contains("tcp_fallback"), "{error}");
        assert_eq!(kind(Endpoint::bind(address).await), AddrInUse);
        assert_eq!(kind(TcpSocket::new_v4()?.bind(address)), AddrInUse);
        std::net::UdpSocket::bind(address).map(drop)
    });
}

#[test]
fn the_two_kinds_take_turns_however_they_are_accepted() {
    falling_back(async || {
        let (listener, plain) =
            (TcpListener::bind(ANY_PORT).await?, endpoint(&Config::new()).await?);
        let (address, mut clients) = (listener.local_addr()?, Vec::new());
        for _ in 0..6 {
            let ours: TcpStream = plain.connect(address).await?;
            clients.push((ours, kernel::TcpStream::connect(address).await?));
        }
        eventually(|| listener.stats().connections == 6).await;
        sleep(MOMENT).await;
        let mut accepted: Vec<TcpStream> = Vec::new();
        for _ in 0..4 {
            accepted.push(listener.accept().await?.0);
            accepted.push(poll_fn(|cx| listener.poll_accept(cx)).await?.0);
            accepted.push(listener.incoming().next().await.expect("it has no end")?);
        }
        let kinds: Vec<Transport> = accepted.iter().map(TcpStream::transport).collect();
        assert_eq!(kinds, [Penstock, Tcp].repeat(6));
        assert_eq!(listener.stats().connections, 12);
        transfer(&mut clients[0].1, &mut accepted[1], 100 * KIB).await?;
        transfer(&mut accepted[1], &mut clients[0].1, 100 * KIB).await
    });
}

#[test]
fn stopping_refuses_tcp_clients_and_wakes_those_who_accept() {
    on_current_thread(async || {
        let server: Endpoint = endpoint(&with_fallback()).await?;
        let stop = async {
            sleep(MOMENT).await;
            server.stop_listening();
        };
        let (first, second, ()) = tokio::join!(server.accept(), server.accept(), stop);
        assert_eq!((kind(first), kind(second)), (InvalidInput, InvalidInput));
        assert_eq!(kind(kernel::TcpStream::connect(server.local_addr()?).await), ConnectionRefused);
        Ok(())
    });
}

#[test]
fn tcp_is_no_way_around_max_connections() {
    on_current_thread(async || {
        let server: Endpoint = endpoint(&with_fallback().max_connections(1)).await?;
        let _first = kernel::TcpStream::connect(server.local_addr()?).await?;
        let (held, _) = server.accept().await?;
        let mut second = kernel::TcpStream::connect(server.local_addr()?).await?;
        tokio::select! {
            accepted = server.accept() => panic!("{accepted:?} is one too many"),
            read = second.read_u8() => assert_eq!(kind(read), ConnectionReset),
        }
        drop(held);
        let third = kernel::TcpStream::connect(server.local_addr()?).await?;
        assert_eq!(server.accept().await?.1, third.local_addr()?);

        let client: Endpoint = endpoint(&with_fallback().max_connections(1)).await?;
        let plain: Endpoint = endpoint(&Config::new()).await?;
        let _only: TcpStream = client.connect(plain.local_addr()?).await?;
        assert_eq!(kind(client.connect(server.local_addr()?).await), QuotaExceeded);
        Ok(())
    });
}

#[cfg(target_os = "linux")]
#[test]
fn a_lack_of_descriptors_holds_up_only_tcp_clients() {
    let few_descriptors: [&str; 4] = ["sh", "-c", "ulimit -n 100; exec \"$@\"", "sh"];
    crate::process::alone_under(&few_descriptors, || {
        on_current_thread(async || {
            let (server, plain) =
                (endpoint(&with_fallback()).await?, endpoint(&Config::new()).await?);
            for is_polled in [false, true] {
                let accept = async || match is_polled {
                    true => poll_fn(|cx| server.poll_accept(cx)).await,
                    false => server.accept().await,
                };
                let _waiting = kernel::TcpStream::connect(server.local_addr()?).await?;
                let rest: Vec<_> =
                    std::iter::from_fn(|| std::fs::File::open("/dev/null").ok()).collect();
                assert!(stays_pending(accept()).await);
                let _ours: TcpStream = plain.connect(server.local_addr()?).await?;
                assert_eq!(accept().await?.0.transport(), Penstock);
                let free = async move {
                    sleep(MOMENT).await;
                    drop(rest);
                };
                assert_eq!(tokio::join!(accept(), free).0?.0.transport(), Tcp);
            }
            Ok(())
        })
    });
}
