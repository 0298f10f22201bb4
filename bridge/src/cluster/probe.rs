//! Tries the way to JetStream, and creates nothing there.

use std::time::Duration;

use anyhow::{Context, bail};

use super::{Settings, nats};
use crate::health::Health;

const PATIENCE: Duration = Duration::from_secs(5);

pub async fn probe(settings: &Settings) -> anyhow::Result<String> {
    let health = Health::default();
    let client = nats::connect(settings, health.link("nats")).await?;
    let mut links = health.watch();
    let connected = links.wait_for(|links| links.iter().all(|link| link.up));
    if tokio::time::timeout(PATIENCE, connected).await.is_err() {
        let reason = health.links().pop().and_then(|link| link.reason);
        let reason = reason.unwrap_or_default();
        bail!("no server let us in ({reason}): check `nats`, the login and the TLS files");
    }
    let version = client.server_info().version;
    // The library's own call cannot read the answer of NATS 2.9.
    let answer = client.request("$JS.API.INFO", "".into()).await;
    let answer = answer.context("JetStream is off, or has no quorum")?;
    let answer: serde_json::Value = serde_json::from_slice(&answer.payload)?;
    if let Some(error) = answer["error"]["description"].as_str() {
        bail!("NATS says: {error}");
    }
    Ok(format!(
        "connected to NATS {version}, and JetStream answers"
    ))
}
