//! The system calls that socket2 does not wrap.
#![allow(unsafe_code, reason = "this is the boundary with the OS")]

use std::io::{self, IoSlice};
use std::mem::MaybeUninit;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV6};
use std::os::fd::AsRawFd;

use libc::c_int;
use socket2::{MsgHdr, SockAddr, Socket};

use super::control::{self, Control};
use crate::network::{Incoming, Outgoing, PeerError, SLOT};
use penstock_proto::Route;

const MAX_SLOTS: usize = 16;

/// A `sockaddr_in` or `sockaddr_in6`, as bytes.
#[derive(Clone, Copy)]
#[repr(C, align(4))]
struct Name([u8; 28]);

impl Name {
    fn to_address(self) -> SocketAddr {
        let [f0, f1, p0, p1, a, b, c, d, ipv6 @ .., s0, s1, s2, s3] = self.0;
        let port = u16::from_be_bytes([p0, p1]);
        if c_int::from(u16::from_ne_bytes([f0, f1])) == libc::AF_INET6 {
            SocketAddrV6::new(Ipv6Addr::from(ipv6), port, 0, u32::from_ne_bytes([s0, s1, s2, s3]))
                .into()
        } else {
            (Ipv4Addr::new(a, b, c, d), port).into()
        }
    }
}

/// Where the kernel puts one datagram's particulars.
struct Envelope {
    name: Name,
    control: Control,
    payload: libc::iovec,
}

impl Envelope {
    fn new(payload: &mut [u8]) -> Self {
        let payload = libc::iovec { iov_base: payload.as_mut_ptr().cast(), iov_len: payload.len() };
        Self { name: Name([0; 28]), control: Control::EMPTY, payload }
    }

    fn header(&mut self) -> libc::msghdr {
        // SAFETY: a `msghdr` is integers and pointers, for which all zeros are valid.
        let mut header: libc::msghdr = unsafe { std::mem::zeroed() };
        header.msg_name = (&raw mut self.name).cast();
        header.msg_namelen = size_of::<Name>() as _;
        header.msg_control = (&raw mut self.control).cast();
        header.msg_controllen = size_of::<Control>() as _;
        header.msg_iov = &raw mut self.payload;
        header.msg_iovlen = 1;
        header
    }

    fn control(&self, header: &libc::msghdr) -> &[u8] {
        let len: usize = header.msg_controllen as _;
        &self.control.0[..len.min(size_of::<Control>())]
    }
}

/// Unlike std's clock, this one runs on during suspend. An early attempt must know its true age.
pub(in crate::os) fn since_boot() -> std::time::Duration {
    // SAFETY: a `timespec` is integers, for which all zeros are valid.
    let mut time: libc::timespec = unsafe { std::mem::zeroed() };
    // SAFETY: the pointer is to `time`, which outlives the call. It cannot fail for this clock.
    unsafe { libc::clock_gettime(libc::CLOCK_BOOTTIME, &mut time) };
    std::time::Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
}

pub(super) fn set_option(
    socket: &Socket,
    level: c_int,
    name: c_int,
    value: c_int,
) -> io::Result<()> {
    // SAFETY: the pointer and length describe `value`, which outlives the call.
    let result = unsafe {
        libc::setsockopt(
            socket.as_raw_fd(),
            level,
            name,
            (&raw const value).cast(),
            size_of::<c_int>() as _,
        )
    };
    if result == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}

/// A socket-level option whose value is some 32-bit words.
fn get_words<const N: usize>(socket: &Socket, name: c_int) -> io::Result<[u32; N]> {
    let mut words = [0_u32; N];
    let mut len = size_of_val(&words) as libc::socklen_t;
    // SAFETY: the pointer and length describe `words`, which outlives the call.
    let result = unsafe {
        libc::getsockopt(
            socket.as_raw_fd(),
            libc::SOL_SOCKET,
            name,
            words.as_mut_ptr().cast(),
            &mut len,
        )
    };
    match (result, len as usize == size_of_val(&words)) {
        (0, true) => Ok(words),
        // qemu-user passes on only the first word, and zeros would read as a socket with no room.
        (0, false) => Err(io::Error::new(
            io::ErrorKind::Unsupported,
            "the OS gave only part of a socket option",
        )),
        _ => Err(io::Error::last_os_error()),
    }
}

/// Some of the `SK_MEMINFO_*` counters.
pub(super) fn memory_counters<const N: usize>(
    socket: &Socket,
    wanted: [c_int; N],
) -> io::Result<[u64; N]> {
    let counters: [u32; libc::SK_MEMINFO_DROPS as usize + 1] = get_words(socket, libc::SO_MEMINFO)?;
    Ok(wanted.map(|counter| counters[counter as usize].into()))
}

/// A number that no other network namespace has had since the machine started (Linux 5.14).
pub(super) fn namespace_cookie(socket: &Socket) -> io::Result<u64> {
    let [first, second] = get_words(socket, libc::SO_NETNS_COOKIE)?;
    Ok(u64::from(first) << 32 | u64::from(second))
}

