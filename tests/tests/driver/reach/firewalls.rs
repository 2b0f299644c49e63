//! A server in another network namespace, behind nftables.

use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::*;
use crate::namespaces::{Node, isolated, sh};

const SERVER: &str = "10.0.1.2:80";
/// A stream is given up, and so counts as cut off, soon.
const PEER_TIMEOUT: Duration = Duration::from_millis(900);

/// An echo server at [`SERVER`].
struct Site {
    node: Node,
    accepted: Arc<AtomicUsize>,
}

/// Runs `test` on a host that has the fallback on, joined to a server with that `config`.
fn beside_site(config: Config, test: impl AsyncFnOnce(Site) -> io::Result<()> + Send + 'static) {
    let nft = Command::new("sh").args(["-c", "PATH=$PATH:/usr/sbin:/sbin nft --version"]).output();
    if !nft.is_ok_and(|done| done.status.success()) {
        return penstock_skip::skip("nft is not installed");
    }
    isolated(async || {
        let site = Site { node: Node::new(), accepted: Arc::default() };
        site.node.join(None, 1).await;
        let (server, accepted) = (Endpoint::bind_with(SERVER, config), site.accepted.clone());
        let server: Endpoint = site.node.run(server).await?;
        let serve = async move {
            while let Ok((stream, _)) = server.accept().await {
                accepted.fetch_add(1, Relaxed);
                let (mut from, mut to) = stream.into_split();
                tokio::spawn(async move { tokio::io::copy(&mut from, &mut to).await });
            }
        };
        site.node.run(async { drop(tokio::spawn(serve)) }).await;
        penstock::set_default_config(with_fallback().peer_timeout(PEER_TIMEOUT))?;
        test(site).await
    });
}

impl Site {
    /// Replaces the rule for what arrives.
    async fn filter(&self, rule: &str) {
        let chain = "add chain inet f in { type filter hook input priority 0; }";
        let script =
            format!("add table inet f; {chain}; flush chain inet f in; add rule inet f in {rule}");
        self.node.sh(&format!("nft '{script}'")).await;
    }

    /// The packets that the rule's counter has seen.
    async fn counted(&self) -> u64 {
        let mut list = Command::new("sh");
        list.args(["-c", "PATH=$PATH:/usr/sbin:/sbin nft list ruleset"]);
        let rules: Vec<u8> =
            self.node.run(async move { list.output() }).await.expect("it runs").stdout;
        let rules = String::from_utf8_lossy(&rules);
        let count = rules.split("counter packets ").nth(1).and_then(|rest| rest.split(' ').next());
        count.and_then(|count| count.parse().ok()).expect("the rule has a counter")
    }
}

async fn echo(stream: &mut TcpStream, len: usize) -> io::Result<Transport> {
    let (mut reader, mut writer) = stream.split();
    transfer(&mut writer, &mut reader, len).await.map(|()| stream.transport())
}

async fn fetch(len: usize) -> io::Result<Transport> {
    echo(&mut TcpStream::connect(SERVER).await?, len).await
}

#[test]
fn blocked_udp_is_remembered_and_tried_again_unseen() {
    beside_site(with_fallback(), async |site| {
        site.filter("meta l4proto udp counter drop").await;
        for _ in 0..40 {
            assert_eq!(fetch(KIB).await?, Tcp);
        }
        let requests: u64 = site.counted().await;
        assert!((2..20).contains(&requests), "{requests} requests for 40 connections");

        site.filter("accept").await;
        let mut connections: usize = 41;
        while fetch(KIB).await? == Tcp {
            connections += 1;
            sleep(MOMENT).await;
        }
        assert_eq!(site.accepted.load(Relaxed), connections, "the server saw a loser or a probe");
        Ok(())
    });
}

#[test]
fn every_kind_of_firewall_leaves_one_way_in() {
    beside_site(with_fallback(), async |site| {
        let verdicts = ["drop", "reject", "reject with icmpx admin-prohibited"];
        for (blocked, expected) in [("udp", Tcp), ("tcp", Penstock)] {
            for verdict in verdicts {
                site.filter(&format!("meta l4proto {blocked} {verdict}")).await;
                assert_eq!(fetch(100 * KIB).await?, expected, "{blocked} {verdict}");
                let fresh: Host = host_with(&with_fallback());
                assert_eq!(fresh.scope(fetch(KIB)).await?, expected, "{blocked} {verdict}");
            }
        }
        // This host's own firewall fails the send itself.
        site.filter("accept").await;
        sh("nft 'add table ip f; add chain ip f out { type filter hook output priority 0; }'");
        sh("nft add rule ip f out meta l4proto udp drop");
        assert_eq!(host_with(&with_fallback()).scope(fetch(KIB)).await?, Tcp);
        Ok(())
    });
}

#[test]
fn the_memory_is_forgotten_when_the_host_changes_address() {
    beside_site(with_fallback(), async |site| {
        site.filter("ip saddr 10.0.1.1 meta l4proto udp drop").await;
        assert_eq!(fetch(KIB).await?, Tcp);
        sh("ip addr del 10.0.1.1/24 dev eth1; ip addr add 10.0.1.7/24 dev eth1");
        assert_eq!(fetch(KIB).await?, Penstock);
        Ok(())
    });
}

