//! Sensor data that devices send unasked, where `access` gives them `report`.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use compact_str::format_compact;
use futures_util::{FutureExt, StreamExt};
use hibridge_interfaces::Description;
use hibridge_interfaces::stanza::sensor::{Data, NodeData};
use minidom::Element;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep};
use xmpp_parsers::jid::Jid;
use xmpp_parsers::message::{Message, MessageType};

use super::dropped;
use super::remote::Remote;
use super::samples::{self, Converter};
use super::settings::Remotes;
use crate::access::{Access, Right};
use crate::cluster::calls::CallError;
use crate::cluster::{Cluster, Name};
use crate::hub::{Batch, Binding, DeviceId, Hub, Origin, Route};
use crate::links::xmpp::iot::{Locator, is_answer};
use crate::links::xmpp::{Inbox, Link, xml};
use crate::tasks::Tasks;

const DRIVER: &str = "xmpp-report";
/// The call by which a replica hands a report to a shard's holder.
const CALL: &str = "holder.report";
/// Longer than the lease takes to move.
const HOLDER_WAIT: Duration = Duration::from_secs(15);
const HOLDER_RETRY: Duration = Duration::from_millis(250);

pub struct Reports {
    settings: Remotes,
    remotes: HashMap<Arc<str>, Arc<Remote>>,
    hub: Hub,
    access: Access,
    origin: Origin,
    converter: Mutex<Converter>,
}

fn inbox(link: &Link, access: &Access) -> Inbox<Message> {
    let access = access.clone();
    link.messages(move |message| {
        let may_report = |from: &Jid| access.for_jid(&from.to_bare()).allows_some(Right::Report);
        !matches!(message.type_, MessageType::Error | MessageType::Groupchat)
            && message.payloads.iter().any(is_unasked_data)
            && message.from.as_ref().is_some_and(may_report)
    })
}

fn is_unasked_data(payload: &Element) -> bool {
    samples::is_data(payload) && !is_answer(payload)
}

fn data_in(message: &Message) -> impl Iterator<Item = Data> {
    message
        .payloads
        .iter()
        .filter(|payload| is_unasked_data(payload))
        .map(samples::parse)
}

/// The id of the sender's remote, or else its JID, so that nobody can report as another's device.
fn root(remotes: &Remotes, from: &Jid) -> Arc<str> {
    let remote = remotes
        .iter()
        .find(|remote| remote.pubsub.is_none() && Locator::covers(&remote.jid, from));
    remote.map_or_else(
        || from.to_bare().as_str().into(),
        |remote| remote.id.clone(),
    )
}

fn device_id(root: &str, data: &NodeData) -> DeviceId {
    data.node
        .as_ref()
        .map_or_else(|| root.into(), |node| format_compact!("{root}/{}", node.id))
}

impl Reports {
    pub fn new(
        settings: &Remotes,
        remotes: HashMap<Arc<str>, Arc<Remote>>,
        hub: &Hub,
        access: &Access,
    ) -> Self {
        let binding = Binding {
            driver: DRIVER.into(),
            name: DRIVER.into(),
            description: Description::default(),
        };
        Self {
            settings: settings.clone(),
            remotes,
            hub: hub.clone(),
            access: access.clone(),
            origin: Origin {
                binding: Arc::new(binding),
                route: Route::default(),
                parent: None,
            },
            converter: Mutex::default(),
        }
    }

    pub fn receive(self, link: &Link, tasks: &Tasks) {
        let mut inbox = inbox(link, &self.access);
        tasks.spawn_until_stopped(async move {
            while let Some(received) = inbox.recv().await {
                self.take(&received.stanza).await;
            }
        });
    }

    /// Takes what replicas [pass on](pass_on_reports).
    pub fn serve(self, cluster: &Cluster, tasks: &Tasks) {
        let reports = Arc::new(self);
        cluster.serve(CALL, tasks, move |stanza| {
            let reports = reports.clone();
            let take = async move {
                match xml::decode(&stanza).map(|decoded| Message::try_from(decoded.element)) {
                    Some(Ok(message)) => reports.take(&message).await,
                    _ => dropped("bad_data"),
                }
                Bytes::from_static(b"taken")
            };
            take.into_stream().boxed()
        });
    }

    async fn take(&self, message: &Message) {
        let Some(from) = &message.from else { return };
        let (rights, root) = (
            self.access.for_jid(&from.to_bare()),
            root(&self.settings, from),
        );
        let all: Vec<_> = data_in(message)
            .inspect(samples::count_skipped)
            .flat_map(|data| data.nodes)
            .collect();
        let may_report = |device: &str| {
            let allowed = rights.allows(Right::Report, device);
            if !allowed {
                dropped("forbidden");
            }
            allowed
        };
        if let Some(remote) = self.remotes.get(&root) {
            let record = remote.update(|nodes, batch| {
                for data in all {
                    let node = data.node.clone().unwrap_or_default();
                    if may_report(&nodes.device_id(&node))
                        && let Some(key) = nodes.admit(&node)
                    {
                        nodes.record(&key, data, false, batch);
                    }
                }
            });
            return record.await;
        }
        let mut batch = Batch::default();
        for data in all {
            let device = device_id(&root, &data);
            if may_report(&device) {
                self.converter
                    .lock()
                    .add(&mut batch, &device, &self.origin, data.entries, false);
            }
        }
        self.hub.submit(batch).await;
    }
}

/// Any replica can be sent a report. Each goes to the holder of its devices' shard.
pub fn pass_on_reports(
    settings: &Remotes,
    link: &Link,
    access: &Access,
    cluster: &Cluster,
    tasks: &Tasks,
) {
    let (mut inbox, settings, cluster) = (inbox(link, access), settings.clone(), cluster.clone());
    tasks.spawn_until_stopped(async move {
        while let Some(received) = inbox.recv().await {
            // Counted from arrival, so that a shard which is down holds up the others only once.
            let deadline = received.arrived + HOLDER_WAIT;
            let message = received.stanza;
            let Some(root) = message.from.as_ref().map(|from| root(&settings, from)) else {
                continue;
            };
            let mut shards = Vec::new();
            for data in data_in(&message).flat_map(|data| data.nodes) {
                let shard = cluster.settings().shards.of(&device_id(&root, &data));
                if !shards.contains(&shard) {
                    shards.push(shard);
                }
            }
            let Ok(stanza) = xml::encode(&message.into()) else {
                dropped("bad_data");
                continue;
            };
            for shard in shards {
                hand_over(&cluster, shard, &stanza, deadline).await;
            }
        }
    });
}

async fn hand_over(cluster: &Cluster, shard: &Name, stanza: &Bytes, deadline: Instant) {
    loop {
        match cluster.call(shard, CALL, stanza.clone()).next().await {
            Some(Ok(_)) => return,
            Some(Err(CallError::Nobody)) if Instant::now() < deadline => sleep(HOLDER_RETRY).await,
            _ => return dropped("no_holder"),
        }
    }
}
