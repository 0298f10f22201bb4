//! `hibridge run`

use std::path::Path;

use crate::config::Config;
use crate::daemon;
use crate::telemetry::Telemetry;

pub fn run(path: &Path) -> anyhow::Result<()> {
    let config = Config::load(path)?;
    let telemetry = Telemetry::start(&config.log)?;
    let data_dir = config.data_dir.clone();
    let mut restoring = false;
    let outcome = super::block_on(async {
        let interrupted = super::interrupted()?;
        let stop = async {
            tokio::select! {
                () = interrupted => {}
                () = super::backup::restore_requested(&data_dir) => restoring = true,
            }
        };
        daemon::run(config, &telemetry, stop).await
    });
    if restoring {
        // A failure to write the old store must not keep the new one out.
        return Err(super::backup::restart());
    }
    outcome
}
