//! Repair packets (Rules 8.5 to 8.9), which go only to a peer that offered to take them.
//! The first release has none, and the second has another code.

use crate::pair::{Pair, each_mixed_pair, with_pair};
use crate::peer::{Peer, is_first_release, releases, today};
use crate::relay::Link;

const JOB: &str = "client-closes-first";
const LEN: usize = 60_000;

/// Runs streams until both ends have seen enough loss to send repair.
fn provoke_repair(pair: &mut Pair) {
    let mut repairs: [u64; 2] = [0; 2];
    for how in ["early", "own-socket"].repeat(50) {
        pair.exchange(how, JOB, LEN);
        let sent = pair.relay.take_census();
        repairs = [0, 1].map(|side| repairs[side] + sent[side].repairs);
        if !repairs.contains(&0) {
            return;
        }
    }
    panic!("the client and the server sent {repairs:?} repair packets");
}

#[track_caller]
fn assert_no_repair(pair: &Pair) {
    let sent = pair.relay.take_census();
    assert!(sent.iter().all(|side| side.data > 0 && side.repairs + side.covered == 0), "{sent:?}");
}

/// A server answers only the offer that it knows, so each code is named by the client alone.
#[test]
fn no_code_is_agreed_with_a_release() {
    each_mixed_pair(Link::FAR, |pair| {
        pair.exchange("connect", JOB, LEN);
        let offers = pair
            .relay
            .take_census()
            .map(|sent| (sent.with_rebuilds > 0, sent.with_reed_solomon > 0));
        let is_new: bool = pair.client.program == today();
        let has_old_code: bool = !is_new && !is_first_release(&pair.client.program);
        assert_eq!(offers, [(has_old_code, is_new), (false, false)]);
    });
}

#[test]
fn a_release_is_sent_no_repair() {
    each_mixed_pair(Link::FAR, |pair| {
        // Long enough for one stream to measure the loss, since these streams share no path.
        pair.exchange("connect", JOB, 400_000);
        pair.exchange("own-socket", JOB, 100);
        assert_no_repair(pair);
    });
}

#[test]
fn a_client_that_remembers_loss_sends_no_repair_after_a_rollback() {
    for release in releases() {
        with_pair(&today(), &today(), Link::FAR, |pair| {
            provoke_repair(pair);
            pair.replace_server(&release);
            // The ticket and the path are both the old server's (Rules 4.6 and 4.10).
            pair.exchange_with_stale_ticket(JOB, LEN);
            // By now the last stream to the old server has been refused, and has stopped.
            pair.relay.take_census();
            for how in ["early", "connect", "own-socket"] {
                pair.exchange(how, JOB, LEN);
            }
            assert_no_repair(pair);

            pair.replace_server(&today());
            pair.exchange_with_stale_ticket(JOB, LEN);
            provoke_repair(pair);
        });
    }
}

/// The first release drops a covered packet unread, so only a plain one can draw its reject.
#[test]
fn a_stream_that_is_sending_repair_learns_of_a_rollback() {
    for release in releases() {
        with_pair(&today(), &today(), Link::FAR, |pair| {
            provoke_repair(pair);
            let successor = Peer::start(&release);
            let id = pair.start("connect", JOB, 1_000_000);
            pair.server.await_start(id);
            pair.install_server(successor);
            let outcome = pair.client.report(&format!("called {id}"));
            assert!(outcome.contains("ConnectionReset"), "{outcome}");
        });
    }
}
