//! An address, in the forms that users of netcat and of URLs expect.

use anyhow::{Context, Result, bail, ensure};
use clap::Args;

use super::Role;

#[derive(Args, Debug)]
pub struct AddressArguments {
    /// HOST:PORT; for listen, a PORT alone means every IPv4 address
    address: String,
    /// The port, if ADDRESS is only a host
    #[arg(value_parser = port)]
    port: Option<u16>,
}

fn port(text: &str) -> Result<u16, &'static str> {
    text.parse().map_err(|_| {
        if is_number(text) {
            "a port is from 0 to 65535"
        } else {
            "only a port may follow the address. To send a file write `< FILE`, \
             and to save what arrives `> FILE`"
        }
    })
}

impl AddressArguments {
    /// The host has no brackets.
    pub fn host_and_port(&self, role: Role) -> Result<(&str, u16)> {
        let text = self.address.strip_prefix(':').filter(|rest| is_number(rest));
        let text = text.unwrap_or(&self.address);
        let (host, port): (&str, &str) = match self.port {
            Some(port) if has_port(text) => bail!("{text:?} has a port, so {port} is one too many"),
            Some(port) => return Ok((text.trim_matches(['[', ']']), port)),
            None if is_number(text) => {
                ensure!(role == Role::Listen, "the address needs a host, as in localhost:{text}");
                ("0.0.0.0", text)
            }
            None => (text.rsplit_once(':'))
                .with_context(|| format!("the address {text:?} needs a port: HOST:PORT"))?,
        };
        let port: Option<u16> = port.parse().ok();
        let port: u16 = port.with_context(|| format!("{text:?} has no port from 0 to 65535"))?;
        Ok((host.trim_matches(['[', ']']), port))
    }
}

/// A bare IPv6 address also ends in a colon and digits.
fn has_port(text: &str) -> bool {
    text.rsplit_once(':')
        .is_some_and(|(host, port)| is_number(port) && (host.ends_with(']') || !host.contains(':')))
}

fn is_number(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit())
}
