//! The dialler, in virtual time: a name's addresses, and what the fallback does where there is no TCP.

use std::io::ErrorKind;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU16, Ordering::Relaxed};
use std::time::Duration;

use penstock::net::{TcpListener, TcpStream};
use penstock::{Config, Endpoint, Transport};
use penstock_sim::{Control, Link, Sim, Verdict};
use tokio::time::{Instant, sleep, timeout};

use crate::rig::*;

const RTT: Duration = ms(80);

/// Runs `client` on a path of [`RTT`] to an echo server. Its name gives IPv4 first.
fn beside_echo(config: Config, client: impl AsyncFnOnce(Control) -> Outcome + 'static) -> Outcome {
    let mut sim: Sim = with_echo(1);
    sim.link(Link::new().rtt(RTT));
    let control: Control = sim.control();
    sim.client("client", async move {
        penstock::set_default_config(config)?;
        client(control).await
    });
    sim.run()
}

fn with_fallback() -> Config {
    Config::new().tcp_fallback(true)
}

fn silence_ipv4(control: &Control) -> penstock_sim::RuleId {
    control.add_rule(|packet| if packet.source.is_ipv4() { Verdict::Drop } else { Verdict::Pass })
}

/// Whether the stream is over IPv6, and how long it took to open.
async fn timed(connect: impl Future<Output = std::io::Result<TcpStream>>) -> Outcome<(bool, u128)> {
    let began = Instant::now();
    let mut stream: TcpStream = connect.await?;
    let took: u128 = began.elapsed().as_millis() / 10 * 10;
    ping(&mut stream).await?;
    Ok((stream.peer_addr()?.is_ipv6(), took))
}

#[test]
fn a_silent_first_address_costs_a_quarter_of_a_second_once() -> Outcome {
    for (has_fallback, way) in [false, true].into_iter().flat_map(|on| [(on, 0), (on, 1), (on, 2)])
    {
        beside_echo(Config::new().tcp_fallback(has_fallback), async move |control| {
            let endpoint = Endpoint::bind("[::]:0").await?;
            let connect = async || match way {
                0 => TcpStream::connect("server:7").await,
                1 => endpoint.connect("server:7").await,
                _ => endpoint.connect_early("server:7").await,
            };
            let rule = silence_ipv4(&control);
            assert_eq!(timed(connect()).await?, (true, 330));
            for _ in 0..3 {
                assert_eq!(timed(connect()).await?, (true, if way == 2 { 0 } else { 80 }));
                sleep(secs(500)).await;
            }
            control.remove_rule(rule);
            sleep(secs(101)).await;
            assert_eq!(timed(connect()).await?, (false, 80), "the memory has aged");
            Ok(())
        })?;
    }
    Ok(())
}

#[test]
fn a_remembered_address_that_falls_silent_is_replaced() -> Outcome {
    beside_echo(Config::new(), async |control| {
        let rule = silence_ipv4(&control);
        timed(TcpStream::connect("server:7")).await?;
        control.remove_rule(rule);
        control.add_rule(|it| if it.source.is_ipv6() { Verdict::Drop } else { Verdict::Pass });
        assert_eq!(timed(TcpStream::connect("server:7")).await?, (false, 330));
        assert_eq!(timed(TcpStream::connect("server:7")).await?, (false, 80));
        Ok(())
    })
}

#[test]
fn a_list_is_tried_in_order_every_time() -> Outcome {
    for has_fallback in [false, true] {
        beside_echo(Config::new().tcp_fallback(has_fallback), async |control| {
            silence_ipv4(&control);
            let list: [SocketAddr; 2] =
                [(control.ipv4("server"), 7).into(), (control.ipv6("server"), 7).into()];
            for _ in 0..2 {
                assert_eq!(timed(TcpStream::connect(&list[..])).await?, (true, 30_080));
            }
            Ok(())
        })?;
    }
    Ok(())
}

