//! Devices that speak MQTT: messages to the mappings, and control back to the broker.

use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use hibridge_mappings::{Channel, Publish};
use jiff::Timestamp;
use tokio::sync::oneshot;
use tokio::time::Instant;

use super::mapped::{Mapped, Publisher};
use super::relay::Screened;
use crate::health::{self, Health};
use crate::hub::{Batch, ControlError, Hub};
use crate::links::mqtt::{
    Brokers, Driver, Durable, Inbox, Message, Options, Publication, PublishError, SettingsList,
};
use crate::tasks::Tasks;

const TABLE: &str = "mqtt";

/// A face that has topics of its own on the brokers that devices are read from.
pub trait Tenant: Send + Sync {
    fn will(&self, broker: &str) -> Option<Publication>;

    fn filters(&self, broker: &str) -> Vec<String>;

    /// Sees each message before the mappings do.
    fn screen(&self, broker: &str, message: &Message) -> Screened;
}

/// The brokers, not yet connected: whatever must see every reading is set up in between.
pub struct Connections {
    pub brokers: Brokers,
    drivers: Vec<(Driver, Intake)>,
}

impl Connections {
    pub fn new(
        settings: &SettingsList,
        hub: &Hub,
        mapped: &Mapped,
        tenant: Arc<dyn Tenant>,
        health: &Health,
    ) -> anyhow::Result<Self> {
        settings.check_files()?;
        let (mut links, mut drivers) = (Vec::new(), Vec::new());
        for (index, broker) in settings.iter().enumerate() {
            let name = broker.name();
            let options = Options {
                client_id: settings.client_id(index, hub.instance_id()),
                filters: mapped.subscriptions(),
                live_filters: tenant.filters(&name),
                will: tenant.will(&name),
                pause: true,
            };
            let (driver, link) = Driver::new(broker.clone(), options);
            let intake = Intake {
                state: health.link(&format!("mqtt {name}")),
                broker: name,
                hub: hub.clone(),
                mapped: mapped.clone(),
                tenant: tenant.clone(),
                batch: Batch::default(),
                arrival: None,
            };
            links.push(link);
            drivers.push((driver, intake));
        }
        let brokers: Brokers = links.into_iter().collect();
        mapped.set_publisher(Arc::new(brokers.clone()));
        Ok(Self { brokers, drivers })
    }

    /// Connects to each broker, on a thread of its own.
    pub fn start(self, tasks: &Tasks) -> std::io::Result<()> {
        for (driver, intake) in self.drivers {
            spawn_thread(driver.run(intake, tasks.stopping()), tasks)?;
        }
        Ok(())
    }
}

fn spawn_thread(
    work: impl Future<Output = ()> + Send + 'static,
    tasks: &Tasks,
) -> std::io::Result<()> {
    let (work, (done, finished)) = (tasks.fenced(work), oneshot::channel());
    let thread = std::thread::Builder::new().name("mqtt".into());
    thread.spawn(move || {
        let mut builder = tokio::runtime::Builder::new_current_thread();
        let outcome = builder.enable_all().build().map(|it| it.block_on(work));
        _ = done.send(outcome);
    })?;
    tasks.spawn(async move {
        let outcome = finished.await;
        assert!(
            matches!(outcome, Ok(Ok(()))),
            "an MQTT link failed: {outcome:?}"
        );
    });
    Ok(())
}

struct Intake {
    broker: String,
    hub: Hub,
    mapped: Mapped,
    tenant: Arc<dyn Tenant>,
    state: health::Link,
    batch: Batch,
    /// When the batch was read.
    arrival: Option<Timestamp>,
}

impl Intake {
    fn key(&self, key: &str) -> String {
        format!("{}/{key}", self.broker)
    }
}

impl Inbox for Intake {
    fn receive(&mut self, message: Message) {
        let screened = self.tenant.screen(&self.broker, &message);
        if matches!(screened, Screened::Taken) {
            return;
        }
        let input = hibridge_mappings::Message {
            channel: Channel::Mqtt,
            topic: &message.topic,
            payload: &message.payload,
            retained: message.retained,
            arrival: *self.arrival.get_or_insert_with(Timestamp::now),
        };
        let before = self.batch.changes.len();
        self.mapped.ingest(&input, &self.broker, &mut self.batch);
        screened.mark(&mut self.batch.changes[before..]);
    }

    fn hand_over(&mut self, durable: bool) -> BoxFuture<'static, Option<Durable>> {
        let (hub, batch) = (self.hub.clone(), std::mem::take(&mut self.batch));
        self.batch.changes.reserve(batch.changes.len());
        self.arrival = None;
        Box::pin(async move {
            if durable {
                let receipt = hub.submit_durable(batch).await;
                return Some(receipt.map(|outcome| outcome.is_ok()).boxed());
            }
            if !batch.is_empty() {
                hub.submit(batch).await;
            }
            None
        })
    }

    fn report(&mut self, state: Result<(), String>) {
        match state {
            Ok(()) => {
                self.state.up();
                self.mapped.connected(&self.broker);
            }
            Err(reason) => self.state.down(reason),
        }
    }

    fn recall(&self, key: &str) -> Option<Vec<u8>> {
        let stored = self.hub.store().get(TABLE, self.key(key).as_bytes());
        stored.unwrap_or_else(|error| {
            tracing::error!("cannot read the MQTT session's notes: {error}");
            None
        })
    }

    fn remember(&mut self, key: &str, value: Vec<u8>) {
        self.batch.put(TABLE, self.key(key), value);
    }

    fn forget(&mut self, key: &str) {
        self.batch.delete(TABLE, self.key(key));
    }
}

impl Publisher for Brokers {
    fn publish(
        &self,
        broker: Option<&str>,
        message: Publish,
        deadline: Instant,
    ) -> BoxFuture<'static, Result<(), ControlError>> {
        // A lone broker whose address has changed is still the device's. Among several, another
        // one may have another device under the same topic.
        let unnamed = broker.is_none_or(str::is_empty);
        let link = self
            .get(broker.filter(|_| !unnamed && self.len() > 1))
            .cloned();
        let publication = Publication {
            retain: message.retain,
            acknowledged: message.qos > 0,
            ..Publication::new(message.topic, message.payload)
        };
        Box::pin(async move {
            let gone = || ControlError::Unavailable("the device's broker is not configured".into());
            let outcome = link.ok_or_else(gone)?.command(publication, deadline).await;
            outcome.map_err(|error| match error {
                PublishError::Unconfirmed => ControlError::Timeout,
                PublishError::Refused(_) => ControlError::Refused(error.to_string()),
                PublishError::Topic(_) => ControlError::BadRequest(error.to_string()),
                PublishError::Disconnected | PublishError::TooLate => {
                    ControlError::Unavailable(error.to_string())
                }
            })
        })
    }
}
