//! What Linux tells of a TCP connection.
#![allow(unsafe_code, reason = "socket2 wraps neither call")]

use std::os::fd::AsRawFd;
use std::time::Duration;

use libc::c_int;
use penstock_proto::{State, StreamStats};
use tokio::net::TcpStream;

use crate::os::tcp::Status;

const ECN_IS_AGREED: u8 = 8;

/// `None` where a sandbox refuses the calls.
pub(crate) fn status(stream: &TcpStream) -> Option<Status> {
    // First, so that a connection which has ended is never seen with an older, longer queue.
    let info: libc::tcp_info = info(stream)?;
    let unacknowledged: u64 = queued(stream, libc::TIOCOUTQ)?;
    let micros = |count: u32| Duration::from_micros(count.into());
    let segments = |count: u32| u64::from(count) * u64::from(info.tcpi_snd_mss);

    let mut stats = StreamStats::default();
    stats.state = state(info.tcpi_state);
    stats.rtt = micros(info.tcpi_rtt);
    stats.min_rtt = micros(info.tcpi_min_rtt.min(info.tcpi_rtt));
    stats.congestion_window = segments(info.tcpi_snd_cwnd);
    stats.bytes_in_flight = unacknowledged.saturating_sub(info.tcpi_notsent_bytes.into());
    stats.send_window = info.tcpi_snd_wnd.into();
    stats.receive_window = info.tcpi_rcv_ssthresh.into();
    stats.delivery_rate = info.tcpi_delivery_rate;
    stats.pacing_rate = Some(info.tcpi_pacing_rate).filter(|&rate| rate != u64::MAX);
    stats.mtu = info.tcpi_snd_mss as usize;
    stats.bytes_resent = info.tcpi_bytes_retrans;
    stats.bytes_unread = queued(stream, libc::FIONREAD)?;
    stats.packets_sent = info.tcpi_segs_out.into();
    stats.packets_received = info.tcpi_segs_in.into();
    stats.packets_lost = info.tcpi_total_retrans.into();
    stats.spurious_losses = info.tcpi_dsack_dups.into();
    stats.ecn = info.tcpi_options & ECN_IS_AGREED != 0;
    stats.ecn_marks = info.tcpi_delivered_ce.into();
    Some(Status { stats, unacknowledged })
}

/// The numbers are those of `include/net/tcp_states.h`.
fn state(tcp_state: u8) -> State {
    match tcp_state {
        4 | 5 => State::WriteClosed,
        6 | 7 => State::Closed,
        8 => State::ReadClosed,
        9 | 11 => State::Closing,
        _ => State::Open,
    }
}

/// The fields that an older kernel lacks are left at zero.
fn info(stream: &TcpStream) -> Option<libc::tcp_info> {
    // SAFETY: a `tcp_info` is integers, for which all zeros are valid.
    let mut info: libc::tcp_info = unsafe { std::mem::zeroed() };
    let (fd, mut len) = (stream.as_raw_fd(), size_of_val(&info) as libc::socklen_t);
    // SAFETY: the pointer and length describe `info`, which outlives the call.
    let result = unsafe {
        libc::getsockopt(fd, libc::IPPROTO_TCP, libc::TCP_INFO, (&raw mut info).cast(), &mut len)
    };
    (result == 0).then_some(info)
}

fn queued(stream: &TcpStream, queue: libc::Ioctl) -> Option<u64> {
    let mut bytes: c_int = 0;
    // SAFETY: both requests write one `int`, and `bytes` outlives the call.
    let result = unsafe { libc::ioctl(stream.as_raw_fd(), queue, &raw mut bytes) };
    bytes.try_into().ok().filter(|_| result == 0)
}
