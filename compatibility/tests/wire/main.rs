//! Today's peer against each release's, over a link that loses, repeats and reorders.
//! `compatibility/run wire` builds the peers and runs this.

mod census;
mod datagrams;
mod hello;
mod opening;
mod options;
mod pair;
mod peer;
mod reach;
mod relay;
mod repair;
mod replacement;
mod streams;
