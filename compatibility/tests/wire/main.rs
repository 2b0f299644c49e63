//! Today's peer against each release's, over a link that loses, repeats and reorders.
//! `compatibility/run wire` builds the peers and runs this.
//!
//! A new wire feature needs a case, with a rollback if a client remembers anything about its server.
//! The one peer program is compiled against every release, so it may use only the oldest one's API.
//!
//! | To | Use |
//! |---|---|
//! | Run with each version at each end | `each_mixed_pair(link, case)` |
//! | Choose each end's version | `with_pair(&today(), &release, link, case)` |
//! | Dial another way | `connect`, `early`, `rendezvous`, or `own-socket` for `TcpStream::connect` |
//! | Do something else on the stream | A row in `steps`, in `src/bin/peer/jobs.rs` |
//! | Damage packets another way | A field of `Link`, in `relay.rs` |
//! | See what each end sent | `pair.relay.take_census()` |
//! | Change the server's version | `pair.replace_server(&release)`, or `across_a_rollback` |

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
