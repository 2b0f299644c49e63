//! The faults of Wine's for which `.ci/cross-skips` leaves tests out, shown with plain tokio.
//! When one of these fails, Wine has been mended and those tests should run.

use tokio::net::{TcpListener, TcpStream, UdpSocket};

use crate::*;

#[test]
#[ignore = "only under Wine"]
fn plain_udp_binds_an_address_that_the_host_lacks() {
    on_current_thread(async || UdpSocket::bind("203.0.113.77:0").await.map(drop));
}

#[test]
#[ignore = "only under Wine"]
fn plain_udp_cannot_send_from_a_second_loopback_address() {
    on_current_thread(async || {
        let (first, second) =
            (UdpSocket::bind(ANY_PORT).await?, UdpSocket::bind("127.0.0.2:0").await?);
        second.send_to(b"from", first.local_addr()?).await?;
        assert_eq!(first.recv_from(&mut [0; 4]).await?.1.ip(), first.local_addr()?.ip());
        Ok(())
    });
}

#[test]
#[ignore = "only under Wine"]
fn plain_tcp_takes_a_reset_for_a_clean_end() {
    on_current_thread(async || {
        let listener = TcpListener::bind(ANY_PORT).await?;
        let mut client = TcpStream::connect(listener.local_addr()?).await?;
        let (server, _) = listener.accept().await?;
        let reset = async move {
            tokio::time::sleep(Duration::from_millis(100)).await;
            server.set_zero_linger()
        };
        let mut buffer = [0; 1];
        assert_eq!(tokio::try_join!(client.read(&mut buffer), reset)?.0, 0);
        Ok(())
    });
}
