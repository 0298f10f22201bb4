//! `hibridge completions`.

use clap::CommandFactory;
use clap_complete::Shell;

pub fn run(shell: Shell) -> anyhow::Result<()> {
    // The generator panics if it cannot write.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut super::Cli::command(), "hibridge", &mut script);
    super::print(str::from_utf8(&script)?)
}
