//! Stand-ins for the types of `tokio::net`, with the same methods and behaviour.

mod addr;
mod option_values;
pub mod tcp;
pub mod udp;

pub use addr::{ToSocketAddrs, lookup_host};
pub(crate) use addr::{connect, try_each_address};
pub(crate) use tcp::acceptor::Acceptor;
pub use tcp::listener::TcpListener;
pub(crate) use tcp::listener::incoming;
pub use tcp::socket::TcpSocket;
pub use tcp::stream::TcpStream;
pub use udp::socket::UdpSocket;
