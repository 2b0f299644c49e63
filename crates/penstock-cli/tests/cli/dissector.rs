//! The Wireshark dissector, run by tshark and checked against `dump`.

use std::process::Command;

use pcap_file::DataLink;
use penstock_wire::{Body, Reject, RejectReason};
use serde_json::Value;

use crate::frames::*;
use crate::support::{Folder, text};

const KINDS: [&str; 10] = [
    "REQUEST",
    "REPLY",
    "CONFIRM",
    "ACCEPT",
    "STREAM",
    "REJECT",
    "CHALLENGE",
    "RESPONSE",
    "DATAGRAM",
    "REPAIR",
];

fn has_tshark() -> bool {
    let found = Command::new("tshark").arg("--version").output().is_ok();
    if !found {
        penstock_skip::skip("tshark is not installed");
    }
    found
}

/// Wireshark runs no Lua for root, so root has it run by the user `nobody`.
#[cfg(unix)]
fn drop_root(command: &mut Command, folder: &Folder) {
    use std::os::unix::fs::{MetadataExt, chown};
    use std::os::unix::process::CommandExt;
    const NOBODY: u32 = 65_534;
    if folder.path("c.pcap").metadata().unwrap().uid() == 0 {
        for name in [".", "c.pcap", "penstock.lua"] {
            chown(folder.path(name), Some(NOBODY), Some(NOBODY)).unwrap();
        }
        command.uid(NOBODY).gid(NOBODY);
    }
}

#[cfg(not(unix))]
fn drop_root(_: &mut Command, _: &Folder) {}

/// The dissector's tree for each packet of c.pcap.
fn dissect(folder: &Folder) -> Vec<Value> {
    folder.write("penstock.lua", folder.succeed("dissector"));
    let mut command = Command::new("tshark");
    command.args("-n -r c.pcap -X lua_script:penstock.lua -T json --no-duplicate-keys".split(' '));
    command
        .current_dir(folder.path("."))
        .env("HOME", folder.path("."))
        .env_remove("XDG_CONFIG_HOME");
    drop_root(&mut command, folder);
    let output = command.output().unwrap();
    let json = text(&output.stdout);
    assert!(output.status.success() && !json.contains("Lua Error"), "{output:?}");
    let frames: Vec<Value> = serde_json::from_str(&json).unwrap();
    frames.iter().flat_map(|frame| each(&frame["_source"]["layers"]["penstock"])).collect()
}

/// tshark writes a field that repeats as an array.
fn each(value: &Value) -> Vec<Value> {
    match value {
        Value::Null => Vec::new(),
        Value::Array(values) => values.clone(),
        one => vec![one.clone()],
    }
}

/// The words that `dump` must print for this packet, bar a ticket and a reject's reason.
fn words(tree: &Value) -> Vec<String> {
    let field = |name: &str| tree[format!("penstock.{name}")].as_str();
    let hex = |name| field(name).map(|value| value.trim_start_matches("0x").to_owned());
    let named = |label: &str, name| field(name).map(|value| format!("{label}{value}"));
    let kind = KINDS[field("kind").unwrap().parse::<usize>().unwrap() - 1];
    let mut words = vec![format!("{}>{}", hex("source").unwrap(), hex("destination").unwrap())];
    words.push(kind.into());
    let offers_repair: bool = each(&tree["penstock.option"]).contains(&"14".into());
    words.extend(offers_repair.then(|| "reed-solomon".into()));
    words.extend(hex("challenge"));
    words.extend(named("version=", "version").filter(|word| word != "version=1"));
    words.extend(named("#", "number").into_iter().chain(named("offset=", "offset")));
    let block = field("repair.start").zip(field("repair.end"));
    words.extend(block.map(|(start, end)| format!("block={start}-{end}")));
    let rest = [("pieces=", "repair.pieces"), ("index=", "repair.index"), ("len=", "len")];
    words.extend(rest.iter().filter_map(|&(label, name)| named(label, name)));
    let flag = |name: &str| {
        let value = &tree["penstock.flags_tree"][format!("penstock.flags.{name}")];
        (value == "1" || value == "True").then(|| name.replace('_', "-"))
    };
    words.extend(["padding", "fin", "gone", "ack_now"].into_iter().filter_map(flag));
    words.extend(named("ack=", "ack.cumulative").into_iter().chain(named("window=", "ack.window")));
    let ranges = each(&tree["penstock.ack.range"]);
    let ranges: Vec<&str> = ranges.iter().filter_map(Value::as_str).collect();
    words.extend((!ranges.is_empty()).then(|| format!("got={}", ranges.join(","))));
    words.extend(named("ce=", "ack.ecn_marked").filter(|word| word != "ce=0"));
    words.extend(flag("covered"));
    words
}

#[track_caller]
fn assert_agrees_with_dump(folder: &Folder) -> Vec<Value> {
    let (dump, trees) = (folder.succeed("dump c.pcap"), dissect(folder));
    assert_eq!(trees.len(), dump.lines().count());
    for (line, tree) in dump.lines().zip(&trees) {
        let printed = line.split(' ').skip(4).take_while(|word| !word.starts_with(['(', '[']));
        let printed: Vec<&str> = printed.filter(|&word| word != "ticket").collect();
        assert_eq!(words(tree), printed);
    }
    trees
}

#[test]
fn it_agrees_with_dump_on_a_lossy_transfer() {
    if !has_tshark() {
        return;
    }
    let folder = Folder::new();
    folder.succeed("sim --bytes 200kB --loss 3% --ecn 3kB --cc cubic --capture c.pcap");
    let dump = folder.succeed("dump c.pcap");
    for word in ["REQUEST", "REPLY", "CONFIRM", "padding", "fin", ",", "ce="] {
        assert!(dump.contains(word), "the capture has no {word}");
    }
    assert_agrees_with_dump(&folder);
}

#[test]
fn it_agrees_with_dump_on_repair() {
    if !has_tshark() {
        return;
    }
    let folder = Folder::new();
    folder.succeed("sim --bytes 600kB --loss 5% --capture c.pcap");
    let dump = folder.succeed("dump c.pcap");
    assert!(dump.contains(" covered") && dump.contains("REPAIR"), "the capture has no repair");
    assert!(dump.contains("REPLY reed-solomon"));
    assert_agrees_with_dump(&folder);
}

#[test]
fn it_agrees_with_dump_on_batches_rare_kinds_and_cut_packets() {
    if !has_tshark() {
        return;
    }
    let frames = [
        ipv4(&[data(u32::MAX, &[1; 100]), data(1, &[2; 100]), data(2, b"end")].concat()),
        ipv4(b"other traffic, long enough to be a packet"),
        ipv6(&packet(Body::Reject(Reject::new(RejectReason::ABORTED)))),
        ipv4(&packet(Body::Challenge(u64::MAX))),
        ipv4(&packet(Body::Response(7))),
        ipv4(&packet(Body::Datagram(b"wrapped"))),
        ipv4(&packet(Body::OtherVersion(9))),
        ipv4(&data(3, &[0; 1000])),
    ];
    let folder = Folder::new();
    let frames = frames.map(|ip| framed(DataLink::ETHERNET, 1, &ip));
    folder.write("c.pcap", pcap(DataLink::ETHERNET, &frames, 500));
    let trees = assert_agrees_with_dump(&folder);
    assert_eq!(trees.len(), 9);
    assert_eq!(trees[3]["penstock.reason"], RejectReason::ABORTED.0.to_string());
}
