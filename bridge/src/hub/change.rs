//! The plain values by which every change of state reaches the hub.

use std::sync::Arc;

use compact_str::CompactString;
use hibridge_interfaces::{Description, FieldSpec, Reading, Value};
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use crate::store::Write;

pub type DeviceId = CompactString;

/// Changes that are applied in order and committed together.
#[derive(Debug, Default)]
pub struct Batch {
    pub changes: Vec<Change>,
    pub documents: Vec<Document>,
}

#[derive(Debug)]
pub struct Document {
    pub table: CompactString,
    pub key: Vec<u8>,
    /// `None` deletes.
    pub value: Option<Vec<u8>>,
}

impl Batch {
    /// Stores a document in the same commit as the changes.
    pub fn put(&mut self, table: &'static str, key: impl Into<Vec<u8>>, value: impl Into<Vec<u8>>) {
        self.documents.push(Document {
            table: CompactString::const_new(table),
            key: key.into(),
            value: Some(value.into()),
        });
    }

    pub fn delete(&mut self, table: &'static str, key: impl Into<Vec<u8>>) {
        self.documents.push(Document {
            table: CompactString::const_new(table),
            key: key.into(),
            value: None,
        });
    }

    pub fn is_empty(&self) -> bool {
        self.changes.is_empty() && self.documents.is_empty()
    }
}

/// The documents that a rule has written.
impl From<Write> for Batch {
    fn from(write: Write) -> Self {
        let documents =
            write
                .into_documents()
                .map(|(table, key, value)| Document { table, key, value });
        Self {
            changes: Vec::new(),
            documents: documents.collect(),
        }
    }
}

impl From<Change> for Batch {
    fn from(change: Change) -> Self {
        Self {
            changes: vec![change],
            documents: Vec::new(),
        }
    }
}

#[derive(Debug)]
#[expect(
    clippy::large_enum_variant,
    reason = "nearly every change is the large one"
)]
pub enum Change {
    Readings(Readings),
    /// Remembered also for a device that has yet to send its first reading.
    Availability {
        device: DeviceId,
        online: bool,
    },
    /// What a device offers has changed. An unknown device appears only with `create`.
    Describe {
        device: DeviceId,
        origin: Origin,
        create: bool,
    },
    Edit {
        device: DeviceId,
        edit: Edit,
    },
    /// Forgets a device, its history and the child nodes that it reported.
    Remove {
        device: DeviceId,
    },
}

impl Change {
    pub fn device(&self) -> &str {
        match self {
            Self::Readings(Readings { device, .. })
            | Self::Availability { device, .. }
            | Self::Describe { device, .. }
            | Self::Edit { device, .. }
            | Self::Remove { device } => device,
        }
    }
}

/// What one message said of one device.
#[derive(Debug)]
pub struct Readings {
    pub device: DeviceId,
    pub origin: Origin,
    pub arrival: Timestamp,
    /// The payload's own time. An impossible one gives way to `arrival`.
    pub time: Option<Timestamp>,
    /// A replay of an earlier message, which proves neither freshness nor life.
    pub retained: bool,
    pub readings: SmallVec<[Reading; 4]>,
}

/// Where a device's data comes from, and so where its control goes.
#[derive(Clone, Debug, PartialEq)]
pub struct Origin {
    pub binding: Arc<Binding>,
    pub route: Route,
    pub parent: Option<DeviceId>,
}

/// What all devices of one mapping or remote share. Reuse the `Arc`: pointers are compared first.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub struct Binding {
    /// The name under which the [`Driver`](super::Driver) for control is registered.
    pub driver: Arc<str>,
    pub name: Arc<str>,
    pub description: Description,
}

/// What a driver needs to reach one device, such as topic captures and the broker.
/// A name that a later message leaves out keeps its value.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Route(SmallVec<[(CompactString, CompactString); 2]>);

impl Route {
    pub fn get(&self, name: &str) -> Option<&str> {
        self.iter()
            .find_map(|(known, value)| (known == name).then_some(value))
    }

    pub fn set(&mut self, name: &str, value: &str) {
        match self.0.iter_mut().find(|(known, _)| known == name) {
            Some((_, old)) => *old = value.into(),
            None => self.0.push((name.into(), value.into())),
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = (&str, &str)> {
        self.0
            .iter()
            .map(|(name, value)| (name.as_str(), value.as_str()))
    }

    pub(super) fn covers(&self, other: &Self) -> bool {
        let has = |(name, value)| self.get(name) == Some(value);
        self == other || other.iter().all(has)
    }
}

impl<'a> FromIterator<(&'a str, &'a str)> for Route {
    fn from_iter<I: IntoIterator<Item = (&'a str, &'a str)>>(pairs: I) -> Self {
        Self(
            pairs
                .into_iter()
                .map(|(name, value)| (name.into(), value.into()))
                .collect(),
        )
    }
}

/// An administrator's change to a device. What is left out stays as it is.
#[derive(Debug, Default)]
pub struct Edit {
    /// When the edit was made; the time of the fields that it sets.
    pub time: Timestamp,
    /// Identity fields, which hide the device's own of the same name. `None` takes an edit back.
    pub fields: Vec<(Arc<FieldSpec>, Option<Value>)>,
    /// The interfaces that those fields belong to.
    pub interfaces: Vec<Arc<str>>,
    /// `Some(None)` moves the device to the root.
    pub parent: Option<Option<DeviceId>>,
    /// An edit that has this changes nothing else.
    pub place: Option<super::Place>,
}
