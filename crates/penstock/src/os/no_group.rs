//! Only on Linux do processes pass packets to each other.

use std::io::{self, ErrorKind, IoSlice};
use std::net::SocketAddr;

use socket2::Socket;

pub(crate) enum Group {}

impl Group {
    pub(crate) fn join(_: (&Socket, SocketAddr), _: impl Iterator<Item = u8>) -> io::Result<Self> {
        Err(ErrorKind::Unsupported.into())
    }

    pub(crate) fn is_vacated(_: SocketAddr) -> bool {
        false
    }

    pub(crate) fn tag(&self) -> u8 {
        match *self {}
    }

    pub(crate) fn set_listening(&self, _: bool) {}

    pub(crate) fn has_listener(&self) -> bool {
        match *self {}
    }

    pub(crate) fn listener(&self) -> Option<u8> {
        match *self {}
    }

    pub(crate) fn has_strangers(&self) -> bool {
        match *self {}
    }

    pub(crate) fn send(&self, _: u8, _: &[IoSlice<'_>]) -> bool {
        match *self {}
    }

    pub(crate) fn serve(&self, _: impl FnMut(&[u8])) -> io::Result<()> {
        match *self {}
    }

    pub(crate) fn leave(&self) {}
}

pub(crate) fn allow_successor(_: &Socket, _: bool) -> io::Result<()> {
    Err(ErrorKind::Unsupported.into())
}
