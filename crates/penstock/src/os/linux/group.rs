//! Lets the sockets at one address find each other across processes, and pass packets on.
//!
//! Each member has a tag, and Unix sockets with abstract names, which are private to the network
//! namespace and vanish with their process. Anyone can take such a name, so both ends of a link
//! check the other's user.

use std::collections::HashMap;
use std::io::{self, ErrorKind, IoSlice, Read};
use std::net::{Shutdown, SocketAddr};
use std::os::fd::AsRawFd;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use socket2::{Domain, SockAddr, Socket, Type};

use super::calls::{inode, is_same_user, user};
use super::epoll::Epoll;
use crate::lock::lock;
use crate::network::SLOT;

/// A search of all tags that found no listener is not repeated for this long.
const SEARCH_REST: Duration = Duration::from_millis(20);
/// What a link holds before it drops packets, as a socket would.
const LINK_BUFFER: usize = 4 << 20;
const MAILBOX: u64 = u64::MAX;

pub(crate) struct Group {
    prefix: String,
    tag: u8,
    process: u32,
    mailbox: Socket,
    /// Its name shows that the UDP socket is a member's.
    _membership: Socket,
    inode: u64,
    links: Mutex<Links>,
}

#[derive(Default)]
struct Links {
    /// Its name shows that this member listens.
    listening: Option<Socket>,
    to: HashMap<u8, Socket>,
    last_listener: u8,
    searched_at: Option<Instant>,
}

fn prefix(address: SocketAddr) -> String {
    format!("\0penstock/1/{}/{address}", user())
}

fn named(kind: Type, name: &str) -> io::Result<Socket> {
    let socket: Socket = Socket::new(Domain::UNIX, kind.nonblocking(), None)?;
    socket.bind(&SockAddr::unix(name)?)?;
    Ok(socket)
}

fn exists(name: &str) -> bool {
    let look = || Socket::new(Domain::UNIX, Type::DGRAM, None)?.connect(&SockAddr::unix(name)?);
    look().is_ok()
}

fn link_to(prefix: &str, tag: u8) -> Option<Socket> {
    let link: Socket = Socket::new(Domain::UNIX, Type::SEQPACKET.nonblocking(), None).ok()?;
    link.connect(&SockAddr::unix(format!("{prefix}/{tag}")).ok()?).ok()?;
    let _ = link.set_send_buffer_size(LINK_BUFFER);
    is_same_user(&link).then_some(link)
}

fn listens(prefix: &str, tag: u8) -> bool {
    exists(&format!("{prefix}/{tag}/listens"))
}

impl Group {
    /// Takes the first of `tags` that is free.
    pub(crate) fn join(
        (socket, address): (&Socket, SocketAddr),
        tags: impl Iterator<Item = u8>,
    ) -> io::Result<Self> {
        let (prefix, inode): (String, u64) = (prefix(address), inode(socket)?);
        let membership: Socket = named(Type::DGRAM, &format!("{prefix}/socket/{inode}"))?;
        let claim = |tag: u8| Some((tag, named(Type::SEQPACKET, &format!("{prefix}/{tag}")).ok()?));
        let (tag, mailbox) = tags.filter_map(claim).next().ok_or(ErrorKind::AddrInUse)?;
        mailbox.listen(u8::MAX.into())?;
        let (process, links) = (std::process::id(), Mutex::default());
        Ok(Self { prefix, tag, process, mailbox, _membership: membership, inode, links })
    }

    /// Whether `address` has members, of which none listens.
    pub(crate) fn is_vacated(address: SocketAddr) -> bool {
        let prefix: String = prefix(address);
        let members: Vec<u8> =
            (1..=u8::MAX).filter(|&tag| link_to(&prefix, tag).is_some()).collect();
        !members.is_empty() && !members.iter().any(|&tag| listens(&prefix, tag))
    }

    pub(crate) fn tag(&self) -> u8 {
        self.tag
    }

    pub(crate) fn set_listening(&self, is_listening: bool) {
        let name = || named(Type::DGRAM, &format!("{}/{}/listens", self.prefix, self.tag)).ok();
        let mut links = lock(&self.links);
        links.listening = is_listening.then(|| links.listening.take().or_else(name)).flatten();
    }

    /// Whether another member listens, as of now.
    pub(crate) fn has_listener(&self) -> bool {
        (1..=u8::MAX).any(|tag| self.is_other_listener(tag) && link_to(&self.prefix, tag).is_some())
    }

