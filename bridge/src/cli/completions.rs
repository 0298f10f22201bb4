//! `hibridge completions`.

use std::io::Write;

use clap::CommandFactory;
use clap_complete::Shell;

pub fn run(shell: Shell) -> anyhow::Result<()> {
    // The generator panics if it cannot write.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut super::Cli::command(), "hibridge", &mut script);
    Ok(std::io::stdout().write_all(&script)?)
}
