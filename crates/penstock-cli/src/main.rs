//! The `penstock` command. `docs/cli.md` in the repository is its manual.

mod algorithm;
mod dialling;
mod dump;
mod forward;
mod key;
mod output;
mod pipe;
mod plot;
mod signals;
mod sim;

use std::process::ExitCode;

use clap::Parser;
use penstock_sim::units;

/// What a shell reports for a program that SIGPIPE ended.
const BROKEN_PIPE: u8 = 141;

/// Reliable streams over UDP: simulate them, pipe data through them, and read their captures
#[derive(Debug, Parser)]
#[command(name = "penstock", version)]
enum Command {
    /// Run a transfer on a simulated link, and sum it up
    Sim(Box<sim::SimFlags>),
    /// Wait for one connection, and pipe standard input and output through it
    Listen(pipe::PipeFlags),
    /// Connect, and pipe standard input and output through the connection
    Connect(pipe::PipeFlags),
    /// Carry each connection to a fixed destination, from TCP to Penstock or back
    Forward(forward::ForwardFlags),
    /// Write a new key, for --key at both ends
    Keygen(key::KeygenFlags),
    /// Print and plot the Penstock packets of a capture
    Dump(dump::DumpFlags),
    /// Print a Wireshark dissector, to save as penstock.lua
    Dissector,
}

fn main() -> ExitCode {
    let command = Command::parse();
    let must_deliver = matches!(command, Command::Listen(_) | Command::Connect(_));
    let outcome = match command {
        Command::Sim(flags) => sim::run(&flags),
        Command::Listen(flags) => pipe::run(pipe::Role::Listen, &flags),
        Command::Connect(flags) => pipe::run(pipe::Role::Connect, &flags),
        Command::Forward(flags) => forward::run(&flags),
        Command::Keygen(flags) => key::keygen(&flags),
        Command::Dump(flags) => dump::run(&flags),
        Command::Dissector => output::print(include_str!("../wireshark/penstock.lua")),
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) if error.is::<output::Closed>() => {
            if must_deliver {
                ExitCode::from(BROKEN_PIPE)
            } else {
                ExitCode::SUCCESS
            }
        }
        Err(error) => {
            output::tell(format_args!("{error:#}"));
            ExitCode::FAILURE
        }
    }
}
