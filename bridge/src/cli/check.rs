//! `hibridge check`

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::bail;
use hibridge_interfaces::Catalogue;
use jiff::Timestamp;

use crate::config::{self, Config};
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

pub(super) fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

pub fn run(args: Args) -> anyhow::Result<()> {
    if args.schema {
        return super::map::print(&format!("{:#}\n", hibridge_mappings::json_schema()));
    }
    let config = args.config.as_deref().map(Config::load).transpose()?;
    let mut files = files_of(config.as_ref())?;
    if !args.mappings.is_empty() {
        files.paths = args.mappings;
    }
    let mistakes = match files.load() {
        Ok(mappings) => match mappings.run_examples(Timestamp::now()) {
            Ok(examples) => {
                let mappings = counted(mappings.names().count(), "mapping");
                return super::map::print(&format!("ok: {mappings}, {}\n", counted(examples, "example")));
            }
            Err(failures) => failures.iter().map(ToString::to_string).collect(),
        },
        Err(mistakes) => mistakes.0,
    };
    eprintln!("{}", mistakes.join("\n"));
    bail!("{}", counted(mistakes.len(), "mistake"))
}
