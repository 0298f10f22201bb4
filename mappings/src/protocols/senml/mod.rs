//! SenML (RFC 8428), as JSON or CBOR on `senml/<id>`.

mod pack;
mod series;

use std::collections::HashSet;

use hibridge_interfaces::{Quality, Unit, Value};
use jiff::{SignedDuration, Timestamp};

use self::pack::{Base, Resolved};
use self::series::{Device, unit_of};
use super::model::{Model, Models};
use super::report::Report;
use super::{below, prefixed};
use crate::message::Message;
use crate::protocol::{Handled, Protocol, Setup, Sink};
use crate::scalar::{Scalar, quote};

/// A time below this is relative to now.
const ABSOLUTE_FROM: f64 = (1u32 << 28) as f64;

pub(super) struct Senml {
    prefix: String,
    models: Models<Device>,
}

impl Senml {
    pub fn new(setup: &Setup) -> Self {
        Self {
            prefix: setup.prefix.clone().unwrap_or_else(|| "senml".to_owned()),
            models: Models::new(setup),
        }
    }

    fn read_pack(&mut self, device: &str, message: &Message, out: &mut Sink) -> Result<(), String> {
        let pack = pack::parse(message.payload)?;
        let (mut base, mut records) = (Base::default(), Vec::new());
        for (index, record) in pack.iter().enumerate() {
            let record = record
                .as_object()
                .ok_or_else(|| "it is not an object".to_owned());
            if let Err(reason) = record.and_then(|record| base.resolve(record, &mut records)) {
                out.reject(Some(device), format!("record {}: {reason}", index + 1));
            }
        }
        let known = self.models.get(device).filter(|model| {
            let series = &model.learnt().series;
            records.iter().all(|record| {
                series
                    .get(&record.key)
                    .is_some_and(|series| series.unit == record.series.unit)
            })
        });
        let learn = |learnt: &mut Device| {
            learnt.series.extend(
                records
                    .iter()
                    .map(|record| (record.key.clone(), record.series.clone())),
            )
        };
        let Some(model) = known
            .cloned()
            .or_else(|| self.models.update(device, out, learn))
        else {
            return Ok(());
        };

        let now = message.arrival.as_millisecond() as f64 / 1e3;
        let absolute = |record: &Resolved| {
            if record.seconds < ABSOLUTE_FROM {
                now + record.seconds
            } else {
                record.seconds
            }
        };
        records.sort_by(|a, b| absolute(a).total_cmp(&absolute(b)));
        if message.retained {
            // Its "now" was some time ago, so of its relative records only the newest says anything.
            let mut seen = HashSet::new();
            records.reverse();
            records.retain(|record| {
                record.seconds >= ABSOLUTE_FROM || seen.insert(record.key.clone())
            });
            records.reverse();
        }
        for moment in records.chunk_by(|a, b| a.seconds == b.seconds) {
            let mut report = Report::default();
            for record in moment {
                self.read_record(&model, record, &mut report);
            }
            report.send(
                device,
                &model.description,
                time(moment[0].seconds, message),
                out,
            );
        }
        Ok(())
    }

    fn read_record(&self, model: &Model<Device>, record: &Resolved, report: &mut Report) {
        let Some(point) = model.point(&record.key) else {
            return;
        };
        // One pack may give a series in two units.
        let usual = &model.learnt().series[&record.key].unit;
        let Some(other) = record
            .series
            .unit
            .as_ref()
            .filter(|_| *usual != record.series.unit)
        else {
            let sent = Scalar::from_json(&record.value);
            return report.read(point, &sent, &self.models.setup.timezone);
        };
        let convert = || {
            Unit::lenient(unit_of(other).0)
                .convert(record.value.as_f64()?, point.spec.unit.as_ref()?)
        };
        match convert() {
            Some(real) => report.add(point, Value::Quantity(real), Quality::AUTOMATIC_READOUT),
            None => report.refuse(
                point,
                &format!(
                    "a value in {} cannot be converted to the unit of its series",
                    quote(other)
                ),
            ),
        }
    }
}

fn time(seconds: f64, message: &Message) -> Option<Timestamp> {
    let span = SignedDuration::from_micros((seconds * 1e6).round() as i64);
    if seconds >= ABSOLUTE_FROM {
        Timestamp::UNIX_EPOCH.checked_add(span).ok()
    } else {
        message
            .arrival
            .checked_add(span)
            .ok()
            .filter(|_| seconds < 0.0 && !message.retained)
    }
}

impl Protocol for Senml {
    fn filters(&self) -> Vec<String> {
        vec![prefixed(&self.prefix, "#")]
    }

    fn read(&mut self, message: &Message, out: &mut Sink) -> Handled {
        let Some(device) = below(&self.prefix, message.topic) else {
            return Handled::No;
        };
        if !message.payload.is_empty()
            && let Err(reason) = self.read_pack(device, message, out)
        {
            out.reject(Some(device), reason);
        }
        Handled::Yes
    }

    fn restore(&mut self, key: &str, value: &[u8]) {
        self.models.restore(key, value);
    }
}
