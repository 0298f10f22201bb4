//! Devices as the store keeps them. These shapes are part of the store's format.

use std::ops::ControlFlow;
use std::sync::Arc;

use anyhow::Context;
use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use foldhash::{HashMap, HashSet};
use hibridge_interfaces::{Field, FieldSpec, Quality, Value};
use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::change::{Binding, DeviceId, Origin, Route};
use super::device::{About, Device, Slot};
use crate::store::{Sample, SeriesId, Store, Write};

/// Device id to [`DeviceRecord`].
const DEVICES: &str = "devices";
/// Digest to a [`Binding`] or [`FieldSpec`]. Thousands of devices share each, so they are kept once.
const SHARED: &str = "shared";
/// The ids of devices that were said to be offline before their first reading.
const OFFLINE_UNSEEN: &str = "offline_unseen";
const COUNTERS: &str = "counters";
const NEXT_SERIES: &[u8] = b"next_series";
/// New shared parts between two sweeps, besides as many bytes as the last sweep had to read.
const SWEEP_BYTES: usize = 4 << 20;

type Digest = compact_str::CompactString;

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
struct DeviceRecord {
    origins: Vec<OriginRecord>,
    series: Vec<SeriesRecord>,
    changed: Timestamp,
    /// Whether anything but a retained replay has ever come.
    heard: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    online: Option<bool>,
    #[serde(skip_serializing_if = "Option::is_none")]
    edits: Option<EditsRecord>,
}

impl DeviceRecord {
    fn digests(self) -> impl Iterator<Item = Digest> {
        let bindings = self.origins.into_iter().map(|origin| origin.binding);
        let specs = self.series.into_iter().map(|series| series.spec);
        let edited = self.edits.into_iter().flat_map(|edits| edits.fields);
        bindings.chain(specs).chain(edited.map(|(spec, ..)| spec))
    }
}

#[derive(Serialize, Deserialize)]
struct OriginRecord {
    binding: Digest,
    route: Route,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    parent: Option<DeviceId>,
}

#[derive(Serialize, Deserialize)]
struct SeriesRecord {
    id: SeriesId,
    spec: Digest,
    current: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    replayed: Option<Box<Value>>,
}

#[derive(Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
struct EditsRecord {
    fields: Vec<(Digest, Value, Timestamp)>,
    interfaces: Vec<Arc<str>>,
    moved: bool,
    parent: Option<DeviceId>,
    sort_as: Option<DeviceId>,
}

/// Writes devices, remembering what the store holds already.
#[derive(Default)]
pub(super) struct Records {
    pub next_series: SeriesId,
    saved_next_series: SeriesId,
    shared: HashSet<Digest>,
    unswept_bytes: usize,
    swept_bytes: usize,
}

impl Records {
    pub fn save(&mut self, device: &Device, write: &mut Write) {
        let about = &device.about;
        let edits = EditsRecord {
            fields: about
                .edited_fields
                .iter()
                .map(|field| {
                    (
                        self.share(&field.spec, write),
                        field.value.clone(),
                        field.time,
                    )
                })
                .collect(),
            interfaces: about.edited_interfaces.clone(),
            moved: about.moved_to.is_some(),
            parent: about.moved_to.clone().flatten(),
            sort_as: about.sort_as.clone(),
        };
        let record = DeviceRecord {
            origins: about
                .origins
                .iter()
                .map(|origin| OriginRecord {
                    binding: self.share(&origin.binding, write),
                    route: origin.route.clone(),
                    parent: origin.parent.clone(),
                })
                .collect(),
            series: device
                .slots
                .iter()
                .map(|slot| SeriesRecord {
                    id: slot.series,
                    spec: self.share(&slot.field.spec, write),
                    current: slot.current,
                    replayed: slot.replayed.clone(),
                })
                .collect(),
            changed: about.changed,
            heard: device.last_seen.is_some(),
            online: about.reported_online,
            edits: (edits != EditsRecord::default()).then_some(edits),
        };
        write.put(DEVICES, device.id.as_bytes(), &to_json(&record));
        if self.saved_next_series != self.next_series {
            self.saved_next_series = self.next_series;
            write.put(COUNTERS, NEXT_SERIES, &to_json(&self.next_series));
        }
    }

    pub fn delete(device: &Device, write: &mut Write) {
        write.delete(DEVICES, device.id.as_bytes());
        device
            .slots
            .iter()
            .for_each(|slot| write.drop_series(slot.series));
    }

    fn share(&mut self, value: &impl Serialize, write: &mut Write) -> Digest {
        let json = to_json(value);
        let hash = ring::digest::digest(&ring::digest::SHA256, &json);
        let digest = Digest::from(BASE64_URL_SAFE_NO_PAD.encode(&hash.as_ref()[..15]));
        if self.shared.insert(digest.clone()) {
            write.put(SHARED, digest.as_bytes(), &json);
            self.unswept_bytes += json.len();
        }
        digest
    }

    /// Now and then deletes the shared parts that no device uses any more. It goes by the stored
    /// devices, so all that was saved must have been committed.
    pub fn sweep(&mut self, store: &Store, write: &mut Write) -> anyhow::Result<()> {
        if self.unswept_bytes < SWEEP_BYTES + self.swept_bytes {
            return Ok(());
        }
        (self.unswept_bytes, self.swept_bytes) = (0, 0);
        let mut used = HashSet::default();
        each_document(store, DEVICES, |_, json| {
            self.swept_bytes += json.len();
            used.extend(serde_json::from_slice::<DeviceRecord>(json)?.digests());
            Ok(())
        })?;
        for digest in self.shared.difference(&used) {
            write.delete(SHARED, digest.as_bytes());
        }
        self.shared = used;
        Ok(())
    }

