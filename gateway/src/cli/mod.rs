//! The `tapewell` command. Each subcommand is a file with a clap `Args` struct that has a `run` method.

mod audit;
mod cartridge;
mod catalog;
mod catalog_move;
mod check;
mod client;
mod clock;
mod completions;
mod config;
mod context;
mod damaged;
mod devices;
mod doctor;
mod doubts;
mod drive;
mod evict;
mod failure;
mod flush;
mod import;
mod jobs;
mod key;
mod listing;
mod lock;
mod logging;
mod ls;
mod ltfs;
mod node;
mod object;
pub mod output;
mod policy;
mod queues;
mod rebuild;
mod repack;
mod replication;
mod restore;
mod serve;
mod status;
mod tape_key;
mod throughput;
mod url;
mod vault;
mod verify;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Parser, Subcommand};
pub use context::Context;
pub use failure::Failure;

macro_rules! commands {
    ($($name:ident($arguments:ty),)*) => {
        #[derive(Subcommand)]
        enum Command {
            $($name($arguments),)*
        }

        impl Command {
            fn run(self, context: &Context) -> Result<(), Failure> {
                match self {
                    $(Self::$name(arguments) => arguments.run(context),)*
                }
            }
        }
    };
}

// In the order of the help, where each is described by the comment on its struct.
commands! {
    Serve(serve::Args),
    Status(status::Args),
    Queues(queues::Args),
    Throughput(throughput::Args),
    Ls(ls::Args),
    Object(object::Args),
    Flush(flush::Args),
    Evict(evict::Args),
    Restore(restore::Args),
    Policy(policy::Args),
    Cartridge(cartridge::Args),
    Verify(verify::Args),
    Damaged(damaged::Args),
    Repack(repack::Args),
    Key(key::Args),
    Check(check::Args),
    Catalog(catalog::Args),
    Devices(devices::Args),
    Drive(drive::Args),
    TapeKey(tape_key::Args),
    Replication(replication::Args),
    Node(node::Args),
    Clock(clock::Args),
    Jobs(jobs::Args),
    Audit(audit::Args),
    Rebuild(rebuild::Args),
    Doubts(doubts::Args),
    Import(import::Args),
    Ltfs(ltfs::Args),
    Config(config::Args),
    Doctor(doctor::Args),
    Completions(completions::Args),
}

/// An S3-compatible gateway to LTO tape
#[derive(Parser)]
#[command(name = "tapewell", bin_name = "tapewell", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,

    /// The configuration file [default: $TAPEWELL_CONFIG, ./tapewell.toml or /etc/tapewell/tapewell.toml, if any]
    #[arg(long, global = true, value_name = "FILE", help_heading = "Global options")]
    config: Option<PathBuf>,

    /// The admin port of a server on another machine, such as https://archive.example.org:9001
    #[arg(long, global = true, env = "TAPEWELL_SERVER", value_name = "URL", help_heading = "Global options")]
    server: Option<String>,

    /// Report as JSON
    #[arg(long, global = true, help_heading = "Global options")]
    json: bool,
}

/// Exits with 0 on success, 1 on failure and 2 on wrong usage.
pub fn main() -> ExitCode {
    let cli = Cli::parse();
    // Fails only if a provider is installed already.
    #[allow(deprecated, reason = "ring lacks post-quantum key exchange, but builds with only a C compiler")]
    let _ = rustls::crypto::ring::default_provider().install_default();
    let context = Context::new(cli.config, cli.server, cli.json);
    match cli.command.run(&context).and_then(|()| output::finish()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(failure) => failure.report(),
    }
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    use super::*;

    #[test]
    fn no_two_arguments_clash() {
        Cli::command().debug_assert();
    }
}
