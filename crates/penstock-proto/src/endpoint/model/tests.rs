use stateright::{Checker, HasDiscoveries, Model};

use super::properties::{AT_MOST_ONCE, CONSISTENT};
use super::world::Side;
use super::{Action, Fault, Safeguard, Scenario};
use crate::Dial;

fn scenario(dial: Dial, attempts: u8, request_len: usize, faults: u8) -> Scenario {
    Scenario {
        dial,
        attempts,
        request_len,
        server_limit: 8,
        faults,
        servers_overlap: false,
        without: None,
    }
}

fn check(mut scenario: Scenario) {
    if let Ok(extra) = std::env::var("PENSTOCK_MODEL_EXTRA_FAULTS") {
        scenario.faults += extra.parse::<u8>().expect("PENSTOCK_MODEL_EXTRA_FAULTS is a number");
    }
    let builder = scenario.clone().checker().finish_when(HasDiscoveries::AnyFailures);
    let checker = builder.spawn_dfs().join();
    println!("{scenario:?}: {} states", checker.unique_state_count());
    checker.assert_properties();
}

/// A run that breaks `property` once `safeguard` is taken out.
fn bug(safeguard: Safeguard, scenario: Scenario, property: &'static str) -> Vec<Action> {
    let builder = Scenario { without: Some(safeguard), ..scenario }.checker();
    let checker = builder.finish_when(HasDiscoveries::AnyOf([property].into())).spawn_bfs().join();
    let run = checker.assert_any_discovery(property).into_actions();
    println!("without {safeguard:?}: {run:?}");
    run
}

#[test]
fn one_handshake() {
    check(scenario(Dial::Handshake, 1, 2, 3));
}

#[test]
fn two_handshakes() {
    check(scenario(Dial::OneOff, 2, 1, 2));
}

#[test]
fn one_early_attempt() {
    check(scenario(Dial::Early, 1, 2, 3));
}

#[test]
fn two_early_attempts() {
    check(scenario(Dial::Early, 2, 1, 2));
}

#[test]
fn two_early_attempts_at_a_server_with_room_for_one() {
    check(Scenario { server_limit: 1, ..scenario(Dial::Early, 2, 1, 2) });
}

#[test]
fn one_hello() {
    check(scenario(Dial::Hello, 1, 2, 2));
}

#[test]
fn two_hellos_at_a_server_with_room_for_one() {
    check(Scenario { server_limit: 1, ..scenario(Dial::Hello, 2, 1, 1) });
}

fn overlapping_servers(faults: u8) -> Scenario {
    Scenario { servers_overlap: true, server_limit: 1, ..scenario(Dial::Early, 1, 1, faults) }
}

#[test]
fn one_early_attempt_at_servers_that_overlap() {
    check(overlapping_servers(3));
}

#[test]
fn rendezvous() {
    check(scenario(Dial::Rendezvous, 1, 1, 2));
}

#[test]
fn without_a_fresh_incarnation_two_clients_open_to_one_server() {
    bug(Safeguard::FreshIncarnation, scenario(Dial::OneOff, 2, 1, 1), CONSISTENT);
}

#[test]
fn without_the_freshness_check_a_duplicate_request_runs_again() {
    let run = bug(Safeguard::Freshness, scenario(Dial::Early, 1, 1, 1), AT_MOST_ONCE);
    assert!(run.iter().any(|action| matches!(action, Action::Fault(_))));
}

#[test]
fn without_single_use_cookies_a_duplicate_confirmation_runs_again() {
    let run = bug(Safeguard::CookieOpensOnce, scenario(Dial::OneOff, 1, 1, 1), AT_MOST_ONCE);
    assert!(run.iter().any(|action| matches!(action, Action::Fault(_))));
}

#[test]
fn without_the_horizon_a_restarted_server_runs_the_request_again() {
    // With room for one connection the model does not evict, which leaves the crash.
    let scenario = Scenario { server_limit: 1, ..scenario(Dial::Early, 1, 1, 2) };
    let run = bug(Safeguard::Horizon, scenario, AT_MOST_ONCE);
    assert!(run.contains(&Action::Fault(Fault::Crash(Side::Server))));
}

#[test]
fn if_eviction_leaves_the_horizon_the_request_runs_again() {
    let run = bug(Safeguard::EvictionHorizon, scenario(Dial::Early, 1, 2, 3), AT_MOST_ONCE);
    assert!(run.contains(&Action::Fault(Fault::Evict)));
}

#[test]
fn if_any_server_s_ticket_will_do_a_successor_runs_the_request_again() {
    let run = bug(Safeguard::Grantor, overlapping_servers(2), AT_MOST_ONCE);
    assert!(run.contains(&Action::Fault(Fault::Succeed)));
}

#[test]
fn if_tickets_outlast_a_hand_over_the_request_runs_again() {
    let run = bug(Safeguard::Tenure, overlapping_servers(3), AT_MOST_ONCE);
    assert!(run.contains(&Action::Fault(Fault::HandOver)));
}
