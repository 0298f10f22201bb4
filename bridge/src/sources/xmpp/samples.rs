//! Sensor data as changes for the hub.

use std::sync::Arc;

use foldhash::HashSet;
use hibridge_interfaces::stanza::sensor::{Data, Entry};
use hibridge_interfaces::stanza::{Dialect, Protocol};
use hibridge_interfaces::{Categories, FieldSpec, Reading};
use jiff::Timestamp;
use minidom::Element;

use super::dropped;
use crate::hub::{Batch, Change, DeviceId, Origin, Readings};

/// Past this many distinct fields, sharing them starts afresh.
const MAX_SHARED_SPECS: usize = 4096;

/// Whether a payload is of a kind that holds readings.
pub fn is_data(payload: &Element) -> bool {
    matches!(payload.name(), "resp" | "fields" | "failure" | "nd" | "ts")
        && matches!(Dialect::of(&payload.ns()), Some((_, Protocol::SensorData)))
}

/// Counts what cannot be read.
pub fn parse(payload: &Element) -> Data {
    Data::parse(payload).unwrap_or_else(|error| {
        tracing::debug!("unreadable sensor data: {error}");
        dropped("bad_data");
        Data::default()
    })
}

pub fn count_skipped(data: &Data) {
    for error in &data.skipped {
        tracing::debug!("unreadable sensor data: {error}");
        dropped("bad_field");
    }
}

/// Lets a thousand nodes with the same fields share their descriptions.
#[derive(Default)]
pub struct Converter {
    specs: HashSet<Arc<FieldSpec>>,
}

impl Converter {
    /// `replayed` data was kept by a service, and proves nothing of its device now.
    pub fn add(
        &mut self,
        batch: &mut Batch,
        device: &DeviceId,
        origin: &Origin,
        entries: Vec<Entry>,
        replayed: bool,
    ) {
        let arrival = Timestamp::now();
        let first = batch.changes.len();
        for entry in entries {
            let field = match entry {
                Entry::Field { field, .. } if !is_our_statistic(&field.spec, origin) => field,
                Entry::Field { .. } => continue,
                Entry::Error { text, .. } => {
                    tracing::debug!("{device:?} reports an error: {text:?}");
                    continue;
                }
            };
            let time = Some(field.time);
            let reading = Reading {
                spec: self.share(field.spec),
                value: field.value,
                quality: field.quality,
            };
            match batch.changes[first..].last_mut() {
                Some(Change::Readings(last)) if last.time == time => last.readings.push(reading),
                _ => batch.changes.push(Change::Readings(Readings {
                    device: device.clone(),
                    origin: origin.clone(),
                    arrival,
                    time,
                    retained: replayed,
                    readings: [reading].into_iter().collect(),
                })),
            }
        }
    }

    fn share(&mut self, mut spec: Arc<FieldSpec>) -> Arc<FieldSpec> {
        // Here a sample's time makes it history, and the field stays what it is.
        let present = spec.categories - Categories::HISTORICAL;
        Arc::make_mut(&mut spec).categories = if present.is_empty() {
            Categories::MOMENTARY
        } else {
            present
        };
        if let Some(known) = self.specs.get(&spec) {
            return known.clone();
        }
        if self.specs.len() >= MAX_SHARED_SPECS {
            self.specs.clear();
        }
        self.specs.insert(spec.clone());
        spec
    }
}

/// Where the config asks for statistics, ours take the place of the remote's of the same name.
fn is_our_statistic(spec: &FieldSpec, origin: &Origin) -> bool {
    let Some((field, statistics)) = spec
        .name
        .rsplit_once(", ")
        .map(|(field, _)| field)
        .zip(origin.binding.description.statistics.as_ref())
    else {
        return false;
    };
    (statistics.fields.is_empty() || statistics.fields.iter().any(|name| &**name == field))
        && statistics
            .functions
            .iter()
            .any(|function| function.field_name(field) == *spec.name)
}
