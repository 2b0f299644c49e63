//! Lets a listener answer requests with no state, and open each answer at most once.

use std::hash::{Hash, Hasher};
use std::net::SocketAddr;
use std::time::Duration;

use penstock_wire::{Cookie, Incarnation};
use siphasher::sip::SipHasher24;

#[cfg(test)]
use super::model::Safeguard;
use super::serials::Serials;
use crate::Instant;
use crate::shared::{Shared, incarnation};
use crate::time::nanos;

/// A key signs for this long, and is honoured for as long again.
const KEY_PERIOD: Duration = Duration::from_secs(60);
/// A cookie lapses after this many later ones. Their record takes 512 KiB at most.
const OUTSTANDING: u64 = 1 << 22;
/// A stamp is the low bits of the time, which span three days, and then the client's port.
const PORT_BITS: u32 = u16::BITS;

/// What a sound cookie says of its reply.
#[derive(Clone, Copy, Debug)]
pub(super) struct Issued {
    pub(super) sent_at: Instant,
    /// The address that is proved. A NAT may have given the client another port since.
    pub(super) sent_to: SocketAddr,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
struct Key {
    period: u64,
    secret: u128,
    first_serial: u64,
    tag: Option<u8>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct Cookies {
    /// Stamps count from here, so that they do not give away the host's clock.
    origin: Instant,
    /// The newest first.
    keys: [Option<Key>; 2],
    next_serial: u64,
    spent: Serials,
}

impl Cookies {
    pub(super) fn new(now: Instant) -> Self {
        Self { origin: now, keys: [None; 2], next_serial: 0, spent: Serials::default() }
    }

    /// A fresh server incarnation for this one request, and the cookie that proves it.
    pub(super) fn issue(
        &mut self,
        now: Instant,
        from: SocketAddr,
        client: Incarnation,
        shared: &mut Shared,
    ) -> (Incarnation, Cookie) {
        let time = nanos(now - self.origin);
        let stamp = time << PORT_BITS | u64::from(from.port());
        let (cookie, period) =
            (Cookie { serial: self.next_serial, stamp }, time / nanos(KEY_PERIOD));
        let key = self.keys[0].filter(|key| key.period == period).unwrap_or_else(|| {
            let key = Key {
                period,
                secret: shared.random_u128(),
                first_serial: cookie.serial,
                tag: shared.tag,
            };
            self.keys = [Some(key), self.keys[0]];
            self.spent.forget_below(self.keys[1].unwrap_or(key).first_serial);
            key
        });
        self.next_serial += 1;
        (self.incarnation(key, from, client, cookie), cookie)
    }

    /// Checks that the cookie is in date, and was issued with `server` to this client at this IP address.
    pub(super) fn verify(
        &self,
        now: Instant,
        from: SocketAddr,
        (server, client): (Incarnation, Incarnation),
        cookie: Cookie,
    ) -> Option<Issued> {
        let elapsed = nanos(now - self.origin);
        let age = (elapsed << PORT_BITS).wrapping_sub(cookie.stamp >> PORT_BITS << PORT_BITS)
            >> PORT_BITS;
        let time = elapsed.checked_sub(age).filter(|_| age < nanos(KEY_PERIOD * 2))?;
        let period = time / nanos(KEY_PERIOD);
        let key = self.keys.into_iter().flatten().find(|key| key.period == period)?;
        let mut sent_to = from;
        sent_to.set_port(cookie.stamp as u16);
        (self.incarnation(key, from, client, cookie) == server)
            .then_some(Issued { sent_at: self.origin.plus_nanos(time), sent_to })
    }

    /// True once for each verified cookie.
    pub(super) fn spend(&mut self, cookie: Cookie) -> bool {
        #[cfg(test)]
        if Safeguard::CookieOpensOnce.is_removed() {
            return true;
        }
        self.spent.claim(cookie.serial, OUTSTANDING)
    }

    fn incarnation(
        &self,
        key: Key,
        from: SocketAddr,
        client: Incarnation,
        cookie: Cookie,
    ) -> Incarnation {
        #[cfg(test)]
        if Safeguard::FreshIncarnation.is_removed() {
            return sign(key, (from, &self.spent));
        }
        sign(key, (from.ip(), client, cookie))
    }
}

fn sign(key: Key, message: impl Hash) -> Incarnation {
    let mut hasher = SipHasher24::new_with_key(&key.secret.to_le_bytes());
    message.hash(&mut hasher);
    incarnation(hasher.finish(), key.tag)
}