    /// Reads every device. Shared parts that none uses any more are deleted through `write`.
    pub fn load(store: &Store, write: &mut Write) -> anyhow::Result<(Self, Vec<Device>)> {
        let mut loader = Loader {
            latest: store.latest()?.into_iter().collect(),
            ..Loader::default()
        };
        each_document(store, SHARED, |key, json| {
            loader.unused.insert(key.into(), json.to_vec());
            Ok(())
        })?;
        let mut devices = Vec::new();
        each_document(store, DEVICES, |id, json| {
            devices.push(loader.device(id, serde_json::from_slice(json)?)?);
            Ok(())
        })?;
        loader
            .unused
            .keys()
            .for_each(|digest| write.delete(SHARED, digest.as_bytes()));
        let next_series = match store.get(COUNTERS, NEXT_SERIES)? {
            Some(json) => {
                serde_json::from_slice(&json).context("the stored series counter is damaged")?
            }
            None => 0,
        };
        let shared = loader
            .bindings
            .into_keys()
            .chain(loader.specs.into_keys())
            .collect();
        Ok((
            Self {
                next_series,
                saved_next_series: next_series,
                shared,
                ..Self::default()
            },
            devices,
        ))
    }
}

/// Devices that were said to be offline before their first reading.
pub(super) struct OfflineUnseen(HashSet<DeviceId>);

impl OfflineUnseen {
    pub fn load(store: &Store) -> anyhow::Result<Self> {
        let mut ids = HashSet::default();
        each_document(store, OFFLINE_UNSEEN, |id, _| {
            ids.insert(id.into());
            Ok(())
        })?;
        Ok(Self(ids))
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn contains(&self, id: &str) -> bool {
        self.0.contains(id)
    }

    pub fn insert(&mut self, id: &DeviceId, write: &mut Write) {
        if self.0.insert(id.clone()) {
            write.put(OFFLINE_UNSEEN, id.as_bytes(), &[]);
        }
    }

    pub fn remove(&mut self, id: &str, write: &mut Write) -> bool {
        let was_there = self.0.remove(id);
        if was_there {
            write.delete(OFFLINE_UNSEEN, id.as_bytes());
        }
        was_there
    }
}

#[derive(Default)]
struct Loader {
    latest: HashMap<SeriesId, Sample>,
    unused: HashMap<Digest, Vec<u8>>,
    bindings: HashMap<Digest, Arc<Binding>>,
    specs: HashMap<Digest, Arc<FieldSpec>>,
}

impl Loader {
    fn device(&mut self, id: &str, record: DeviceRecord) -> anyhow::Result<Device> {
        let edits = record.edits.unwrap_or_default();
        let mut about = About {
            reported_online: record.online,
            edited_interfaces: edits.interfaces,
            moved_to: edits.moved.then_some(edits.parent),
            sort_as: edits.sort_as,
            changed: record.changed,
            ..About::default()
        };
        for OriginRecord {
            binding,
            route,
            parent,
        } in record.origins
        {
            about.origins.push(Origin {
                binding: resolve(binding, &mut self.bindings, &mut self.unused)?,
                route,
                parent,
            });
        }
        for (spec, value, time) in edits.fields {
            let spec = resolve(spec, &mut self.specs, &mut self.unused)?;
            about.edited_fields.push(Field {
                spec,
                value,
                quality: Quality::empty(),
                time,
            });
        }
        let mut device = Device::new(id.into(), about);
        device.slots.reserve_exact(record.series.len());
        for SeriesRecord {
            id: series,
            spec,
            current,
            replayed,
        } in record.series
        {
            let spec = resolve(spec, &mut self.specs, &mut self.unused)?;
            let Sample {
                time,
                value,
                quality,
                ..
            } = self
                .latest
                .remove(&series)
                .with_context(|| format!("field {:?} has no value", spec.name))?;
            device.slots.push(Slot {
                series,
                field: Field {
                    spec,
                    value,
                    quality,
                    time,
                },
                current,
                replayed,
            });
        }
        // Arrivals are not stored apart from their samples.
        device.last_seen = device
            .slots
            .iter()
            .map(|slot| slot.field.time)
            .max()
            .filter(|_| record.heard);
        Ok(device)
    }
}

fn resolve<T: serde::de::DeserializeOwned>(
    digest: Digest,
    parsed: &mut HashMap<Digest, Arc<T>>,
    unparsed: &mut HashMap<Digest, Vec<u8>>,
) -> anyhow::Result<Arc<T>> {
    if let Some(known) = parsed.get(&digest) {
        return Ok(known.clone());
    }
    let json = unparsed
        .remove(&digest)
        .context("a part of its description is missing")?;
    let value = Arc::new(serde_json::from_slice(&json)?);
    parsed.insert(digest, Arc::clone(&value));
    Ok(value)
}

fn each_document(
    store: &Store,
    table: &str,
    mut visit: impl FnMut(&str, &[u8]) -> anyhow::Result<()>,
) -> anyhow::Result<()> {
    let mut outcome = Ok(());
    store.scan(table, b"", |key, json| {
        let key = String::from_utf8_lossy(key);
        outcome = visit(&key, json)
            .with_context(|| format!("the stored entry {key:?} of {table} is damaged"));
        if outcome.is_ok() {
            ControlFlow::Continue(())
        } else {
            ControlFlow::Break(())
        }
    })?;
    outcome
}

fn to_json(value: &impl Serialize) -> Vec<u8> {
    serde_json::to_vec(value).expect("records hold no map with keys that are not text")
}
