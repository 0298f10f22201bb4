//! The work that is done once: by a single bridge, or by the replica that holds the lease.

use std::sync::Arc;

use axum::Router;
use axum::http::Extensions;
use tokio_util::sync::CancellationToken;

use super::{Crew, Daemon};
use crate::cluster::Cluster;
use crate::faces::export::{self, MqttExport};
use crate::faces::{notify, pubsub, rest};
use crate::hub::Hub;
use crate::links::xmpp;
use crate::monitors::{self, Monitors};
use crate::sources::http::{self, webhook};
use crate::sources::mapped::{Mapped, files::Files};
use crate::sources::mqtt;

impl Daemon {
    /// Every part reads its state from the store here, so this can run again after another replica's term.
    pub(super) async fn start_duties(
        &self,
        hub: &Hub,
        Crew { work, links }: &Crew,
    ) -> anyhow::Result<()> {
        let Self {
            config,
            access,
            health,
            ..
        } = self;
        let monitors = Monitors::open(hub, config).await?;
        let files = Files::of(config, hub.catalogue().clone());
        let texts = match (files.read(), &self.sound_mappings) {
            (texts, Some(sound)) if files.compile(&texts).is_err() => sound.borrow().clone(),
            (texts, _) => texts,
        };
        let mapped = Mapped::start(files, texts, hub, work)?;
        let tree = MqttExport::new(&config.export, &config.mqtt, hub.instance_id())?;
        let mqtt = mqtt::Connections::new(&config.mqtt, hub, &mapped, tree.tenant(), health)?;
        export::http::start(&config.export, hub, health, work).await?;

        let may_connect = self
            .cluster
            .as_ref()
            .is_none_or(|cluster| cluster.settings().shards.is_first());
        let own = config
            .xmpp
            .as_ref()
            .filter(|_| self.session.is_none() && may_connect);
        let own = own
            .map(|settings| self.xmpp_face(settings, hub, work))
            .transpose()?;
        let link = self.session.as_ref().or(own.as_ref().map(|(link, _)| link));
        if let Some((link, settings)) = link.zip(config.pubsub.as_ref()) {
            pubsub::start(settings, link, hub, access, &monitors, health, work).await?;
        }
        if config.xmpp.is_some() {
            crate::sources::xmpp::start(
                &config.remotes,
                link,
                hub,
                access,
                self.cluster.as_ref(),
                health,
                work,
            );
        } else if config.pubsub.is_some() || !config.remotes.is_empty() {
            tracing::warn!("`pubsub` and `remotes` do nothing without the `xmpp` section");
        }
        monitors::own::start(&monitors, health, config.data_dir.to_path_buf(), work);
        notify::start(
            &config.notify,
            monitors.log(),
            link,
            &mqtt.brokers,
            health,
            work,
        )
        .await?;

        // Readings begin to come here, so every rule has been added by now.
        let mut lent = Extensions::new();
        lent.insert(Arc::new(webhook::Intake::new(
            hub,
            &mapped,
            Box::new(tree.body_screen()),
        )));
        tree.start(hub, &mqtt.brokers, work)?;
        mqtt.start(links)?;
        http::Endpoints::new(&config.endpoints)?.start(hub, &mapped, work);
        if let Some((link, connection)) = own {
            xmpp::start(&link, connection, health, links);
        }
        lent.insert(mapped);
        lent.insert(monitors.clone());
        self.lent_to_rest.send_replace(Some(lent));
        self.monitors.send_replace(Some(monitors));
        Ok(())
    }

    /// Does the duties whenever this replica holds the lease, until `stopping` or a failure.
    pub(super) async fn hold_terms(
        &self,
        cluster: &Cluster,
        router: &Router,
        stopping: &CancellationToken,
    ) -> anyhow::Result<()> {
        while let Some(term) = stopping.run_until_cancelled(cluster.next_term()).await {
            let crew = Crew {
                work: term.tasks(),
                links: term.tasks(),
            };
            let hold = async {
                self.start_duties(&term.hub, &crew).await?;
                term.begin(&crew.work);
                rest::serve_as_holder(cluster, router.clone(), &crew.work);
                crew.panicked().await;
                anyhow::bail!("a part of the bridge has failed")
            };
            let outcome = tokio::select! {
                outcome = hold => outcome,
                () = term.ended() => Ok(()),
                () = crew.work.stopping().cancelled_owned() => Ok(()),
                () = crew.links.stopping().cancelled_owned() => Ok(()),
                () = stopping.cancelled() => Ok(()),
            };
            self.lent_to_rest.send_replace(None);
            self.monitors.send_replace(None);
            crew.stop().await;
            term.flush().await;
            drop(term);
            // The next holder gives the figure.
            monitors::gauge_alarms(0);
            outcome?;
        }
        Ok(())
    }
}
