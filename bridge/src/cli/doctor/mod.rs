//! `hibridge doctor`: tries what a config names, without disturbing a bridge that runs on it.

mod machine;
mod servers;
mod xmpp;

use std::path::Path;
use std::time::Duration;

use anyhow::{anyhow, ensure};
use futures_util::future::LocalBoxFuture;
use futures_util::{FutureExt, StreamExt, stream};

use super::check::files_of;
use super::{counted, print};
use crate::config::Config;

/// For one check. The links' own time-outs are shorter, and say more.
const PATIENCE: Duration = Duration::from_secs(60);
const CHECKS_AT_ONCE: usize = 32;

/// What was tried, and how it went.
struct Check<'a> {
    subject: String,
    outcome: LocalBoxFuture<'a, anyhow::Result<String>>,
}

impl<'a> Check<'a> {
    fn new(
        subject: impl Into<String>,
        outcome: impl Future<Output = anyhow::Result<String>> + 'a,
    ) -> Self {
        Self {
            subject: subject.into(),
            outcome: outcome.boxed_local(),
        }
    }

    fn done(subject: impl Into<String>, outcome: anyhow::Result<String>) -> Self {
        Self::new(subject, std::future::ready(outcome))
    }
}

pub fn run(path: &Path) -> anyhow::Result<()> {
    let config = Config::load(path)?;
    let files = files_of(Some(&config))?;
    let faults = config.faults(&files.catalogue);
    let sound = match faults.is_empty() {
        true => Ok(path.display().to_string()),
        false => Err(anyhow!(faults.join("\n"))),
    };
    let mappings = files.load();
    let loaded = match &mappings {
        Ok(mappings) => Ok(counted(mappings.names().count(), "mapping")),
        Err(mistakes) => Err(anyhow!(mistakes.0.join("\n"))),
    };
    let problems = super::block_on(async {
        let running = machine::running_bridge(&config.http).await;
        let mut checks = vec![
            Check::done("config", sound),
            Check::done("mappings", loaded),
            Check::done("access", machine::access(&config)),
            Check::done("data_dir", machine::data_dir(&config.data_dir)),
            Check::new("http", machine::http(&config.http, running.is_some())),
        ];
        checks.extend(servers::checks(&config, mappings.as_ref().ok()));
        // The others' findings are shown while the login is still under way.
        let (problems, visit) = tokio::join!(
            report(checks),
            xmpp::Visit::begin(&config, running.as_deref())
        );
        let problems = problems? + report(visit.checks(&config)).await?;
        visit.end().await;
        Ok(problems)
    })?;
    ensure!(problems == 0, "{}", counted(problems, "problem"));
    Ok(())
}

/// Prints the outcomes in order, and counts the failures.
async fn report(checks: Vec<Check<'_>>) -> anyhow::Result<usize> {
    let finish = async |Check { subject, outcome }| {
        let outcome = tokio::time::timeout(PATIENCE, outcome).await;
        (
            subject,
            outcome.unwrap_or_else(|_| Err(anyhow!("no answer came in time"))),
        )
    };
    let mut findings = stream::iter(checks).map(finish).buffered(CHECKS_AT_ONCE);
    let mut problems = 0;
    while let Some((subject, outcome)) = findings.next().await {
        problems += usize::from(outcome.is_err());
        let (verdict, text) = match outcome {
            Ok(text) => ("ok", text),
            Err(error) => ("FAIL", format!("{error:#}")),
        };
        print(&format!(
            "{verdict:<6}{subject}: {}\n",
            text.replace('\n', "\n      ")
        ))?;
    }
    Ok(problems)
}
