//! When an endpoint asks to be called, and what it says of its load.

use penstock_proto::Config;

use crate::peer::data;
use crate::script::{Script, ms, plain};

#[test]
fn a_timeout_drops_the_timers_that_no_longer_run() {
    let mut script = Script::open(plain());
    let began = script.now;
    script.inject(data(1, 0, b"hello"));
    script.expect_nothing();
    script.write(b"hi");
    script.expect("len=2 ack=5");
    assert_eq!(script.endpoint.poll_timeout(), Some(began + ms(10)), "it is moved lazily");
    script.endpoint.handle_timeout(began + ms(1));
    assert!(script.endpoint.poll_timeout() > Some(began + ms(40)));
}

#[test]
fn a_delayed_acknowledgement_may_be_late_and_paced_data_may_not() {
    let mut script = Script::open(plain().rate_cap(1_000_000));
    script.quiet_until(1000);
    script.inject(data(1, 0, b"hello"));
    script.expect_nothing();
    assert!(!script.endpoint.is_punctual(script.endpoint.poll_timeout().unwrap()));
    script.write(&[0; 50_000]);
    while script.next_by(script.elapsed()).is_some() {}
    assert!(script.endpoint.is_punctual(script.endpoint.poll_timeout().unwrap()));
}

fn under_way_after_a_write(config: Config, window: u32) -> (Script, u64) {
    let mut script = Script::open_to_window(config, window);
    script.write(&[0; 50_000]);
    let bytes = script.endpoint.under_way(script.id());
    (script, bytes)
}

#[test]
fn bytes_that_cannot_leave_are_not_under_way() {
    assert_eq!(under_way_after_a_write(plain(), 3000).1, 3000);
    assert_eq!(under_way_after_a_write(plain().rate_cap(1_000_000), 3000).1, 0);
}

#[test]
fn nothing_is_under_way_to_a_silent_peer() {
    let (mut script, _) = under_way_after_a_write(plain(), 3000);
    script.lose_until(2000);
    assert_eq!(script.endpoint.under_way(script.id()), 0);
}
