//! The command line. Each command has a file.

mod backup;
mod check;
mod completions;
mod demo;
mod doctor;
mod health;
mod interfaces;
mod learn;
mod map;
mod run;
mod xmpp;

use std::io::Write;
use std::path::PathBuf;

use clap::{Args, Parser, Subcommand};
use tokio::signal::unix::{SignalKind, signal};

#[derive(Parser)]
#[command(version, about)]
pub struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run the bridge
    Run(ConfigArg),
    /// Run the bridge with a Prosody, a Mosquitto and simulated devices of its own
    Demo(demo::Arguments),
    /// Try each configured link, and say what is wrong
    Doctor(ConfigArg),
    /// Ask a running bridge whether it is well; for health checks
    Health(health::Arguments),
    /// Validate the config and its mappings offline, and run their examples
    Check(check::Args),
    /// Show what a topic and payload would yield, or why nothing matches
    Map(map::Args),
    /// Listen to a broker and draft a mapping
    Learn(learn::Args),
    /// Search the catalogue of harmonized interfaces, or convert units
    Interfaces(interfaces::Args),
    /// Copy the store into one file, also while the bridge runs
    Backup(backup::Arguments),
    /// Replace the store with a backup; a running bridge restarts with it
    Restore(backup::Arguments),
    /// Browse, read, set and watch any XMPP IoT device
    Xmpp(Box<xmpp::Args>),
    /// Print a script that completes these commands in a shell
    Completions { shell: clap_complete::Shell },
}

#[derive(Args)]
pub struct ConfigArg {
    /// The config file
    #[arg(short, long, env = "HIBRIDGE_CONFIG", value_name = "FILE")]
    pub config: PathBuf,
}

impl Cli {
    pub fn execute(self) -> anyhow::Result<()> {
        match self.command {
            Command::Check(args) => check::run(args),
            Command::Map(args) => map::run(args),
            Command::Learn(args) => learn::run(args),
            Command::Interfaces(args) => interfaces::run(&args),
            Command::Backup(args) => backup::backup(&args),
            Command::Restore(args) => backup::restore(&args),
            Command::Xmpp(args) => xmpp::run(&args),
            Command::Completions { shell } => completions::run(shell),
            Command::Demo(args) => demo::run(&args),
            Command::Doctor(args) => doctor::run(&args.config),
            Command::Health(args) => health::run(&args),
            Command::Run(args) => run::run(&args.config),
        }
    }
}

/// Unlike `print!`, this does not panic when the reader, such as `head`, has gone.
fn print(text: &str) -> anyhow::Result<()> {
    match std::io::stdout().write_all(text.as_bytes()) {
        Err(error) if error.kind() != std::io::ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(()),
    }
}

fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// Runs a command's asynchronous work.
fn block_on<T>(work: impl Future<Output = anyhow::Result<T>>) -> anyhow::Result<T> {
    // More threads cost memory and wake-ups, and a gateway has no use for them.
    let threads = std::thread::available_parallelism().map_or(1, |cores| cores.get().min(4));
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .worker_threads(threads)
        .max_blocking_threads(16)
        .enable_all()
        .build()?;
    let outcome = runtime.block_on(work);
    runtime.shutdown_background();
    outcome
}

/// Resolves on Ctrl-C or SIGTERM, which are caught from this call on.
fn interrupted() -> std::io::Result<impl Future<Output = ()>> {
    let (mut interrupt, mut terminate) = (
        signal(SignalKind::interrupt())?,
        signal(SignalKind::terminate())?,
    );
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    })
}
