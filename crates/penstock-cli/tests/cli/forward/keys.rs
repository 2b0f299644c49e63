//! `penstock keygen`, and `--key`.

use std::io::{BufRead, BufReader, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::process::Stdio;

use super::rig::*;
use crate::support::{Folder, text};

/// The flag for a new key.
fn key(folder: &Folder, name: &str) -> String {
    folder.succeed(&format!("keygen {name}"));
    format!("--key {}", folder.path(name).display())
}

#[track_caller]
fn assert_never_reached(server: &TcpListener) {
    server.set_nonblocking(true).unwrap();
    assert!(server.accept().is_err());
    server.set_nonblocking(false).unwrap();
}

#[test]
fn a_key_is_new_and_private_and_never_overwritten() {
    let folder = Folder::new();
    let _ = (key(&folder, "a"), key(&folder, "b"));
    let first = folder.read("a");
    assert!(folder.fail("keygen a").contains("exists"));
    assert!(first == folder.read("a") && first != folder.read("b"));
    #[cfg(unix)]
    assert_eq!(
        std::os::unix::fs::MetadataExt::mode(&folder.path("a").metadata().unwrap()) & 0o77,
        0
    );

    folder.write("cut", &first[..60]);
    for (file, cause) in [("cut", "no whole key"), ("none", "cannot read")] {
        assert!(folder.fail(&format!("connect 127.0.0.1:9 --key {file}")).contains(cause));
    }
    assert!(folder.fail("forward tcp://127.0.0.1:0 tcp://127.0.0.1:9 --key a").contains("no side"));
}

#[test]
fn with_a_key_however_it_was_saved_bytes_and_endings_cross() {
    let (folder, server) = (Folder::new(), listener());
    let (flag, to) = (key(&folder, "key"), server.local_addr().unwrap());
    let far = Forwarder::start(&format!("penstock://127.0.0.1:0 tcp://{to} {flag}"));
    let saved = format!("\u{feff}{} \r\n\r\n", text(&folder.read("key")).replace('\n', "\r\n"));
    let wide: Vec<u8> = saved.encode_utf16().flat_map(u16::to_le_bytes).collect();
    folder.write("key", wide);
    let near = Forwarder::start(&format!("tcp://127.0.0.1:0 penstock://{} {flag}", far.address));
    let tunnel = Tunnel { near, far };
    // More than there are spares. None of those reaches the server.
    for _ in 0..6 {
        let [mut client, accepted] = tunnel.connect(&server);
        let uploading = std::thread::spawn(move || {
            client.write_all(&pattern(1_000_000)).unwrap();
            client.shutdown(Shutdown::Write).unwrap();
            client
        });
        assert!(read_all(&accepted).unwrap() == pattern(1_000_000));
        let client = uploading.join().unwrap();
        pass(&accepted, &client, b"after the half-close");
        drop(accepted);
        assert_eq!(read_all(&client).unwrap(), b"");
    }
    let [client, accepted] = tunnel.connect(&server);
    reset(accepted);
    assert_reset(&client);
    assert_never_reached(&server);
}

#[test]
fn another_key_or_none_never_reaches_the_destination_and_both_logs_say_why() {
    let (folder, server) = (Folder::new(), listener());
    let (flag, to) = (key(&folder, "key"), server.local_addr().unwrap());
    for (other, near_says, far_says) in [
        (key(&folder, "other"), "another key", "another key"),
        (String::new(), "needs --key", "has no --key"),
    ] {
        let far = Forwarder::start(&format!("penstock://127.0.0.1:0 tcp://{to} {flag}"));
        let near =
            Forwarder::start(&format!("tcp://127.0.0.1:0 penstock://{} {other}", far.address));
        let mut client = TcpStream::connect(near.address).unwrap();
        let _ = client.write_all(b"hello");
        near.logs(&[near_says]);
        far.logs(&[far_says]);
        assert!(!read_all(&client).is_ok_and(|bytes| !bytes.is_empty()));
        assert_never_reached(&server);
    }
}

#[test]
fn listen_waits_for_the_caller_with_its_key() {
    let folder = Folder::new();
    let (flag, other) = (key(&folder, "key"), key(&folder, "other"));
    folder.write("sent", pattern(3_000_000));
    let mut listen = folder.command(&format!("listen 127.0.0.1:0 --recv-only {flag}"));
    listen.stdout(Stdio::from(std::fs::File::create(folder.path("received")).unwrap()));
    let mut listen = Process(listen.spawn().unwrap());
    let mut log = BufReader::new(listen.0.stderr.take().unwrap()).lines().map(Result::unwrap);
    let address: String = log.next().unwrap().rsplit(' ').next().unwrap().to_owned();

    assert!(folder.fail(&format!("connect {address} {other}")).contains("another key"));
    assert!(log.next().unwrap().contains("another key"));
    let mut connect = folder.command(&format!("connect {address} {flag}"));
    let output = connect.stdin(std::fs::File::open(folder.path("sent")).unwrap()).output().unwrap();
    assert!(output.status.success() && listen.0.wait().unwrap().success(), "{output:?}");
    assert!(folder.read("received") == pattern(3_000_000));
}

#[test]
fn an_exposed_listener_with_no_key_gets_a_warning() {
    Forwarder::start("penstock://0.0.0.0:0 tcp://127.0.0.1:9").logs(&["warning: with no --key"]);
}
