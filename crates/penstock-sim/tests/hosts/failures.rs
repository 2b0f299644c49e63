//! What a failed run says.

use std::error::Error;
use std::io;

use penstock::net::{TcpListener, TcpStream};
use penstock_sim::SimErrorKind::{Deadlock, Host, Panic, Setting, TimeLimit};
use penstock_sim::{Link, Sim};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::sleep;

use crate::rig::*;

#[test]
fn an_error_names_its_host_and_keeps_its_type() {
    let mut sim = Sim::new(11);
    sim.host("server", || async {
        sleep(secs(2)).await;
        Err(io::Error::other("the disk is full"))?
    });
    sim.client("client", std::future::pending());
    let error = assert_fails(&mut sim, Host, &["\"server\"", "2s", "seed 11", "the disk is full"]);
    assert_eq!(error.host(), Some("server"));
    assert!(error.source().unwrap().is::<io::Error>());
    assert_fails(&mut sim, Setting, &["already failed"]);
}

#[test]
fn a_panic_names_its_host() {
    for allowed in [false, true] {
        let mut sim = Sim::new(1);
        sim.allow_task_panics(allowed);
        sim.client("client", async { panic!("out of {}", "luck") });
        assert_fails(&mut sim, Panic, &["\"client\"", "out of luck"]);
    }
}

#[test]
fn a_detached_tasks_panic_fails_the_run_unless_allowed() {
    let build = || {
        let mut sim = Sim::new(1);
        sim.host("server", || async {
            tokio::spawn(async { panic!("unseen") });
            Ok(())
        });
        sim
    };
    assert_fails(&mut build(), Panic, &["\"server\"", "unseen", "failures.rs"]);
    let mut lenient = build();
    lenient.allow_task_panics(true);
    lenient.run().unwrap();
}

#[test]
fn both_sides_reading_is_a_deadlock_despite_keepalives() {
    let mut sim = with_echo(1);
    sim.client("client", async {
        let mut stream = TcpStream::connect("server:7").await?;
        stream.write_all(b"abc").await?;
        stream.read_exact(&mut [0; 4]).await?;
        Ok(())
    });
    let words = ["\"client\" is a client", "to 10.0.0.1:7: Open; bytes written 3", "\"server\""];
    assert_fails(&mut sim, Deadlock, &words);
    assert_eq!(sim.elapsed(), secs(86_400));
}

#[test]
fn both_sides_writing_is_a_deadlock_that_shows_the_windows() {
    async fn flood(mut stream: TcpStream) -> Outcome {
        loop {
            stream.write_all(&[0; 65_536]).await?;
        }
    }
    let mut sim = Sim::new(1);
    sim.time_limit(secs(600));
    sim.host("server", || async {
        flood(TcpListener::bind("0.0.0.0:7").await?.accept().await?.0).await
    });
    sim.client("client", async { flood(TcpStream::connect("server:7").await?).await });
    assert_fails(&mut sim, Deadlock, &["send window 0"]);
}

#[test]
fn a_timer_or_a_transfer_past_the_limit_is_no_deadlock() {
    let mut sleeper = Sim::new(1);
    sleeper.client("client", async { Ok(tokio::spawn(sleep(secs(200_000))).await?) });
    assert_fails(&mut sleeper, TimeLimit, &["86400s", "\"client\""]);

    let mut slow = Sim::new(1);
    slow.time_limit(secs(5));
    slow.link(Link::new().rate(100_000));
    slow.host("server", || file_server(1_000_000));
    slow.client("client", download("server", 1_000_000));
    assert_fails(&mut slow, TimeLimit, &["5s", "to 10.0.0.1:80"]);
}

#[test]
fn nonsense_is_an_error_that_names_the_value() {
    let check = |word: &str, mistake: fn(&mut Sim)| {
        let mut sim = with_echo(1);
        sim.client("client", async { Ok(()) });
        mistake(&mut sim);
        assert_fails(&mut sim, Setting, &[word]);
    };
    check("`loss` is 1.5", |sim| sim.link(Link::new().loss(1.5)));
    check("`rate` is 0", |sim| sim.link_between("client", "server", Link::new().rate(0)));
    check("\"sever\"", |sim| sim.partition("client", "sever"));
    check("\"ghost\"", |sim| sim.restart("ghost"));
    check("\"client\" is a client", |sim| sim.restart("client"));
    check("two hosts are named \"server\"", |sim| sim.host("server", echo_server));
    check("\"localhost\"", |sim| sim.host("localhost", echo_server));
    check("[\"client\"] and []", |sim| sim.bottleneck(&["client"], &[], Link::new()));
    check("0ns", |sim| sim.time_limit(secs(0)));
}

#[test]
fn nonsense_in_a_hosts_last_moment_still_fails() {
    let mut sim = Sim::new(1);
    let control = sim.control();
    sim.client("client", async move {
        sleep(secs(1)).await;
        control.link(Link::new().loss(-1.0));
        Ok(())
    });
    assert_fails(&mut sim, Setting, &["-1.0"]);
}

#[tokio::test]
async fn running_inside_a_runtime_is_explained() {
    assert_fails(&mut with_echo(1), Setting, &["#[test]"]);
}

#[test]
fn a_failure_tells_of_a_real_socket() {
    let mut sim = Sim::new(0);
    sim.client("client", async {
        let socket = std::net::UdpSocket::bind("127.0.0.1:0")?;
        socket.set_nonblocking(true)?;
        penstock::net::UdpSocket::from_std(socket)?.recv(&mut [0]).await?;
        Ok(())
    });
    assert!(sim.run().unwrap_err().to_string().contains("Note: UdpSocket::from_std gave a real"));
}

#[test]
fn a_failure_tells_of_blocking_work_that_time_has_stopped_waiting_for() {
    let mut sim = Sim::new(0);
    sim.client("client", async {
        let (_requests, queue) = std::sync::mpsc::channel::<()>();
        let worker = tokio::task::spawn_blocking(move || queue.recv());
        Ok(tokio::time::timeout(secs(1), worker).await.map(drop)?)
    });
    assert_fails(&mut sim, Host, &["deadline has elapsed", "Note: spawn_blocking work"]);
}
