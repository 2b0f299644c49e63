//! Packets that one socket does not know, and another at its address may.
//!
//! Between processes they follow a header, which later releases must understand: the ECN bits (1), the
//! packet size (4), the peer's IP address (17), port (2) and scope (4), and the local IP address (17) and
//! scope (4). An address is 4, 6 or, for none, 0, and then 16 bytes in IPv6's form.

use std::net::{IpAddr, Ipv6Addr, SocketAddr};

use bytes::{Buf, BufMut};
use penstock_proto::{Ecn, Route};

use crate::network::Incoming;

const HEADER_LEN: usize = 49;

pub(crate) struct Stray {
    pub(super) arrival: Incoming,
    pub(super) bytes: Vec<u8>,
}

impl Stray {
    pub(super) fn header(&self) -> [u8; HEADER_LEN] {
        let Incoming { route, packet_size, ecn, .. } = self.arrival;
        let mut header: [u8; HEADER_LEN] = [0; HEADER_LEN];
        let mut out: &mut [u8] = &mut header;
        out.put_u8(ecn as u8);
        out.put_u32(packet_size as u32);
        put_ip(&mut out, Some(route.remote.ip()));
        out.put_u16(route.remote.port());
        out.put_u32(if let SocketAddr::V6(remote) = route.remote { remote.scope_id() } else { 0 });
        put_ip(&mut out, route.local);
        out.put_u32(route.local_scope);
        header
    }

    pub(super) fn decode(message: &[u8]) -> Option<Self> {
        let (mut header, bytes) = message.split_at_checked(HEADER_LEN)?;
        let (ecn, packet_size) = (Ecn::from_bits(header.get_u8()), header.get_u32() as usize);
        let mut route = Route::new(SocketAddr::new(get_ip(&mut header)?, header.get_u16()));
        if let (scope, SocketAddr::V6(remote)) = (header.get_u32(), &mut route.remote) {
            remote.set_scope_id(scope);
        }
        (route.local, route.local_scope) = (get_ip(&mut header), header.get_u32());
        let arrival = Incoming { route, len: bytes.len(), packet_size, ecn, ..Incoming::default() };
        (packet_size > 0).then(|| Self { arrival, bytes: bytes.to_vec() })
    }
}

fn put_ip(out: &mut &mut [u8], ip: Option<IpAddr>) {
    let (family, ip): (u8, Ipv6Addr) = match ip {
        Some(IpAddr::V4(ip)) => (4, ip.to_ipv6_mapped()),
        Some(IpAddr::V6(ip)) => (6, ip),
        None => (0, Ipv6Addr::UNSPECIFIED),
    };
    out.put_u8(family);
    out.put_u128(ip.into());
}

fn get_ip(header: &mut &[u8]) -> Option<IpAddr> {
    match (header.get_u8(), IpAddr::V6(header.get_u128().into())) {
        (4, ip) => Some(ip.to_canonical()),
        (6, ip) => Some(ip),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stray_keeps_its_route_between_processes() {
        let ends = [
            ("192.0.2.1:9", ""),
            ("[fe80::1%3]:9", "fe80::2"),
            ("[::ffff:1.2.3.4]:9", "::ffff:5.6.7.8"),
        ];
        for (remote, local) in ends {
            let mut route = Route::new(remote.parse().unwrap());
            (route.local, route.local_scope) = (local.parse().ok(), 3);
            let arrival =
                Incoming { route, packet_size: 2, ecn: Ecn::from_bits(3), ..Incoming::default() };
            let header = Stray { arrival, bytes: Vec::new() }.header();
            assert_eq!(header[..5], [3, 0, 0, 0, 2]);
            let copy = Stray::decode(&[&header[..], b"abc"].concat()).unwrap();
            assert_eq!((copy.arrival.route, copy.arrival.ecn), (route, arrival.ecn));
            assert_eq!(copy.bytes, b"abc");
            assert!(Stray::decode(&header[1..]).is_none());
        }
    }
}
