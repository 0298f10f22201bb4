//! What the bridge needs of its own machine.

use std::path::Path;

use anyhow::{Context, ensure};
use rustix::fs::{Access, access as may, statvfs};

use crate::cli::{counted, health};
use crate::config::Config;
use crate::faces::rest;

const LEAST_FREE_MIB: u64 = 64;

/// The metrics of the hibridge that answers at the configured address, if one does.
pub async fn running_bridge(settings: &rest::Settings) -> Option<String> {
    let metrics = health::ask(&health::local_url(settings), "/metrics").await;
    metrics
        .ok()
        .filter(|text| text.contains("hibridge_build_info"))
}

pub fn access(config: &Config) -> anyhow::Result<String> {
    Ok(match config.access.len() {
        0 => "the list is empty, so no one can read or control over XMPP or REST".into(),
        count => counted(count, "caller"),
    })
}

/// Writes nothing: a file made by root would be in the way of the bridge's own user.
pub fn data_dir(folder: &Path) -> anyhow::Result<String> {
    let existing = folder
        .ancestors()
        .find(|each| each.exists())
        .unwrap_or(folder);
    let shown = existing.display();
    ensure!(existing.is_dir(), "{shown} is not a folder");
    may(existing, Access::WRITE_OK | Access::EXEC_OK)
        .with_context(|| format!("this user cannot write to {shown}"))?;
    let state = if existing == folder {
        "can be written"
    } else {
        "will be created"
    };
    let state = format!("{} {state}", folder.display());
    // Some network file systems report no sizes at all.
    let Some(disk) = statvfs(existing).ok().filter(|disk| disk.f_blocks > 0) else {
        return Ok(state);
    };
    let free = disk.f_bavail.saturating_mul(disk.f_frsize) >> 20;
    ensure!(
        free >= LEAST_FREE_MIB,
        "the disk of {shown} has only {free} MiB free"
    );
    Ok(format!("{state}, with {free} MiB free"))
}

pub async fn http(settings: &rest::Settings, running: bool) -> anyhow::Result<String> {
    if let Some(tls) = &settings.tls {
        tls.load()?;
    }
    let address = &settings.listen.0;
    if running {
        let url = health::local_url(settings);
        let ready = health::ask(&url, "/readyz").await;
        ready.with_context(|| format!("a bridge runs at {url}, but is not ready"))?;
        return Ok(format!("a bridge runs at {url}, and is ready"));
    }
    let bound = tokio::net::TcpListener::bind(address).await;
    bound.with_context(|| format!("cannot listen on {address}"))?;
    Ok(format!("{address} is free; no bridge is running"))
}
