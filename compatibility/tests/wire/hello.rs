//! The option HELLO, which a release skips.

use std::net::UdpSocket;
use std::time::Duration;

use penstock_proto::{Config, Dial, Ecn, Endpoint, Instant, MAX_BATCH_BYTES, Route};

use crate::peer::{PATIENCE, Peer, releases};

/// Rule 15.3. The bytes are the start of a request, so the server waits for more.
#[test]
fn a_release_takes_a_hello_after_the_usual_handshake() {
    for release in releases() {
        let (server, socket) = (Peer::start(&release), UdpSocket::bind("127.0.0.1:0").unwrap());
        socket.set_read_timeout(Some(Duration::from_millis(5))).unwrap();
        let mut client = Endpoint::new(Instant::ZERO, Config::new().validate().unwrap(), [1; 32]);
        let stream = client.connect(Instant::ZERO, server.address, Dial::Hello).unwrap();
        assert_eq!(client.write(stream, &[0; 12]), Ok(12));

        let (began, mut buffer) = (std::time::Instant::now(), vec![0; MAX_BATCH_BYTES]);
        while !client.is_acknowledged(stream) {
            assert!(began.elapsed() < PATIENCE && client.error(stream).is_none());
            client.handle_timeout(Instant::ZERO + began.elapsed());
            while let Some(sent) =
                client.poll_transmit(Instant::ZERO + began.elapsed(), &mut buffer, 1)
            {
                socket.send_to(&buffer[..sent.len], server.address).unwrap();
            }
            if let Ok((len, from)) = socket.recv_from(&mut buffer) {
                let now: Instant = Instant::ZERO + began.elapsed();
                client.handle_packet(now, Route::new(from), Ecn::NotCapable, &buffer[..len]);
            }
        }
        assert!(client.stream_stats(stream).bytes_resent >= 12 && !client.is_in_doubt(stream));
    }
}
