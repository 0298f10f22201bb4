//! `hibridge backup` and `hibridge restore`

mod progress;

use std::fs::File;
use std::io::{self, BufReader, BufWriter, IsTerminal, Read, Write};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use bytesize::ByteSize;
use clap::Args;

use self::progress::Progress;
use crate::config::Config;
use crate::store::{Restore, Snapshot, StoreError};

/// How long a running bridge may take to shut down and come back with the backup.
const RESTART_PATIENCE: Duration = Duration::from_secs(60);
const RESTORE_POLL: Duration = Duration::from_secs(1);
const BUFFER_BYTES: usize = 256 << 10;

#[derive(Args)]
pub struct Arguments {
    /// The config file, which names the data folder
    #[arg(
        short,
        long,
        env = "HIBRIDGE_CONFIG",
        value_name = "FILE",
        required_unless_present = "data_dir"
    )]
    config: Option<PathBuf>,
    /// The data folder itself, where the config or its secrets are not at hand
    #[arg(long, value_name = "DIR")]
    data_dir: Option<PathBuf>,
    /// The backup, a tar archive; - for standard output or input
    file: PathBuf,
}

impl Arguments {
    fn data_dir(&self) -> anyhow::Result<PathBuf> {
        match &self.data_dir {
            Some(data_dir) => Ok(data_dir.clone()),
            None => Ok(Config::load(
                self.config
                    .as_ref()
                    .context("give --config or --data-dir")?,
            )?
            .data_dir
            .0),
        }
    }

    fn is_piped(&self) -> bool {
        self.file == Path::new("-")
    }
}

pub fn backup(arguments: &Arguments) -> anyhow::Result<()> {
    let (data_dir, target) = (arguments.data_dir()?, &arguments.file);
    let snapshot = Snapshot::take(&data_dir).context("no backup was made")?;
    for name in &snapshot.left_out {
        eprintln!("warning: {name} is missing from the store, and so from the backup");
    }
    let bytes = snapshot.bytes();
    let write = |output: &mut dyn Write| {
        let output = Progress::new(
            "backing up",
            Some(bytes),
            BufWriter::with_capacity(BUFFER_BYTES, output),
        );
        snapshot.write(output, target).context("no backup was made")
    };
    if arguments.is_piped() {
        ensure!(
            !io::stdout().is_terminal(),
            "a backup is binary: name a file, or redirect the output"
        );
        return write(&mut io::stdout().lock());
    }
    let unwritable = || format!("cannot write {}", target.display());
    ensure!(
        target.metadata().map_or(true, |old| old.is_file()),
        "{} is not a file; name one, or - for standard output",
        target.display()
    );
    // Written aside, so that a failure leaves an earlier backup of this name whole.
    let folder = std::path::absolute(target)?
        .parent()
        .map(Path::to_owned)
        .with_context(unwritable)?;
    let mut draft = tempfile::NamedTempFile::new_in(&folder).with_context(unwritable)?;
    write(&mut draft)?;
    draft.as_file().sync_all().with_context(unwritable)?;
    draft.persist(target).with_context(unwritable)?;
    File::open(folder)
        .and_then(|folder| folder.sync_all())
        .with_context(unwritable)?;
    eprintln!(
        "{} is backed up in {} ({})",
        data_dir.display(),
        target.display(),
        ByteSize(bytes)
    );
    Ok(())
}

pub fn restore(arguments: &Arguments) -> anyhow::Result<()> {
    let (data_dir, source) = (arguments.data_dir()?, &arguments.file);
    let (input, bytes): (Box<dyn Read>, _) = if arguments.is_piped() {
        (Box::new(io::stdin().lock()), None)
    } else {
        let file =
            File::open(source).with_context(|| format!("cannot read {}", source.display()))?;
        let bytes = file
            .metadata()
            .ok()
            .filter(|file| file.is_file())
            .map(|file| file.len());
        (Box::new(file), bytes)
    };
    let input = Progress::new(
        "restoring",
        bytes,
        BufReader::with_capacity(BUFFER_BYTES, input),
    );
    let restore = Restore::prepare(input, source, &data_dir)?;

    match restore.finish() {
        Err(StoreError::InUse(_)) => {
            eprintln!("the backup is sound; waiting for the running bridge to restart with it");
            let started = Instant::now();
            while Restore::is_waiting(&data_dir) {
                ensure!(
                    started.elapsed() < RESTART_PATIENCE,
                    "the bridge has not restarted; it will take the backup when it next starts"
                );
                std::thread::sleep(RESTORE_POLL / 10);
            }
        }
        finished => finished?,
    }
    eprintln!(
        "{} is restored; a store that was there is kept in it as store.replaced-<time>",
        data_dir.display()
    );
    Ok(())
}

/// Resolves, in the daemon, once [`restore`] has a backup ready for it.
pub async fn restore_requested(data_dir: &Path) {
    while !Restore::is_waiting(data_dir) {
        tokio::time::sleep(RESTORE_POLL).await;
    }
    tracing::info!("restarting to take over a restored backup");
}

/// Starts this program afresh under the same process id, so that no supervisor sees it end.
pub fn restart() -> anyhow::Error {
    let mut arguments = std::env::args_os();
    let name = arguments.next().unwrap_or_default();
    // The running file is gone if it has been upgraded meanwhile.
    let program = std::env::current_exe()
        .ok()
        .filter(|path| path.exists())
        .unwrap_or_else(|| name.clone().into());
    let error = std::process::Command::new(program)
        .arg0(name)
        .args(arguments)
        .exec();
    anyhow::Error::new(error)
        .context("cannot restart; start the bridge again to finish the restore")
}