    fn is_other_listener(&self, tag: u8) -> bool {
        tag != self.tag && listens(&self.prefix, tag)
    }

    /// Another member that listens. This is cheap enough to ask for each packet.
    pub(crate) fn listener(&self) -> Option<u8> {
        let mut links = lock(&self.links);
        let is_one = |tag: u8| self.is_other_listener(tag);
        if !is_one(links.last_listener) {
            if links.searched_at.is_some_and(|at| at.elapsed() < SEARCH_REST) {
                return None;
            }
            let found: Option<u8> =
                (1..=u8::MAX).find(|&tag| is_one(tag) && link_to(&self.prefix, tag).is_some());
            links.searched_at = found.is_none().then(Instant::now);
            links.last_listener = found?;
        }
        Some(links.last_listener)
    }

    /// Whether the kernel may deal packets to a socket that would not pass them on, as an earlier
    /// release's would not.
    pub(crate) fn has_strangers(&self) -> bool {
        let table = |name: &str| std::fs::read_to_string(format!("/proc/thread-self/net/{name}"));
        let tables: String = ["udp", "udp6"].into_iter().flat_map(table).collect();
        // The fields are the local address, the remote one and the inode.
        let sockets = || {
            tables.lines().filter_map(|line| {
                let mut fields = line.split_whitespace();
                Some((fields.nth(1)?, fields.next()?, fields.nth(6)?.parse::<u64>().ok()?))
            })
        };
        let Some((own, ..)) = sockets().find(|&(.., inode)| inode == self.inode) else {
            return true;
        };
        sockets().any(|(local, remote, inode)| {
            local == own
                && remote.ends_with(":0000")
                && !exists(&format!("{}/socket/{inode}", self.prefix))
        })
    }

    /// Says whether there is such a member. If it has fallen behind, the message is lost.
    pub(crate) fn send(&self, tag: u8, message: &[IoSlice<'_>]) -> bool {
        let reaches =
            |link: &Socket| match link.send_vectored_with_flags(message, libc::MSG_NOSIGNAL) {
                Ok(_) => true,
                Err(error) => !matches!(
                    error.kind(),
                    ErrorKind::BrokenPipe | ErrorKind::ConnectionReset | ErrorKind::NotConnected
                ),
            };
        let mut links = lock(&self.links);
        let known: Option<Socket> = links.to.remove(&tag).filter(reaches);
        let link: Option<Socket> = known.or_else(|| link_to(&self.prefix, tag).filter(reaches));
        link.map(|link| links.to.insert(tag, link)).is_some()
    }

    /// Hands over the other members' messages until [`leave`](Self::leave) is called.
    pub(crate) fn serve(&self, mut deliver: impl FnMut(&[u8])) -> io::Result<()> {
        let (epoll, mut links) = (Epoll::new()?, HashMap::<u64, Socket>::new());
        let events: libc::c_int = libc::EPOLLIN | libc::EPOLLRDHUP | libc::EPOLLET;
        epoll.control(libc::EPOLL_CTL_ADD, &self.mailbox, events, MAILBOX)?;
        let mut buffer: Vec<u8> = vec![0; 2 * SLOT];
        loop {
            for (key, events) in epoll.ready::<16>(true)? {
                if let Some(mut link) = links.get(&key) {
                    match link.read(&mut buffer) {
                        Ok(len @ 1..) => deliver(&buffer[..len]),
                        Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                        _ => drop(links.remove(&key)),
                    }
                } else if key == MAILBOX && events & libc::EPOLLRDHUP != 0 {
                    return Ok(());
                } else if key == MAILBOX {
                    let callers = std::iter::from_fn(|| self.mailbox.accept().ok());
                    for (link, _) in callers.filter(|(link, _)| is_same_user(link)) {
                        let key: u64 = link.as_raw_fd() as u64;
                        link.set_nonblocking(true)?;
                        epoll.control(libc::EPOLL_CTL_ADD, &link, libc::EPOLLIN, key)?;
                        links.insert(key, link);
                    }
                }
            }
        }
    }

    pub(crate) fn leave(&self) {
        // A forked child has the same socket as its parent.
        if self.process == std::process::id() {
            *lock(&self.links) = Links::default();
            let _ = self.mailbox.shutdown(Shutdown::Both);
        }
    }
}

/// With this set, another process of the same user can bind beside `socket`.
pub(crate) fn allow_successor(socket: &Socket, is_allowed: bool) -> io::Result<()> {
    socket.set_reuse_port(is_allowed)
}
