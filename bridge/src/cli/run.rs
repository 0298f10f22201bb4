//! `hibridge run`

use std::path::Path;

use crate::config::Config;
use crate::daemon;
use crate::telemetry::Telemetry;

pub fn run(path: &Path) -> anyhow::Result<()> {
    let config = Config::load(path)?;
    super::block_on(async {
        let stop = super::interrupted()?;
        let telemetry = Telemetry::start(&config.log)?;
        daemon::run(config, &telemetry, stop).await
    })
}
