//! Fields: named, typed values of a device.

use std::sync::Arc;

use jiff::{SignedDuration, Timestamp};
use serde::{Deserialize, Serialize};

use crate::{Categories, FieldType, Quality, Unit, Value};

/// 2000-01-01T00:00:00Z and a year more: unset clocks start in 1970 or in 2000 and count up.
const EARLIEST_SECOND: i64 = 978_307_200;
/// How far a device's clock may run ahead. A sample from the future hides later, true ones.
const CLOCK_LEAD: SignedDuration = SignedDuration::from_mins(5);

/// What stays the same from one reading of a field to the next.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct FieldSpec {
    pub name: Arc<str>,
    #[serde(rename = "type")]
    pub field_type: FieldType,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub unit: Option<Unit>,
    #[serde(default)]
    pub categories: Categories,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub enum_type: Option<Arc<str>>,
}

impl FieldSpec {
    /// A momentary field without a unit.
    pub fn new(name: impl Into<Arc<str>>, field_type: FieldType) -> Self {
        Self {
            name: name.into(),
            field_type,
            unit: None,
            categories: Categories::MOMENTARY,
            enum_type: None,
        }
    }
}

/// A value whose time is told elsewhere.
#[derive(Clone, Debug, PartialEq)]
pub struct Reading {
    pub spec: Arc<FieldSpec>,
    pub value: Value,
    pub quality: Quality,
}

impl Reading {
    pub fn at(self, time: Timestamp) -> Field {
        Field {
            spec: self.spec,
            value: self.value,
            quality: self.quality,
            time,
        }
    }
}

/// A value and the time at which it held.
#[derive(Clone, Debug, PartialEq)]
pub struct Field {
    pub spec: Arc<FieldSpec>,
    pub value: Value,
    pub quality: Quality,
    pub time: Timestamp,
}

/// Whether a device's clock can be believed: not before 2001, nor over five minutes after arrival.
pub fn plausible_time(claimed: Timestamp, arrival: Timestamp) -> bool {
    claimed.as_second() >= EARLIEST_SECOND && claimed.duration_since(arrival) <= CLOCK_LEAD
}
