//! A record of the replicated log: a version byte, then these shapes in postcard. They are stored
//! data, so a variant can be added at the end of an enum and nothing else can change.

use std::sync::Arc;

use anyhow::Context;
use compact_str::CompactString;
use foldhash::HashMap;
use hibridge_interfaces::{FieldSpec, Quality, Reading, Value};
use jiff::Timestamp;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use crate::hub::{Batch, Binding, Change, DeviceId, Document, Edit, Origin, Readings, Route};

const VERSION: u8 = 1;
/// Parsed descriptions that are kept, so that the hub finds the same pointers in each record.
const MAX_CACHED: usize = 65_536;

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Header {
    /// Random for each run of a replica. With `number` it tells a retried record from a new one.
    pub writer: u64,
    pub number: u64,
    /// The term of the lease's holder who wrote it, or 0 for what any replica may write.
    pub term: u64,
    /// Whether this record begins its term.
    pub takeover: bool,
    /// The rules have seen the records up to this one, and their writes are here or earlier.
    pub observed: u64,
    pub microseconds: i64,
}

#[derive(Default, Serialize, Deserialize)]
struct Body {
    /// Bindings and field specs as JSON, which items name by index.
    shared: Vec<Arc<str>>,
    items: Vec<Item>,
}

#[derive(Serialize, Deserialize)]
enum Item {
    Readings {
        device: DeviceId,
        origin: WireOrigin,
        arrival: i64,
        time: Option<i64>,
        retained: bool,
        readings: SmallVec<[(u32, WireValue, u16); 4]>,
    },
    Availability {
        device: DeviceId,
        online: bool,
    },
    Describe {
        device: DeviceId,
        origin: WireOrigin,
        create: bool,
    },
    Edit {
        device: DeviceId,
        time: i64,
        fields: Vec<(u32, Option<WireValue>)>,
        interfaces: Vec<Arc<str>>,
        parent: Option<Option<DeviceId>>,
        place: Option<crate::hub::Place>,
    },
    Remove {
        device: DeviceId,
    },
    Document {
        table: CompactString,
        key: Vec<u8>,
        value: Option<Vec<u8>>,
    },
}

#[derive(Serialize, Deserialize)]
struct WireOrigin(u32, Route, Option<DeviceId>);

#[derive(Serialize, Deserialize)]
enum WireValue {
    Bool(bool),
    Int32(i32),
    Int64(i64),
    Quantity(f64),
    /// The value's own serde form.
    Json(String),
}

/// Fills one record at a time.
#[derive(Default)]
pub struct Encoder {
    body: Body,
    /// By address. The `Arc` is held so that no other value can come to lie there.
    indexes: HashMap<usize, (u32, Arc<dyn Send + Sync>)>,
    bytes: usize,
}

impl Encoder {
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn is_empty(&self) -> bool {
        self.body.items.is_empty()
    }

    pub fn change(&mut self, change: Change) {
        let item = match change {
            Change::Readings(Readings {
                device,
                origin,
                arrival,
                time,
                retained,
                readings,
            }) => Item::Readings {
                device,
                origin: self.origin(origin),
                arrival: arrival.as_microsecond(),
                time: time.map(|time| time.as_microsecond()),
                retained,
                readings: readings
                    .into_iter()
                    .map(
                        |Reading {
                             spec,
                             value,
                             quality,
                         }| {
                            (self.share(&spec), value.into(), quality.bits())
                        },
                    )
                    .collect(),
            },
            Change::Availability { device, online } => Item::Availability { device, online },
            Change::Describe {
                device,
                origin,
                create,
            } => Item::Describe {
                device,
                origin: self.origin(origin),
                create,
            },
            Change::Edit {
                device,
                edit:
                    Edit {
                        time,
                        fields,
                        interfaces,
                        parent,
                        place,
                    },
            } => {
                let fields = fields
                    .into_iter()
                    .map(|(spec, value)| (self.share(&spec), value.map(Into::into)))
                    .collect();
                Item::Edit {
                    device,
                    time: time.as_microsecond(),
                    fields,
                    interfaces,
                    parent,
                    place,
                }
            }
            Change::Remove { device } => Item::Remove { device },
        };
        self.push(item);
    }

    pub fn document(&mut self, Document { table, key, value }: Document) {
        self.push(Item::Document { table, key, value });
    }

    /// Yields the record, and begins the next.
    pub fn finish(&mut self, header: Header) -> Vec<u8> {
        let Self { body, bytes, .. } = std::mem::take(self);
        let mut record = Vec::with_capacity(bytes + 64);
        record.push(VERSION);
        postcard::to_extend(&(header, body), record)
            .expect("a record's parts all know their length")
    }

    fn push(&mut self, item: Item) {
        self.bytes +=
            postcard::serialize_with_flavor(&item, postcard::ser_flavors::Size::default())
                .unwrap_or(0);
        self.body.items.push(item);
    }

    fn origin(
        &mut self,
        Origin {
            binding,
            route,
            parent,
        }: Origin,
    ) -> WireOrigin {
        WireOrigin(self.share(&binding), route, parent)
    }

