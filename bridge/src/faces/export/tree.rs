//! Keeps the retained topics in step with the devices.

use std::ops::ControlFlow;
use std::sync::Arc;

use bytes::Bytes;
use foldhash::{HashMap, HashSet};
use serde::{Deserialize, Serialize};

use super::topics::{self, AVAILABILITY, DESCRIPTION, STATE};
use super::{Context, home_assistant, json};
use crate::hub::{Batch, Device, DeviceId, Event, Hub, Notice};
use crate::links::mqtt::{Publication, PublishError};
use crate::sources::relay::relays;
use crate::telemetry;

const TABLE: &str = "exported";

/// What the broker retains for one device. Stored, so that it can be cleared however the device or
/// the config has changed in the meantime.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
struct Footprint {
    prefix: String,
    discovery: Vec<String>,
}

impl Footprint {
    fn topics(&self, id: &str) -> impl Iterator<Item = String> {
        let own = [STATE, AVAILABILITY, DESCRIPTION];
        let own = own.map(|leaf| topics::of_device(&self.prefix, id, leaf));
        self.discovery.iter().cloned().chain(own)
    }
}

/// The connection is gone. The next one starts over.
struct Interrupted;

pub struct Mirror {
    context: Arc<Context>,
    hub: Hub,
    footprints: HashMap<DeviceId, Footprint>,
}

impl Mirror {
    pub fn load(context: Arc<Context>, hub: Hub) -> anyhow::Result<Self> {
        let mut footprints = HashMap::default();
        hub.store().scan(TABLE, b"", |id, stored| {
            if let Ok(footprint) = serde_json::from_slice(stored) {
                footprints.insert(DeviceId::from_utf8_lossy(id), footprint);
            }
            ControlFlow::Continue(())
        })?;
        Ok(Self {
            context,
            hub,
            footprints,
        })
    }

    pub async fn run(mut self) {
        let mut connected = self.context.link.connected();
        while connected.wait_for(|&up| up).await.is_ok() {
            tokio::select! {
                biased;
                _ = connected.changed() => {}
                Interrupted = self.follow() => drop(connected.changed().await),
            }
        }
    }

    /// Publishes everything, then each change. After falling behind, it publishes everything again.
    async fn follow(&mut self) -> Interrupted {
        loop {
            let mut watcher = self.context.view.watch();
            let mut outcome = self.publish_all().await;
            while outcome.is_ok()
                && let Ok(notice) = watcher.recv().await
            {
                outcome = self.publish_change(&notice).await;
            }
            if let Err(interrupted) = outcome {
                return interrupted;
            }
        }
    }

    async fn publish_all(&mut self) -> Result<(), Interrupted> {
        let context = self.context.clone();
        self.retain(topics::status(&context.tree.prefix.0), topics::ONLINE)
            .await?;
        let prefixes: HashSet<_> = self.footprints.values().map(|it| &it.prefix).collect();
        for former in prefixes
            .into_iter()
            .filter(|it| **it != context.tree.prefix.0)
        {
            self.retain(topics::status(former), "").await?;
        }
        let exported = |id: &str| context.tree.devices.has(id);
        let known = self.footprints.keys();
        let gone = known.filter(|id| !exported(id) || context.view.get(id).is_none());
        for id in gone.cloned().collect::<Vec<_>>() {
            self.settle(&id, None).await?;
        }
        for device in context.view.all() {
            if exported(&device.id) {
                self.describe(&device).await?;
                self.state(&device).await?;
                self.availability(&device).await?;
            }
        }
        Ok(())
    }

    async fn publish_change(&mut self, notice: &Notice) -> Result<(), Interrupted> {
        let device = &notice.device;
        match &notice.event {
            _ if !self.context.tree.devices.has(&device.id) => Ok(()),
            Event::Added => {
                self.describe(device).await?;
                self.availability(device).await
            }
            Event::Readings { fields, .. } if fields.is_empty() => Ok(()),
            Event::Readings { .. } => self.state(device).await,
            Event::Availability => self.availability(device).await,
            Event::Described => {
                self.describe(device).await?;
                self.state(device).await
            }
            Event::Moved(_) => Ok(()),
            Event::Removed => self.settle(&device.id, None).await,
        }
    }

    async fn describe(&mut self, device: &Device) -> Result<(), Interrupted> {
        let context = self.context.clone();
        let entities = home_assistant::entities(&context, device);
        let footprint = Footprint {
            prefix: context.tree.prefix.0.clone(),
            discovery: entities.iter().map(|(topic, _)| topic.clone()).collect(),
        };
        self.settle(&device.id, Some(footprint)).await?;
        let (trail, control) = (context.bridge.trail(device), context.controls(device));
        let description = json::description(device, &trail, &context.tree.units, control);
        self.retain(self.topic(device, DESCRIPTION), description)
            .await?;
        for (topic, config) in entities {
            self.retain(topic, config).await?;
        }
        Ok(())
    }

    async fn state(&self, device: &Device) -> Result<(), Interrupted> {
        let trail = self.context.bridge.trail(device);
        let state = json::state(device, &trail, &self.context.tree.units);
        self.retain(self.topic(device, STATE), state).await
    }

    async fn availability(&self, device: &Device) -> Result<(), Interrupted> {
        // This device was made from such a message, and another could be made from its own.
        if relays(device).any(|bridge| bridge == topics::UNKNOWN_BRIDGE) {
            return Ok(());
        }
        let word = if device.online {
            topics::ONLINE
        } else {
            topics::OFFLINE
        };
        self.retain(self.topic(device, AVAILABILITY), word).await
    }

    /// Clears the topics that a device no longer has, and only then forgets them.
    async fn settle(&mut self, id: &DeviceId, new: Option<Footprint>) -> Result<(), Interrupted> {
        let old = self.footprints.get(id);
        if old == new.as_ref() {
            return Ok(());
        }
        let kept: Vec<_> = new.iter().flat_map(|new| new.topics(id)).collect();
        let stale = old.iter().flat_map(|old| old.topics(id));
        let stale = stale.filter(|topic| !kept.contains(topic));
        let clear = |topic| {
            self.context
                .link
                .publish(Publication::new(topic, "").retained())
        };
        let clearing: Vec<_> = stale.map(clear).collect();
        for outcome in futures_util::future::join_all(clearing).await {
            go_on(outcome)?;
        }
        let mut batch = Batch::default();
        match &new {
            Some(new) => batch.put(TABLE, id.as_bytes(), serde_json::json!(new).to_string()),
            None => batch.delete(TABLE, id.as_bytes()),
        }
        self.hub.submit(batch).await;
        match new {
            Some(new) => self.footprints.insert(id.clone(), new),
            None => self.footprints.remove(id),
        };
        Ok(())
    }

    fn topic(&self, device: &Device, leaf: &str) -> String {
        topics::of_device(&self.context.tree.prefix.0, &device.id, leaf)
    }

    async fn retain(&self, topic: String, payload: impl Into<Bytes>) -> Result<(), Interrupted> {
        let publication = Publication::new(topic, payload).retained();
        go_on(self.context.link.post(publication).await)
    }
}

fn go_on(outcome: Result<(), PublishError>) -> Result<(), Interrupted> {
    match outcome {
        Ok(()) => Ok(()),
        Err(PublishError::Disconnected | PublishError::Unconfirmed) => Err(Interrupted),
        Err(_) => {
            telemetry::dropped("export", "publish_refused");
            Ok(())
        }
    }
}
