//! The application's holds on a port. They turn its polls into the port's operations.

mod binding;
mod datagrams;
mod dialling;
mod leftovers;
mod stream;
mod waiting;

pub(crate) use binding::Binding;
pub(crate) use datagrams::DatagramHandle;
pub(crate) use dialling::{dial, dial_with_hello};
pub(crate) use stream::StreamHandle;
