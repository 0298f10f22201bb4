//! Builds the parts, connects them, and takes them down in order.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use utoipa_axum::router::OpenApiRouter;

use crate::access::Access;
use crate::config::Config;
use crate::faces::export::{self, MqttExport};
use crate::faces::rest;
use crate::health::{self, Health};
use crate::hub::Hub;
use crate::links::xmpp;
use crate::monitors::{self, Monitors};
use crate::sources::mapped::{Mapped, files::Files};
use crate::sources::{http, mqtt};
use crate::store::Store;
use crate::tasks::Tasks;
use crate::telemetry::Telemetry;

/// For each stage of shutting down. Together they stay under the 30 s that Kubernetes allows.
const PATIENCE: Duration = Duration::from_secs(8);
const CONFIG_POLL: Duration = Duration::from_secs(2);

/// Runs the bridge until `stop` resolves.
pub async fn run(
    config: Config,
    telemetry: &Telemetry,
    stop: impl Future<Output = ()>,
) -> anyhow::Result<()> {
    let health = Health::default();
    let access = Access::new(config.access.clone());
    let catalogue = Arc::new(crate::config::catalogue(&config.interfaces)?);
    let store = Store::open(&config.data_dir, &config.history)?;
    let hub = Hub::open(store, catalogue, &config.limits, health.link(health::STORE))?;
    let monitors = Monitors::open(&hub, &config).await?;

    // Sources and faces stop first, while the connections that they sign off through still stand.
    let (work, links) = (Tasks::default(), Tasks::default());
    let mapped = Mapped::start(Files::of(&config, hub.catalogue().clone()), &hub, &work)?;
    let tree = MqttExport::new(&config.export, &config.mqtt, hub.instance_id())?;
    let mqtt = mqtt::Connections::new(&config.mqtt, &hub, &mapped, tree.tenant(), &health)?;
    export::http::start(&config.export, &hub, &health, &work).await?;
    let routes = OpenApiRouter::new()
        .merge(http::webhook::routes(
            &hub,
            &mapped,
            Box::new(tree.body_screen()),
        ))
        .merge(rest::mappings::routes(mapped.clone()));

    let mut xmpp_link = None;
    if let Some(settings) = &config.xmpp {
        let (link, connection) = xmpp::Link::new(settings.account.clone());
        crate::faces::xmpp::start(&link, &hub, &access, &work)?;
        if let Some(settings) = &config.pubsub {
            crate::faces::pubsub::start(settings, &link, &hub, &access, &monitors, &health, &work)
                .await?;
        }
        xmpp::start(&link, connection, &health, &links);
        xmpp_link = Some(link);
    } else if config.pubsub.is_some() {
        tracing::warn!("`pubsub` does nothing without the `xmpp` section");
    }
    monitors::own::start(&monitors, &health, config.data_dir.to_path_buf(), &work);
    crate::faces::notify::start(
        &config.notify,
        monitors.log(),
        xmpp_link.as_ref(),
        &mqtt.brokers,
        &health,
        &work,
    )
    .await?;

    // Readings begin to come here, so every rule has been added by now.
    tree.start(&hub, &mqtt.brokers, &work)?;
    mqtt.start(&links)?;
    http::Endpoints::new(&config.endpoints)?.start(&hub, &mapped, &work);

    work.spawn_until_stopped(follow_access(config.path.clone(), access.clone()));
    let api = rest::Api::new(
        hub.clone(),
        access,
        health,
        monitors,
        telemetry.prometheus(&work),
        work.stopping(),
    );
    rest::start(&config.http, api, routes, &links).await?;

    let failed = tokio::select! {
        () = stop => false,
        () = work.panicked() => true,
        () = links.panicked() => true,
        () = hub.stopped() => true,
    };
    tracing::info!("shutting down");
    work.stop(PATIENCE).await;
    links.stop(PATIENCE).await;
    tokio::time::timeout(PATIENCE, hub.close())
        .await
        .map_err(|_| anyhow::anyhow!("the store could not be written in time"))??;
    anyhow::ensure!(!failed, "a part of the bridge has failed");
    Ok(())
}

/// Applies edits to the config's `access` list, so that taking a right away needs no restart.
async fn follow_access(path: PathBuf, access: Access) {
    let mut complaint = None;
    loop {
        tokio::time::sleep(CONFIG_POLL).await;
        match Config::load(&path) {
            Ok(config) => {
                complaint = None;
                if access.replace(config.access) {
                    tracing::info!(
                        "the access list was reloaded; other changes to the config need a restart"
                    );
                }
            }
            Err(error) => {
                let error = error.to_string();
                if complaint.as_ref() != Some(&error) {
                    tracing::error!("keeping the old access list: {error}");
                }
                complaint = Some(error);
            }
        }
    }
}