#[inline]
pub(super) fn send(socket: &Socket, outgoing: &Outgoing<'_>, is_connected: bool) -> io::Result<()> {
    match (Control::is_needed(outgoing), is_connected) {
        (false, true) => socket.send(outgoing.bytes),
        (false, false) => socket.send_to(outgoing.bytes, &outgoing.route.remote.into()),
        (true, _) => send_parts(socket, outgoing, &[IoSlice::new(outgoing.bytes)], is_connected),
    }
    .map(drop)
}

#[inline]
pub(super) fn send_parts(
    socket: &Socket,
    outgoing: &Outgoing<'_>,
    parts: &[IoSlice<'_>],
    is_connected: bool,
) -> io::Result<usize> {
    let mut control = Control::EMPTY;
    let control_len = control.describe(outgoing);
    let address = SockAddr::from(outgoing.route.remote);
    let message = MsgHdr::new().with_buffers(parts).with_control(&control.0[..control_len]);
    socket.sendmsg(&if is_connected { message } else { message.with_addr(&address) }, 0)
}

/// With `only_peer`, the kernel is spared naming the sender.
#[inline]
pub(super) fn receive(
    socket: &Socket,
    only_peer: Option<SocketAddr>,
    buffer: &mut [u8],
    arrivals: &mut [Incoming],
) -> io::Result<usize> {
    // Left uninitialised, because most calls use only a slot or two.
    let mut envelopes = [const { MaybeUninit::<Envelope>::uninit() }; MAX_SLOTS];
    let mut headers = [const { MaybeUninit::<libc::mmsghdr>::uninit() }; MAX_SLOTS];
    let slots =
        buffer.chunks_mut(SLOT).take(arrivals.len()).zip(envelopes.iter_mut().zip(&mut headers));
    let mut count = 0;
    for (slot, (envelope, header)) in slots {
        let mut msg_hdr = envelope.write(Envelope::new(slot)).header();
        if only_peer.is_some() {
            msg_hdr.msg_name = std::ptr::null_mut();
        }
        header.write(libc::mmsghdr { msg_hdr, msg_len: 0 });
        count += 1;
    }
    // SAFETY: the first `count` headers are initialised. Each points to its own envelope and slot,
    // with their true lengths, and all of those outlive the call.
    let filled = unsafe {
        libc::recvmmsg(
            socket.as_raw_fd(),
            headers.as_mut_ptr().cast(),
            count,
            0,
            std::ptr::null_mut(),
        )
    };
    let filled = usize::try_from(filled).map_err(|_| io::Error::last_os_error())?;
    let mut now = None;
    for ((arrival, envelope), header) in
        arrivals.iter_mut().zip(&envelopes).zip(&headers).take(filled)
    {
        // SAFETY: the kernel fills no more than `count`, and those were initialised above.
        let (envelope, header) = unsafe { (envelope.assume_init_ref(), header.assume_init_ref()) };
        let len = header.msg_len as usize;
        *arrival = Incoming {
            route: Route::new(only_peer.unwrap_or_else(|| envelope.name.to_address())),
            len,
            packet_size: len,
            ..Incoming::default()
        };
        control::annotate(envelope.control(&header.msg_hdr), arrival, &mut now);
    }
    Ok(filled)
}

pub(super) fn receive_error(socket: &Socket, quote: &mut [u8]) -> Option<PeerError> {
    let mut envelope = Envelope::new(quote);
    let mut header = envelope.header();
    // SAFETY: the header points to `envelope` and `quote`, with their true lengths, and both
    // outlive the call.
    let quoted = unsafe { libc::recvmsg(socket.as_raw_fd(), &mut header, libc::MSG_ERRQUEUE) };
    let quoted = usize::try_from(quoted).ok()?;
    let (code, mtu) =
        control::extended_error(envelope.control(&header)).unwrap_or((libc::EPROTO, None));
    let destination = envelope.name.to_address();
    let headers = if destination.ip().to_canonical().is_ipv4() { 28 } else { 48 };
    let max_payload = mtu.map(|mtu| mtu.saturating_sub(headers));
    Some(PeerError { destination, error: io::Error::from_raw_os_error(code), max_payload, quoted })
}

pub(super) fn user() -> libc::uid_t {
    // SAFETY: the call takes nothing, and cannot fail.
    unsafe { libc::geteuid() }
}

/// Whether the other end of a Unix socket is this user's.
pub(super) fn is_same_user(socket: &Socket) -> bool {
    get_words(socket, libc::SO_PEERCRED).is_ok_and(|[_process, peer, _group]| peer == user())
}

/// The number by which `/proc` lists a socket.
pub(super) fn inode(socket: &Socket) -> io::Result<u64> {
    let file: std::fs::File = std::os::fd::OwnedFd::from(socket.try_clone()?).into();
    Ok(std::os::unix::fs::MetadataExt::ino(&file.metadata()?))
}
