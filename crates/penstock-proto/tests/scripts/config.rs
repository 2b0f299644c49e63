//! An invalid `Config` is an error that names the field and its range.

use std::time::Duration;

use penstock_proto::{Arq, Config};

use crate::script::ms;

const MANY: u32 = 1 << 24;
const GIB: u32 = 1 << 30;

/// Each end of the range is accepted, and one step beyond it is refused.
macro_rules! check {
    ($field:ident, $min:expr, $max:expr, $step:expr) => {{
        let (min, max, field) = ($min, $max, stringify!($field));
        for value in [min, max] {
            Config::new().$field(value).validate().unwrap();
        }
        for value in [min.checked_sub($step), max.checked_add($step)].into_iter().flatten() {
            let error = Config::new().$field(value).validate().unwrap_err();
            let expected = format!("{field} is {value:?}, but must be from {min:?} to {max:?}");
            assert_eq!((error.field(), error.to_string()), (field, expected));
        }
    }};
}

#[test]
fn every_range_holds_at_both_ends() {
    let (many, gib, day) = (MANY as usize, u64::from(GIB), Duration::from_secs(86_400));
    check!(fixed_window, 1_u32, MANY, 1);
    check!(rate_cap, 8000_u64, u64::MAX, 1);
    check!(max_packet_size, 1200_usize, 65_507_usize, 1);
    check!(max_payload, 1_usize, 65_507_usize, 1);
    check!(max_send_window, 2048_u64, gib, 1);
    check!(max_receive_window, 2048_u64, gib, 1);
    check!(memory_budget, 65_536_u64, u64::MAX, 1);
    check!(max_fragments, 1_usize, many, 1);
    check!(backlog, 1_usize, many, 1);
    check!(max_connections, 1_usize, many, 1);
    check!(max_cached_peers, 0_usize, many, 1);
    check!(max_closed_records, 0_usize, many, 1);
    check!(connect_timeout, ms(1), day, ms(1));
    check!(orphan_timeout, ms(100), day, ms(1));
    check!(peer_timeout, ms(100), day, ms(1));
    check!(keepalive_interval, ms(10), day, ms(1));
    check!(max_idle_timeout, ms(0), day, ms(1));
    check!(exit_wait, ms(0), day, ms(1));
    check!(socket_buffer, 4096_usize, GIB as usize, 1);
    check!(datagram_queue, 2048_usize, GIB as usize, 1);
}

#[test]
fn stop_and_wait_refuses_a_wider_window() {
    let error = Config::new().arq(Arq::StopAndWait).fixed_window(8).validate().unwrap_err();
    assert_eq!(error.field(), "fixed_window");
    assert_eq!(error.to_string(), "fixed_window is 8, but must be from 1 to 1 with stop-and-wait");
    assert_eq!(std::io::Error::from(error).kind(), std::io::ErrorKind::InvalidInput);
}
