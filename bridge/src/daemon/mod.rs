//! Builds the parts, connects them, and takes them down in order.

mod duties;
mod link;
mod reload;

use std::sync::Arc;
use std::time::Duration;

use axum::http::Extensions;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use tokio::sync::watch;

use crate::access::Access;
use crate::cluster::Cluster;
use crate::config::Config;
use crate::faces::{self, rest};
use crate::health::{self, Health};
use crate::hub::Hub;
use crate::links::xmpp;
use crate::monitors::Monitors;
use crate::sources::http::webhook;
use crate::sources::mapped::files::{Files, Texts};
use crate::store::Store;
use crate::tasks::Tasks;
use crate::telemetry::Telemetry;

/// For each of the four stages of shutting down, which together fit the 30 s that Kubernetes allows.
const PATIENCE: Duration = Duration::from_secs(7);

/// What lasts as long as the process.
struct Daemon {
    config: Config,
    access: Access,
    health: Health,
    cluster: Option<Cluster>,
    /// A replica's own session as an XMPP client. Any other connection is a part of the duties.
    session: Option<xmpp::Link>,
    /// A replica's newest mapping files without mistakes.
    sound_mappings: Option<watch::Receiver<Texts>>,
    /// What the duties lend to the faces while they run here.
    lent_to_rest: watch::Sender<Option<Extensions>>,
    monitors: watch::Sender<Option<Monitors>>,
}

/// Sources and faces stop first, while the connections that they sign off through still stand.
#[derive(Default)]
struct Crew {
    work: Tasks,
    links: Tasks,
}

/// Runs the bridge until `stop` resolves.
pub async fn run(
    config: Config,
    telemetry: &Telemetry,
    stop: impl Future<Output = ()>,
) -> anyhow::Result<()> {
    let health = Health::default();
    let catalogue = Arc::new(crate::config::catalogue(&config.interfaces)?);
    let store = Store::open(&config.data_dir, &config.history)?;
    let local = Hub::open(store, catalogue, &config.limits, health.link(health::STORE))?;
    let (crew, replication) = (Crew::default(), Tasks::default());
    let cluster = match &config.cluster {
        Some(settings) => {
            Some(Cluster::start(settings, &config.data_dir, &local, &health, &replication).await?)
        }
        None => Cluster::leave(&local).await.map(|()| None)?,
    };
    let hub = cluster.as_ref().map_or_else(|| local.clone(), Cluster::hub);
    let access = Access::new(config.access.clone());
    crew.work
        .spawn_until_stopped(reload::follow_access(config.path.clone(), access.clone()));
    let (lent_to_rest, monitors) = (watch::Sender::new(None), watch::Sender::new(None));
    let mut daemon = Daemon {
        config,
        access,
        health,
        cluster,
        session: None,
        sound_mappings: None,
        lent_to_rest,
        monitors,
    };

    match daemon.cluster.clone() {
        None => daemon.start_duties(&hub, &crew).await?,
        Some(cluster) => daemon.start_replica(&cluster, &hub, &crew)?,
    }
    let api = rest::Api {
        hub,
        access: daemon.access.clone(),
        health: daemon.health.clone(),
        cluster: daemon.cluster.clone(),
        duties: daemon.lent_to_rest.subscribe(),
        metrics: telemetry.prometheus(&crew.work),
        stopping: crew.work.stopping(),
    };
    let router = rest::start(&daemon.config.http, api, webhook::routes(), &crew.links).await?;

    let stopping = crew.work.stopping();
    let watch = async {
        let failed = tokio::select! {
            () = stop => false,
            () = stopping.cancelled() => false,
            () = crew.panicked() => true,
            () = replication.panicked() => true,
            () = local.stopped() => true,
        };
        tracing::info!("shutting down");
        stopping.cancel();
        anyhow::ensure!(!failed, "a part of the bridge has failed");
        Ok(())
    };
    let terms = async {
        let Some(cluster) = &daemon.cluster else {
            return Ok(());
        };
        daemon
            .hold_terms(cluster, &router, &stopping)
            .await
            .inspect_err(|_| stopping.cancel())
    };
    let (watched, held) = tokio::join!(watch, terms);

    crew.stop().await;
    replication.stop(PATIENCE).await;
    tokio::time::timeout(PATIENCE, local.close())
        .await
        .map_err(|_| anyhow::anyhow!("the store could not be written in time"))??;
    held.and(watched)
}

impl Daemon {
    /// Starts what a replica does with or without the lease.
    fn start_replica(&mut self, cluster: &Cluster, hub: &Hub, crew: &Crew) -> anyhow::Result<()> {
        // A mistake must show now, and not on the day that this replica takes over.
        let faults = self.config.faults(hub.catalogue());
        anyhow::ensure!(faults.is_empty(), "{}", faults.join("\n"));
        let files = Files::of(&self.config, hub.catalogue().clone());
        let texts = files.read();
        files.compile(&texts)?;
        let (newest, sound) = watch::channel(texts);
        self.sound_mappings = Some(sound);
        crew.work
            .spawn_until_stopped(reload::follow_mappings(files, newest));
        let Some(settings) = &self.config.xmpp else {
            return Ok(());
        };
        if !settings.account.is_component() {
            let (link, connection) = self.xmpp_face(settings, hub, &crew.work)?;
            xmpp::start(&link, connection, &self.health, &crew.links);
            self.session = Some(link);
        } else if !cluster.settings().shards.is_first() {
            anyhow::ensure!(
                self.config.pubsub.is_none()
                    && !self
                        .config
                        .remotes
                        .iter()
                        .any(|remote| cluster.settings().shards.keeps(&remote.id)),
                "a component has one connection, which the first shard holds; for `pubsub` or `remotes` on the others, log in as a client"
            );
            // It never connects, and answers what the first shard passes on.
            drop(self.xmpp_face(settings, hub, &crew.work)?);
        }
        Ok(())
    }

    /// The future connects. Whoever else listens on the link begins to before that.
    fn xmpp_face(
        &self,
        settings: &xmpp::Settings,
        hub: &Hub,
        work: &Tasks,
    ) -> anyhow::Result<(xmpp::Link, BoxFuture<'static, ()>)> {
        let (link, connection) = self.xmpp_link(settings, work);
        let chat = faces::chat::start(
            &self.config.chat,
            &settings.account,
            &link,
            hub,
            &self.access,
            self.monitors.subscribe(),
            work,
        )?;
        faces::xmpp::start(chat, &link, hub, &self.access, self.cluster.as_ref(), work)?;
        Ok((link, connection.boxed()))
    }
}

impl Crew {
    async fn panicked(&self) {
        tokio::select! {
            () = self.work.panicked() => {}
            () = self.links.panicked() => {}
        }
    }

    async fn stop(&self) {
        self.work.stop(PATIENCE).await;
        self.links.stop(PATIENCE).await;
    }
}
