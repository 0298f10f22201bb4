//! Publishes each device's latest values to a node of its own, at a bounded rate.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use futures_util::{StreamExt, stream};
use hibridge_interfaces::stanza::sensor::NodeData;
use hibridge_interfaces::stanza::{Family, NodeRef, legal_name};
use serde::Deserialize;
use tokio::sync::watch;
use tokio::time::Instant;
use wildmatch::WildMatch;

use super::ledger::Ledger;
use super::node::{Node, Service, is_unfit};
use crate::config::Interval;
use crate::health;
use crate::hub::{DeviceId, View};
use crate::links::xmpp::RequestError;

const SOURCE: &str = "MeteringTopology";
const ITEM_ID: &str = "current";
const DEVICES_AT_ONCE: usize = 8;
/// A node in use is put in order again after this long.
const RECHECK: Duration = Duration::from_secs(600);
const RETRY: Duration = Duration::from_secs(2);

const OPTIONS: &[(&str, &str)] = &[
    ("pubsub#persist_items", "1"),
    ("pubsub#max_items", "1"),
    ("pubsub#deliver_payloads", "1"),
    ("pubsub#send_last_published_item", "on_sub"),
];

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    /// A device's node is `<prefix>/<id>`.
    prefix: String,
    /// The shortest time between two items of one device.
    every: Interval,
    devices: Vec<String>,
    namespace: Namespace,
}

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Namespace {
    Nfi,
    Nf,
    Ieee,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            prefix: "hibridge/devices".into(),
            every: Interval(Duration::from_secs(10)),
            devices: vec!["*".into()],
            namespace: Namespace::Nfi,
        }
    }
}

impl Settings {
    pub fn could_name(&self, node: &str) -> bool {
        self.device_of(node).is_some()
    }

    /// Whether the node is that of a selected device, be there one or not.
    pub fn covers(&self, node: &str) -> bool {
        self.device_of(node).is_some_and(|id| {
            let mut globs = self.devices.iter();
            globs.any(|glob| WildMatch::new(glob).matches(id))
        })
    }

    fn device_of<'a>(&self, node: &'a str) -> Option<&'a str> {
        node.strip_prefix(&self.prefix)?.strip_prefix('/')
    }
}

struct Publisher {
    settings: Settings,
    globs: Vec<WildMatch>,
    service: Service,
    ledger: Arc<Ledger>,
    view: View,
    /// The devices whose node is behind.
    due: watch::Sender<BTreeSet<DeviceId>>,
}

pub async fn run(
    settings: Settings,
    service: Service,
    ledger: Arc<Ledger>,
    view: View,
    state: health::Link,
) {
    let globs = settings
        .devices
        .iter()
        .map(|glob| WildMatch::new(glob))
        .collect();
    let publisher = Publisher {
        settings,
        globs,
        service,
        ledger,
        view,
        due: watch::Sender::default(),
    };
    tokio::join!(
        publisher.follow_devices(),
        publisher.publish_for_ever(&state)
    );
}

impl Publisher {
    fn mark(&self, id: &DeviceId) {
        if self.globs.iter().any(|glob| glob.matches(id)) {
            self.due
                .send_if_modified(|due| due.insert(id.clone()) && due.len() == 1);
        }
    }

    fn mark_all(&self) {
        self.view.all().for_each(|device| self.mark(&device.id));
        // Some of these may have lost their device unseen.
        for (service, node) in self.ledger.nodes() {
            if service == self.service.jid
                && let Some(id) = self.settings.device_of(&node)
            {
                self.mark(&id.into());
            }
        }
    }

    async fn follow_devices(&self) {
        let mut watcher = self.view.watch();
        loop {
            match watcher.recv().await {
                Ok(notice) => self.mark(&notice.device.id),
                Err(_lagged) => self.mark_all(),
            }
        }
    }

    /// Starts afresh with every node whenever the server or the audience may have changed.
    async fn publish_for_ever(&self, state: &health::Link) {
        loop {
            let session = self.service.link.session_after(0).await;
            let mut changes = self.service.audience.changes();
            self.mark_all();
            tokio::select! {
                () = self.publish_rounds(state) => {}
                () = changes.next() => {}
                _ = self.service.link.session_after(session) => {}
            }
        }
    }

    async fn publish_rounds(&self, state: &health::Link) {
        if let Err(error) = self.service.discover().await {
            state.down(self.service.explain(&error));
            return tokio::time::sleep(RETRY).await;
        }
        state.up();
        let mut prepared: HashMap<DeviceId, Instant> = HashMap::default();
        loop {
            _ = self.due.subscribe().wait_for(|due| !due.is_empty()).await;
            prepared.retain(|_, at| at.elapsed() < RECHECK);
            let round = self.due.send_replace(BTreeSet::new());
            let jobs: Vec<_> = round
                .into_iter()
                .map(|id| (prepared.remove(&id), id))
                .collect();
            let publish = |(since, id): (Option<Instant>, DeviceId)| async move {
                (self.publish(&id, since).await, id)
            };
            let mut outcomes = stream::iter(jobs)
                .map(publish)
                .buffer_unordered(DEVICES_AT_ONCE);
            let mut failure = None;
            while let Some((outcome, id)) = outcomes.next().await {
                match outcome {
                    Ok(since) => prepared.extend(since.map(|since| (id, since))),
                    Err(error) => {
                        if is_unfit(&error) {
                            crate::telemetry::dropped("pubsub", "refused");
                        } else {
                            self.mark(&id);
                        }
                        failure = Some(error);
                    }
                }
            }
            match &failure {
                Some(error) => state.down(self.service.explain(error)),
                None => state.up(),
            }
            let every = self.settings.every.0;
            tokio::time::sleep(if failure.is_some() {
                every.max(RETRY)
            } else {
                every
            })
            .await;
        }
    }

    /// Takes and gives the time since which the device's node is known to be in order.
    async fn publish(
        &self,
        id: &str,
        prepared: Option<Instant>,
    ) -> Result<Option<Instant>, RequestError> {
        let node = Node {
            name: format!("{}/{id}", self.settings.prefix),
            device: Some(id.to_owned()),
            options: OPTIONS,
        };
        let device = self.view.get(id);
        let Some(device) = device.filter(|device| device.fields().next().is_some()) else {
            let deleted = self.ledger.delete(&self.service, &node.name).await;
            return deleted.map(|()| None);
        };
        let family = match self.settings.namespace {
            Namespace::Nfi => Family::Nfi,
            Namespace::Nf => Family::Nf,
            Namespace::Ieee => Family::Ieee,
        };
        let data = NodeData {
            node: Some(NodeRef::new(legal_name(id), SOURCE)),
            entries: device.fields().cloned().map(Into::into).collect(),
        };
        let Some(payload) = data.to_elements(family).pop() else {
            return Ok(None);
        };
        if prepared.is_none() {
            self.ledger.record(&self.service, &node.name).await;
            self.service.prepare(&node).await?;
        }
        self.service.publish(&node, ITEM_ID, payload).await?;
        Ok(prepared.or_else(|| Some(Instant::now())))
    }
}
