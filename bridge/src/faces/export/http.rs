//! Posts readings in batches, from a queue that is written in the same commit as they are.

use std::sync::Arc;
use std::time::Duration;

use hibridge_interfaces::{Field, FieldSpec, Quality, Unit, Value};
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use tokio::time::sleep;

use super::json::Sample;
use super::settings::{Selection, Settings, Target};
use super::topics::BridgeId;
use crate::health::{self, Health};
use crate::hub::{DeviceId, Event, Hub, Notice, Rule};
use crate::links::backoff::Backoff;
use crate::links::http::{Client, Method};
use crate::queue::{Appender, Cursor, Item, Queue};
use crate::sources::relay::relays;
use crate::store::Write;
use crate::tasks::Tasks;
use crate::telemetry;

const TABLE: &str = "http_export";
/// Messages, and about how many bytes of them, in one request.
const MAX_BATCH: usize = 500;
const MAX_BATCH_BYTES: usize = 512 * 1024;
/// Readings gather this long after a request that emptied the queue.
const LINGER: Duration = Duration::from_millis(500);
const FIRST_RETRY: Duration = Duration::from_millis(500);
const LONGEST_RETRY: Duration = Duration::from_secs(60);

/// What one message said of one device.
#[derive(Serialize, Deserialize)]
struct Queued {
    device: DeviceId,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    relays: Vec<String>,
    fields: Vec<QueuedField>,
}

/// Name, value, unit, time and quality.
type QueuedField = (Arc<str>, Value, Option<Unit>, Timestamp, u16);

impl Queued {
    fn into_fields(self) -> impl Iterator<Item = (DeviceId, Field)> {
        let fields = self.fields.into_iter();
        fields.map(move |(name, value, unit, time, quality)| {
            let mut spec = FieldSpec::new(name, value.field_type());
            spec.unit = unit;
            let field = Field {
                spec: Arc::new(spec),
                value,
                quality: Quality::from_bits_truncate(quality),
                time,
            };
            (self.device.clone(), field)
        })
    }
}

/// Call it before the sources start, so that no reading passes the queue by.
pub async fn start(
    settings: &Settings,
    hub: &Hub,
    health: &Health,
    tasks: &Tasks,
) -> anyhow::Result<()> {
    if settings.http.is_empty() {
        return Ok(());
    }
    let (queue, appender) = Queue::open(hub, TABLE, settings.http_queue())?;
    for (target, client) in settings.http.iter().zip(settings.clients()?) {
        let name = target.name();
        let poster = Poster {
            cursor: queue.cursor(&name).await?,
            state: health.optional_link(&format!("export {name}")),
            bridge: BridgeId::new(hub.instance_id()),
            target: target.clone(),
            client,
        };
        tasks.spawn_until_stopped(poster.run());
    }
    let wanted = settings.http.iter().map(|it| it.devices.clone()).collect();
    hub.add_rule(Box::new(Recorder { appender, wanted })).await;
    Ok(())
}

struct Recorder {
    appender: Appender,
    wanted: Vec<Selection>,
}

impl Rule for Recorder {
    fn observe(&mut self, Notice { device, event }: &Notice, write: &mut Write) {
        let Event::Readings { fields, late } = event else {
            return;
        };
        if !self.wanted.iter().any(|devices| devices.has(&device.id)) {
            return;
        }
        let row = |field: &Field| {
            let (name, unit) = (field.spec.name.clone(), field.spec.unit.clone());
            (
                name,
                field.value.clone(),
                unit,
                field.time,
                field.quality.bits(),
            )
        };
        let queued = Queued {
            device: device.id.clone(),
            relays: relays(device).map(str::to_owned).collect(),
            fields: late.iter().chain(fields).map(row).collect(),
        };
        match serde_json::to_vec(&queued) {
            Ok(item) => self.appender.push(&item, write),
            Err(_) => telemetry::dropped(TABLE, "unwritable"),
        }
    }

    fn tick(&mut self, _: Timestamp, _: &mut Write) {}

    fn committed(&mut self) {
        self.appender.committed();
    }
}

#[derive(Serialize)]
struct Body<'a> {
    hibridge: Vec<&'a str>,
    readings: Vec<Row<'a>>,
}

#[derive(Serialize)]
struct Row<'a> {
    sequence: u64,
    device: &'a str,
    field: &'a str,
    #[serde(flatten)]
    sample: Sample<'a>,
}

/// The items that go in one request.
#[derive(Default)]
struct Load {
    items: usize,
    last: u64,
    relays: Vec<String>,
    readings: Vec<(u64, DeviceId, Field)>,
}

struct Poster {
    target: Target,
    client: Client,
    cursor: Cursor,
    state: health::Link,
    bridge: BridgeId,
}

impl Poster {
    async fn run(mut self) {
        self.state.up();
        let mut backoff = Backoff::new(FIRST_RETRY, LONGEST_RETRY);
        let mut limit = MAX_BATCH;
        loop {
            let items = self.cursor.pending(limit).await;
            let load = self.load(items);
            if !load.readings.is_empty() {
                let body = Some(("application/json", self.body(&load).into()));
                match self.client.send(Method::POST, "", body).await {
                    Ok(_) => {
                        self.state.up();
                        limit = MAX_BATCH.min(limit * 2);
                    }
                    // Halving finds the message at fault, so that it costs no other.
                    Err(error) if error.is_permanent() && load.items > 1 => {
                        limit = load.items / 2;
                        continue;
                    }
                    Err(error) if error.is_permanent() => {
                        self.state
                            .down(format!("{error}, so readings were dropped"));
                        telemetry::dropped(TABLE, "refused");
                    }
                    Err(error) => {
                        self.state.down(error.to_string());
                        let asked = error.retry_after().unwrap_or_default();
                        sleep(backoff.next_delay().max(asked)).await;
                        continue;
                    }
                }
                backoff.reset();
            }
            self.cursor.advance(load.last).await;
            if load.last >= self.cursor.queue().last() {
                sleep(LINGER).await;
            }
        }
    }

    /// The first items, as far as they fit and have passed through the same bridges.
    fn load(&self, items: Vec<Item>) -> Load {
        let (mut load, mut bytes) = (Load::default(), 0);
        for (sequence, item) in items {
            let queued = serde_json::from_slice::<Queued>(&item);
            let queued = queued.inspect_err(|_| telemetry::dropped(TABLE, "unreadable"));
            if let Some(queued) = queued.ok().filter(|it| self.target.devices.has(&it.device)) {
                bytes += item.len();
                if load.readings.is_empty() {
                    load.relays.clone_from(&queued.relays);
                } else if bytes > MAX_BATCH_BYTES || load.relays != queued.relays {
                    break;
                }
                let fields = queued.into_fields();
                load.readings
                    .extend(fields.map(|(id, field)| (sequence, id, field)));
            }
            load.items += 1;
            load.last = sequence;
        }
        load
    }

    fn body(&self, load: &Load) -> Vec<u8> {
        let relays = load.relays.iter().map(String::as_str);
        let rows = load.readings.iter().map(|(sequence, device, field)| Row {
            sequence: *sequence,
            device,
            field: &field.spec.name,
            sample: Sample::new(field, &self.target.units),
        });
        let body = Body {
            hibridge: relays.chain([self.bridge.as_str()]).collect(),
            readings: rows.collect(),
        };
        serde_json::to_vec(&body).expect("every key is text")
    }
}
