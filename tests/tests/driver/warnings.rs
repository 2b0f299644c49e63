//! What an operator is told.

use std::sync::Mutex;

use crate::process::alone;
use crate::*;

static LOG: Mutex<Vec<u8>> = Mutex::new(Vec::new());

struct Log;

impl io::Write for Log {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        io::Write::write(&mut *LOG.lock().unwrap(), bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[test]
fn each_trouble_is_warned_of_once_however_often_it_comes() {
    alone(|| {
        tracing_subscriber::fmt().with_max_level(tracing::Level::WARN).with_writer(|| Log).init();
        on_current_thread(async || {
            let full = endpoint(&Config::new().max_connections(1).socket_buffer(4096)).await?;
            let (address, sender) = (full.local_addr()?, std::net::UdpSocket::bind(ANY_PORT)?);
            let _held = (TcpStream::connect(address).await?, full.accept().await?);
            for _ in 0..3 {
                assert_eq!(kind(TcpStream::connect(address).await), ConnectionRefused);
                endpoint(&Config::new().socket_buffer(1 << 30)).await?;
                (0..2000).try_for_each(|_| sender.send_to(&[0; 1000], address).map(drop))?;
                assert!(penstock::totals().socket_drops > 0);
            }
            Ok(())
        });
        let log = String::from_utf8(LOG.lock().unwrap().clone()).unwrap();
        for words in ["turning clients away", "granted less", "buffer overflowed"] {
            assert_eq!(log.matches(words).count(), 1, "{log}");
        }
    });
}
