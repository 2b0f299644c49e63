//! The option IDLE_TIMEOUT, which a release skips and never sends.

use crate::pair::each_mixed_pair;
use crate::peer::{Peer, today};
use crate::relay::Link;

/// Rule 10.5. A client remembers no grant, so a rollback has nothing to undo.
#[test]
fn a_release_skips_an_idle_timeout_that_is_asked_for_or_stated() {
    each_mixed_pair(Link { loss: 0.0, ..Link::FAR }, |pair| {
        pair.client = Peer::with_setting(&pair.client.program, "peer-timeout", 600);
        pair.install_server(Peer::with_setting(&pair.server.program, "peer-timeout", 100));
        for how in ["connect", "early"] {
            pair.exchange(how, "client-closes-first", 20_000);
        }
        let stated = pair.relay.take_census().map(|sent| sent.idle_timeout_millis);
        let client_is_new: bool = pair.client.program == today();
        assert_eq!(
            stated,
            if client_is_new { [Some(600_000), None] } else { [None, Some(100_000)] }
        );
    });
}