#[test]
fn a_failure_is_a_refusal_or_comes_at_the_connect_timeout() {
    beside_site(with_fallback(), async |site| {
        site.filter("meta l4proto udp drop").await;
        let began = Instant::now();
        assert_eq!(kind(TcpStream::connect("10.0.1.2:81").await), ConnectionRefused);
        assert!(began.elapsed() < Duration::from_secs(25), "it waited for the connect timeout");

        // Even a short timeout leaves TCP its chance, though a loaded machine may miss it.
        let hasty = || host_with(&with_fallback().connect_timeout(Duration::from_millis(200)));
        while hasty().scope(fetch(KIB)).await.is_err() {}
        site.filter("meta l4proto { tcp, udp } drop").await;
        assert_eq!(kind(hasty().scope(fetch(KIB)).await), TimedOut);
        Ok(())
    });
}

#[test]
fn after_a_flow_is_cut_short_the_next_connection_takes_tcp() {
    beside_site(with_fallback(), async |site| {
        for limit in ["packets > 6", "bytes > 16000"] {
            site.filter(&format!("meta l4proto udp ct {limit} drop")).await;
            let _entered = host_with(&with_fallback().peer_timeout(PEER_TIMEOUT)).enter();
            // The program still holds the stream that has failed.
            let mut first: TcpStream = TcpStream::connect(SERVER).await?;
            assert_eq!(kind(echo(&mut first, MIB).await), TimedOut);
            for _ in 0..3 {
                assert_eq!(fetch(MIB).await?, Tcp, "{limit}");
            }
        }
        Ok(())
    });
}

#[test]
fn a_limit_too_deep_for_the_probe_costs_one_stream_more() {
    beside_site(with_fallback(), async |site| {
        // The first cut counts though the program gives up long before the stream does.
        let mut first: TcpStream = TcpStream::connect(SERVER).await?;
        site.filter("meta l4proto udp drop").await;
        assert!(stays_pending(echo(&mut first, 1)).await);
        drop(first);
        eventually(|| Host::current().connections().is_empty()).await;

        site.filter("meta l4proto udp ct bytes > 200000 drop").await;
        assert_eq!(kind(fetch(MIB).await), TimedOut);
        for _ in 0..3 {
            assert_eq!(fetch(MIB).await?, Tcp);
        }
        Ok(())
    });
}

#[test]
fn after_one_flow_is_killed_an_endpoint_takes_a_new_port() {
    beside_site(with_fallback(), async |site| {
        for (port, verdict) in [(5000, "drop"), (5001, "reject")] {
            let _entered = host_with(&with_fallback().peer_timeout(PEER_TIMEOUT)).enter();
            let endpoint = Endpoint::bind(("0.0.0.0", port)).await?;
            let mut first: TcpStream = endpoint.connect(SERVER).await?;
            assert_eq!(echo(&mut first, KIB).await?, Penstock);
            site.filter(&format!("udp sport {port} {verdict}")).await;
            assert!(echo(&mut first, KIB).await.is_err());
            for _ in 0..2 {
                let mut next: TcpStream = endpoint.connect_early(SERVER).await?;
                assert_eq!(echo(&mut next, MIB).await?, Penstock, "{verdict}");
                assert_ne!(next.local_addr()?.port(), port);
            }
        }
        Ok(())
    });
}

#[test]
fn a_refusal_of_tcp_does_not_end_the_wait_for_room_in_a_backlog() {
    beside_site(Config::new(), async |site| {
        let config: Config = Config::new().backlog(1);
        let server: Endpoint = site.node.run(Endpoint::bind_with("10.0.1.2:81", config)).await?;
        let _waiting = TcpStream::connect("10.0.1.2:81").await?;
        eventually(|| server.stats().connections == 1).await;
        let make_room = async {
            sleep(Duration::from_secs(4)).await;
            server.accept().await
        };
        tokio::try_join!(TcpStream::connect("10.0.1.2:81"), make_room).map(drop)
    });
}

#[test]
fn port_0_finds_the_one_number_that_is_free_for_both() {
    isolated(async || {
        sh("echo 40000 40039 > /proc/sys/net/ipv4/ip_local_port_range");
        let bind = |port: u16| std::net::TcpListener::bind(("127.0.0.1", port));
        let _taken: Vec<_> = (40_001..40_040).map(bind).collect::<io::Result<_>>()?;
        let only: Endpoint = endpoint(&with_fallback()).await?;
        assert_eq!(only.local_addr()?.port(), 40_000);
        assert_eq!(kind(endpoint(&with_fallback()).await), AddrInUse);
        Ok(())
    });
}

#[test]
fn curl_reaches_a_listener() {
    if Command::new("curl").arg("--version").output().is_err() {
        return penstock_skip::skip("curl is not installed");
    }
    beside_site(with_fallback(), async |site| {
        site.filter("meta l4proto udp drop").await;
        let server: Endpoint =
            site.node.run(Endpoint::bind_with("[::]:81", with_fallback())).await?;
        let mut curl = Command::new("curl");
        curl.args(["-q", "--silent", "--noproxy", "*", "--max-time", "50", "http://10.0.1.2:81/"]);
        let fetching = tokio::task::spawn_blocking(move || curl.output());

        let (mut stream, mut request) = (server.accept().await?.0, Vec::new());
        while !request.ends_with(b"\r\n\r\n") {
            request.push(stream.read_u8().await?);
        }
        assert!(request.starts_with(b"GET / HTTP/1.1\r\n") && stream.transport() == Tcp);
        stream.write_all(&[&b"HTTP/1.0 200 OK\r\n\r\n"[..], &payload(MIB)].concat()).await?;
        drop(stream);
        assert_payload(&fetching.await??.stdout, MIB);
        Ok(())
    });
}