    fn share<T: Serialize + Send + Sync + 'static>(&mut self, value: &Arc<T>) -> u32 {
        let entry = self
            .indexes
            .entry(Arc::as_ptr(value).addr())
            .or_insert_with(|| {
                let json = serde_json::to_string(value).unwrap_or_default();
                self.bytes += json.len() + 4;
                self.body.shared.push(json.into());
                (self.body.shared.len() as u32 - 1, value.clone())
            });
        entry.0
    }
}

#[derive(Default)]
pub struct Decoder {
    bindings: HashMap<Arc<str>, Arc<Binding>>,
    specs: HashMap<Arc<str>, Arc<FieldSpec>>,
}

impl Decoder {
    pub fn decode(&mut self, record: &[u8]) -> anyhow::Result<(Header, Batch)> {
        let rest = record
            .strip_prefix(&[VERSION])
            .context("it is from a newer version of hibridge, or from another program")?;
        let (header, Body { shared, items }) = postcard::from_bytes(rest)?;
        let (mut bindings, mut specs) = (
            Table::new(&shared, &mut self.bindings),
            Table::new(&shared, &mut self.specs),
        );
        let mut origin = |WireOrigin(binding, route, parent)| {
            anyhow::Ok(Origin {
                binding: bindings.get(binding)?,
                route,
                parent,
            })
        };
        let mut batch = Batch::default();
        batch.changes.reserve(items.len());
        for item in items {
            let change = match item {
                Item::Readings {
                    device,
                    origin: from,
                    arrival,
                    time,
                    retained,
                    readings: wire,
                } => {
                    let mut readings = SmallVec::new();
                    for (spec, value, quality) in wire {
                        readings.push(Reading {
                            spec: specs.get(spec)?,
                            value: value.try_into()?,
                            quality: Quality::from_bits_retain(quality),
                        });
                    }
                    let (arrival, time) = (
                        Timestamp::from_microsecond(arrival)?,
                        time.map(Timestamp::from_microsecond).transpose()?,
                    );
                    Change::Readings(Readings {
                        device,
                        origin: origin(from)?,
                        arrival,
                        time,
                        retained,
                        readings,
                    })
                }
                Item::Availability { device, online } => Change::Availability { device, online },
                Item::Describe {
                    device,
                    origin: from,
                    create,
                } => Change::Describe {
                    device,
                    origin: origin(from)?,
                    create,
                },
                Item::Edit {
                    device,
                    time,
                    fields,
                    interfaces,
                    parent,
                    place,
                } => {
                    let fields = fields.into_iter().map(|(spec, value)| {
                        Ok((specs.get(spec)?, value.map(Value::try_from).transpose()?))
                    });
                    let fields = fields.collect::<anyhow::Result<_>>()?;
                    Change::Edit {
                        device,
                        edit: Edit {
                            time: Timestamp::from_microsecond(time)?,
                            fields,
                            interfaces,
                            parent,
                            place,
                        },
                    }
                }
                Item::Remove { device } => Change::Remove { device },
                Item::Document { table, key, value } => {
                    batch.documents.push(Document { table, key, value });
                    continue;
                }
            };
            batch.changes.push(change);
        }
        Ok((header, batch))
    }
}

/// One record's shared parts of one kind, each parsed when it is first named.
struct Table<'a, T> {
    json: &'a [Arc<str>],
    parsed: Vec<Option<Arc<T>>>,
    cache: &'a mut HashMap<Arc<str>, Arc<T>>,
}

impl<'a, T: DeserializeOwned> Table<'a, T> {
    fn new(json: &'a [Arc<str>], cache: &'a mut HashMap<Arc<str>, Arc<T>>) -> Self {
        if cache.len() > MAX_CACHED {
            cache.clear();
        }
        Self {
            json,
            parsed: vec![None; json.len()],
            cache,
        }
    }

    fn get(&mut self, index: u32) -> anyhow::Result<Arc<T>> {
        let slot = self
            .parsed
            .get_mut(index as usize)
            .context("it names a part that it does not hold")?;
        if let Some(parsed) = slot {
            return Ok(parsed.clone());
        }
        let json = &self.json[index as usize];
        if !self.cache.contains_key(json) {
            self.cache.insert(json.clone(), serde_json::from_str(json)?);
        }
        Ok(slot.insert(self.cache[json].clone()).clone())
    }
}

impl From<Value> for WireValue {
    fn from(value: Value) -> Self {
        match value {
            Value::Bool(value) => Self::Bool(value),
            Value::Int32(value) => Self::Int32(value),
            Value::Int64(value) => Self::Int64(value),
            Value::Quantity(value) => Self::Quantity(value),
            other => Self::Json(serde_json::to_string(&other).unwrap_or_default()),
        }
    }
}

impl TryFrom<WireValue> for Value {
    type Error = serde_json::Error;

    fn try_from(value: WireValue) -> Result<Self, Self::Error> {
        Ok(match value {
            WireValue::Bool(value) => Self::Bool(value),
            WireValue::Int32(value) => Self::Int32(value),
            WireValue::Int64(value) => Self::Int64(value),
            WireValue::Quantity(value) => Self::Quantity(value),
            WireValue::Json(json) => serde_json::from_str(&json)?,
        })
    }
}
