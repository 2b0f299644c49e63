//! The options PATH and ASKS_FOR_ACKS, which the first release skips and never sends.

use crate::pair::{Pair, each_mixed_pair};
use crate::peer::{is_first_release, today};
use crate::relay::Link;
use crate::replacement::across_a_rollback;

/// Whether the client, and whether the server, knows these options.
fn who_knows(pair: &Pair) -> [bool; 2] {
    [&pair.client, &pair.server].map(|peer| !is_first_release(&peer.program))
}

/// Rule 3.9. A client that remembers the newer server's token must not offer its own to the older.
#[test]
fn a_client_names_its_process_only_to_a_server_that_has_named_its_own() {
    across_a_rollback(|pair| {
        pair.exchange("connect", "download", 0);
        pair.relay.take_census();
        let ways = ["connect", "own-socket"].repeat(3).into_iter();
        let ids: Vec<u64> =
            ways.map(|how| pair.start(how, "client-closes-first", 50_000)).collect();
        ids.into_iter().for_each(|id| pair.assert_succeeds(id));

        let both_are_new: bool = who_knows(pair) == [true; 2];
        for sent in pair.relay.take_census() {
            assert!(sent.handshakes > 0);
            assert_eq!(sent.with_path, if both_are_new { sent.handshakes } else { 0 }, "{sent:?}");
        }
    });
}

/// Rule 6.4. The first release waits for acknowledgements that it has not asked for.
#[test]
fn the_first_release_is_acknowledged_without_asking() {
    let clean = Link { loss: 0.0, ..Link::FAR };
    each_mixed_pair(clean, |pair| {
        let old: usize = usize::from(pair.client.program == today());
        pair.exchange("connect", ["upload", "download"][old], 100_000);
        let sent = pair.relay.take_census();
        let asks: bool = who_knows(pair)[old];
        assert_eq!(sent[old].with_asks_for_acks > 0, asks);
        // Packets that arrive together share one.
        assert!(asks || sent[1 - old].acks >= sent[old].data / 10, "{sent:?}");
    });
}

/// Rule 6.4. What one server offered says nothing of the next, in either direction of transfer.
#[test]
fn acknowledgements_are_agreed_afresh_with_each_server() {
    across_a_rollback(|pair| {
        pair.exchange("connect", "download", 0);
        pair.relay.take_census();
        pair.exchange("connect", "client-closes-first", 500_000);
        let [client, server] = pair.relay.take_census();
        let [client_is_new, server_is_new] = who_knows(pair);
        assert_eq!(client.with_asks_for_acks > 0, client_is_new);
        assert_eq!(server.with_asks_for_acks > 0, client_is_new && server_is_new);
    });
}
