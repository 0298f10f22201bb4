//! An IoT gateway between MQTT, HTTP and the XMPP IoT protocols. `daemon` shows how the parts fit.

mod access;
mod cli;
mod cluster;
mod config;
mod daemon;
mod events;
mod faces;
mod health;
mod hub;
mod links;
mod monitors;
mod queue;
mod sources;
mod statistics;
mod store;
mod tasks;
mod telemetry;

use std::process::ExitCode;

use clap::Parser;

fn main() -> ExitCode {
    links::tls::install_provider();
    match cli::Cli::parse().execute() {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}
