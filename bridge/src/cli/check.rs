//! `hibridge check`

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::bail;
use hibridge_interfaces::Catalogue;
use jiff::Timestamp;

use super::{counted, print};
use crate::config::{self, Config};
use crate::links::tls;
use crate::sources::mapped::files::Files;

#[derive(clap::Args)]
pub struct Args {
    /// The config file
    #[arg(short, long, env = "HIBRIDGE_CONFIG", value_name = "FILE", required_unless_present_any = ["mappings", "schema"])]
    config: Option<PathBuf>,
    /// Mapping files or folders to check in place of the config's
    #[arg(value_name = "MAPPING")]
    mappings: Vec<PathBuf>,
    /// Print the JSON Schema of mapping files, for editors
    #[arg(long)]
    schema: bool,
}

/// The mappings and profiles of `config`, or none.
pub(super) fn files_of(config: Option<&Config>) -> anyhow::Result<Files> {
    Ok(match config {
        Some(config) => Files::of(config, Arc::new(config::catalogue(&config.interfaces)?)),
        None => Files::new(Arc::new(Catalogue::standard())),
    })
}

pub fn run(args: Args) -> anyhow::Result<()> {
    if args.schema {
        return print(&format!("{:#}\n", hibridge_mappings::json_schema()));
    }
    let config = args.config.as_deref().map(Config::load).transpose()?;
    let mut files = files_of(config.as_ref())?;
    if !args.mappings.is_empty() {
        files.paths = args.mappings;
    }
    let mut mistakes = config
        .as_ref()
        .map(|config| config.faults(&files.catalogue))
        .unwrap_or_default();
    let mut summary = String::new();
    match files.load() {
        Ok(mappings) => match mappings.run_examples(Timestamp::now()) {
            Ok(examples) => {
                summary = format!(
                    "{}, {}",
                    counted(mappings.names().count(), "mapping"),
                    counted(examples, "example")
                )
            }
            Err(failures) => mistakes.extend(failures.iter().map(ToString::to_string)),
        },
        Err(found) => mistakes.extend(found.0),
    }
    // The bridge starts without this file, and tries again until it is there.
    let ca_file = config
        .as_ref()
        .and_then(|config| config.xmpp.as_ref()?.account.ca_file.as_deref());
    if let Some(Err(error)) = ca_file.map(|_| {
        tls::client_config(tls::Files {
            ca_file,
            ..tls::Files::default()
        })
    }) {
        eprintln!("warning: xmpp cannot log in: {error}");
    }
    if mistakes.is_empty() {
        return print(&format!("ok: {summary}\n"));
    }
    eprintln!("{}", mistakes.join("\n"));
    bail!("{}", counted(mistakes.len(), "mistake"))
}
