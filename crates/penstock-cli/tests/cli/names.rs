//! A name whose first address is silent, and an address with a zone, in a network and with an
//! `/etc/hosts` of the test's own.

use std::process::{Command, Output};

use crate::support::{BINARY, Folder, text};

const SITE: &str = r#"
PATH=$PATH:/usr/sbin:/sbin
printf 'fd00::2 site\n10.9.0.1 site\n' > hosts; mount --bind hosts /etc/hosts
ip link set lo up; ip link add void type veth; ip link set void up; ip link set veth0 up
ip addr add 10.9.0.1/24 dev void; ip addr add fd00::1/64 dev void nodad
ip neigh add fd00::2 lladdr 02:00:00:00:00:02 dev void
"#;

/// The timeouts are longer than the wait for each program, so trying the addresses in turn fails.
const CHAIN: &str = r#"
run() { exec timeout 50 "$0" "$@" --timeout 5min; }
run listen 10.9.0.1:2 --recv-only > got 2> listen.log & listener=$!
run forward penstock://10.9.0.1:1 penstock://site:2 2> forward.log & forwarder=$!
trap 'kill $forwarder' EXIT
until grep -qs listening listen.log && grep -qs forwarding forward.log; do
    kill -0 $listener $forwarder; sleep 0.02
done
echo hello | run connect site:1 --capture c.pcap
wait $listener; cat got
"#;

const ZONE: &str = r#"
ip addr add fe80::1/64 dev void nodad
timeout 50 "$0" listen '[::]:2' --recv-only > got 2> listen.log & listener=$!
until grep -qs listening listen.log; do kill -0 $listener; sleep 0.02; done
echo hello | timeout 50 "$0" connect '[fe80::1%void]:2'
wait $listener; cat got
"#;

/// Runs a `script` that must print "hello". `None` if this machine cannot make the site.
fn greet(script: &str) -> Option<Folder> {
    let folder = Folder::new();
    let run = |script: &str| -> Option<Output> {
        let mut shell = Command::new("unshare");
        shell.args(["-Urnm", "sh", "-ec", script, BINARY]).current_dir(folder.path("."));
        shell.output().ok()
    };
    if !run(SITE).is_some_and(|done| done.status.success()) {
        penstock_skip::skip("this needs `unshare -Urnm`, `ip` and veth");
        return None;
    }
    let output: Output = run(&[SITE, script].concat()).unwrap();
    assert_eq!(text(&output.stdout), "hello\n", "{output:?}");
    Some(folder)
}

#[test]
fn connect_and_forward_race_the_addresses() {
    let Some(folder) = greet(CHAIN) else { return };
    let packets: String = folder.succeed("dump c.pcap");
    assert!(packets.contains("> [fd00::2]:1 ") && packets.contains("> 10.9.0.1:1 "), "{packets}");
}

#[test]
fn connect_takes_a_zone_by_its_name() {
    greet(ZONE);
}