#[test]
fn a_server_sees_one_stream_though_both_addresses_answer_at_once() -> Outcome {
    let mut sim = Sim::new(1);
    sim.client("server", async {
        let listener = TcpListener::bind("[::]:80").await?;
        sleep(secs(5)).await;
        let _stream = listener.accept().await?;
        assert!(timeout(secs(5), listener.accept()).await.is_err());
        Ok(())
    });
    let control: Control = sim.control();
    sim.client("client", async move {
        control.hold_one_way("server", "client");
        let connecting = tokio::spawn(TcpStream::connect("server:80"));
        sleep(ms(280)).await;
        control.repair("server", "client");
        let _stream: TcpStream = connecting.await??;
        sleep(secs(12)).await;
        Ok(())
    });
    sim.run()
}

#[test]
fn with_udp_blocked_the_error_says_that_there_is_no_tcp() -> Outcome {
    beside_echo(with_fallback(), async |control| {
        // A real socket of that number would collide with this one, or answer.
        let real = std::net::TcpListener::bind("127.0.0.1:0")?;
        drop(TcpListener::bind(real.local_addr()?).await?);
        let refusal = TcpStream::connect(real.local_addr()?).await.unwrap_err();
        assert_eq!(refusal.kind(), ErrorKind::ConnectionRefused);
        assert_eq!(TcpStream::connect("server:7").await?.transport(), Transport::Penstock);

        sleep(secs(1)).await;
        control.partition("client", "server");
        let began = Instant::now();
        let error = TcpStream::connect("server:7").await.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::TimedOut);
        assert!(error.to_string().contains("a simulation has no TCP"), "{error}");
        assert_within(began.elapsed(), secs(30), secs(31));
        Ok(())
    })
}

#[test]
fn an_endpoint_leaves_a_port_whose_flow_was_killed_and_later_returns_to_it() -> Outcome {
    beside_echo(with_fallback(), async |control| {
        let (endpoint, server) =
            (Endpoint::bind("0.0.0.0:500").await?, (control.ipv4("server"), 7));
        let killed = Arc::new(AtomicU16::new(0));
        let port: Arc<AtomicU16> = killed.clone();
        control.add_rule(move |packet| match packet.source.port() == port.load(Relaxed) {
            true => Verdict::Drop,
            false => Verdict::Pass,
        });
        let next_port = async || -> Outcome<(bool, Duration)> {
            let began = Instant::now();
            let mut stream: TcpStream = endpoint.connect_early(server).await?;
            ping(&mut stream).await?;
            Ok((stream.local_addr()?.port() == 500, began.elapsed()))
        };
        let mut first: TcpStream = endpoint.connect(server).await?;
        ping(&mut first).await?;
        killed.store(500, Relaxed);
        assert_eq!(ping(&mut first).await.unwrap_err().kind(), ErrorKind::TimedOut);

        // After a probe; at once; after a look at the old port; and from that, once it works.
        for (rest, round_trips, wait) in [(0, 4, 0), (0, 2, 0), (31, 2, 100)] {
            sleep(secs(rest)).await;
            let (is_own_port, took) = next_port().await?;
            assert!(!is_own_port);
            assert_within(took, RTT * round_trips + ms(wait), RTT * round_trips + ms(wait + 10));
        }
        killed.store(0, Relaxed);
        sleep(secs(31)).await;
        assert!(next_port().await?.0);
        assert_within(next_port().await?.1, RTT, RTT + ms(10));
        Ok(())
    })
}

#[test]
fn an_outage_that_a_stream_survives_is_not_held_against_udp() -> Outcome {
    beside_echo(with_fallback(), async |control| {
        let mut stream = TcpStream::connect("server:7").await?;
        for _ in 0..3 {
            control.partition("client", "server");
            let mend = async {
                sleep(secs(10)).await;
                control.repair("client", "server");
            };
            futures::future::join(ping(&mut stream), mend).await.0?;
            assert_eq!(timed(TcpStream::connect("server:7")).await?, (false, 80));
            sleep(secs(1)).await;
        }
        Ok(())
    })
}
