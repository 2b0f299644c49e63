//! What errors say in their `Debug` form, which `unwrap`, `main` and hyper print.

use std::fmt::Debug;
use std::io;

use penstock::net::TcpStream;
use penstock::{Config, Endpoint, Error};
use penstock_wire::RejectReason;

#[track_caller]
fn assert_names(error: impl Debug, cause: &str) {
    for text in [format!("{error:?}"), format!("{error:#?}")] {
        assert!(text.contains(cause), "{text}");
    }
}

#[test]
fn every_reason_is_given_in_words() {
    for reason in (0..=u8::MAX).map(RejectReason) {
        assert_names(Error::Reset(reason), &reason.to_string());
        assert_names(Error::Refused(reason), &reason.to_string());
    }
}

#[tokio::test]
async fn errors_from_real_calls_name_their_cause() -> io::Result<()> {
    let server = Endpoint::bind("127.0.0.1:0").await?;
    let address = server.local_addr()?;
    let (first, _) = TcpStream::connect(address).await?.into_split();
    let (_, second) = TcpStream::connect(address).await?.into_split();
    assert_names(first.reunite(second).unwrap_err(), "different streams");

    server.stop_listening();
    assert_names(TcpStream::connect(address).await.unwrap_err(), "not listening");
    assert_names(server.accept().await.unwrap_err(), "stopped listening");
    assert_names(Config::new().max_packet_size(1).validate().unwrap_err(), "max_packet_size");
    Ok(())
}
