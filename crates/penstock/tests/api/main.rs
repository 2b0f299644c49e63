//! The API's likeness to tokio's, and everything in it that tokio does not have.

mod batches;
mod datagrams;
mod errors;
mod framed;
mod options;
mod signatures;
mod streams;
mod support;
