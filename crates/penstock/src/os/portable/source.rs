//! Names a packet's IPv4 source with `IP_PKTINFO`. On macOS, quinn-udp uses a message that is ignored.

use std::io::{self, IoSlice};
use std::net::Ipv4Addr;

use libc::{c_int, cmsghdr, in_pktinfo};
use socket2::{MsgHdr, SockAddr, Socket};

const HEADER: usize = size_of::<cmsghdr>();
/// The header is a length, a level and a type, and the length's size differs between systems.
const LENGTH: usize = HEADER - 2 * size_of::<c_int>();
const MESSAGE: usize = HEADER + size_of::<in_pktinfo>();

pub(super) fn send_from(
    socket: &Socket,
    packet: &[u8],
    source: Ipv4Addr,
    remote: &SockAddr,
) -> io::Result<usize> {
    let mut control = [0_u8; MESSAGE];
    control[if cfg!(target_endian = "little") { 0 } else { LENGTH - 1 }] = MESSAGE as u8;
    control[LENGTH..][..4].copy_from_slice(&libc::IPPROTO_IP.to_ne_bytes());
    control[LENGTH + 4..][..4].copy_from_slice(&libc::IP_PKTINFO.to_ne_bytes());
    // The interface stays zero: macOS would prefer it to the address.
    control[HEADER + std::mem::offset_of!(in_pktinfo, ipi_spec_dst)..][..4]
        .copy_from_slice(&source.octets());
    let buffers = [IoSlice::new(packet)];
    socket
        .sendmsg(&MsgHdr::new().with_addr(remote).with_buffers(&buffers).with_control(&control), 0)
}
