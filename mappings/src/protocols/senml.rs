//! SenML (RFC 8428), as JSON or CBOR on `senml/<id>`.

use std::collections::BTreeMap;

use hibridge_interfaces::{Quality, Unit, Value};
use jiff::{SignedDuration, Timestamp};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value as Json};

use super::model::{Learnt, Models};
use super::point::Offer;
use super::report::Report;
use super::vocabulary::{self, Kind, Meaning};
use super::{below, prefixed};
use crate::message::Message;
use crate::payload;
use crate::protocol::{Handled, Protocol, Setup, Sink};
use crate::scalar::{Scalar, quote};

/// A time below this is relative to now.
const ABSOLUTE_FROM: f64 = (1u32 << 28) as f64;
/// The most records in one pack.
const MAX_RECORDS: usize = 10_000;
/// The labels, by their number in CBOR counted from -6.
const CBOR_LABELS: [&str; 15] = [
    "bs", "bv", "bu", "bt", "bn", "bver", "n", "u", "v", "vs", "vb", "s", "t", "ut", "vd",
];

/// One series of a device: what its records have in common.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct Series {
    /// The name without the part that identifies the device.
    name: String,
    kind: Kind,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    unit: Option<String>,
    #[serde(default)]
    is_sum: bool,
}

/// Our symbol for a unit of the SenML registry, the word that it implies, and the factor between them.
fn unit_of(symbol: &str) -> (&str, Option<&'static str>, f64) {
    match symbol {
        "%RH" => ("%", Some("humidity"), 1.0),
        "%EL" => ("%", Some("battery"), 1.0),
        "EL" => ("s", Some("battery life time"), 1.0),
        "lat" => ("°", Some("latitude"), 1.0),
        "lon" => ("°", Some("longitude"), 1.0),
        "%" | "/" => ("%", None, 100.0),
        "/100" => ("%", None, 1.0),
        "/1000" => ("‰", None, 1.0),
        "beat/min" => ("bpm", None, 1.0),
        other => (other, None, 1.0),
    }
}

impl Series {
    /// Several quantities may share one name, told apart only by their units.
    fn key(&self, full_name: &str) -> String {
        let (symbol, implied, _) = unit_of(self.unit.as_deref().unwrap_or_default());
        let quantity = implied
            .or_else(|| Unit::parse(symbol).ok()?.dimension())
            .unwrap_or(symbol);
        format!(
            "{full_name} {quantity}{}",
            if self.is_sum { " sum" } else { "" }
        )
    }

    fn meaning(&self) -> Meaning {
        let (symbol, implied, _) = unit_of(self.unit.as_deref().unwrap_or_default());
        let unit = Some(symbol);
        let named = vocabulary::interpret(&self.name, self.kind, unit);
        match (implied, symbol) {
            // A sum is the value integrated over seconds.
            (_, "W") if self.is_sum => vocabulary::interpret("energy", Kind::Number, Some("J")),
            _ if self.is_sum => {
                let integrated = (!symbol.is_empty()).then(|| {
                    symbol
                        .strip_suffix("/s")
                        .map_or_else(|| format!("{symbol}·s"), str::to_owned)
                });
                vocabulary::plain(
                    &format!("{} sum", self.name),
                    self.kind,
                    integrated.as_deref(),
                )
            }
            (Some(word), _) => vocabulary::interpret(word, self.kind, unit).called(&self.name),
            (None, "J" | "K")
                if named.interfaces.is_empty() && !vocabulary::is_qualified(&self.name) =>
            {
                let word = if symbol == "J" {
                    "energy"
                } else {
                    "temperature"
                };
                Meaning {
                    exact: false,
                    ..vocabulary::interpret(word, self.kind, unit).called(&self.name)
                }
            }
            _ => named,
        }
    }
}

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
struct Device {
    series: BTreeMap<String, Series>,
}

impl Learnt for Device {
    type Address = ();

    fn offers(&self) -> Vec<Offer<()>> {
        self.series
            .iter()
            .map(|(key, series)| Offer::new(key, series.meaning(), ()))
            .collect()
    }
}

/// A record with its base values applied.
struct Resolved {
    key: String,
    series: Series,
    seconds: f64,
    value: Json,
}

/// The base values in force, by their labels.
#[derive(Default)]
struct Base<'a>(BTreeMap<&'a str, &'a Json>);

impl<'a> Base<'a> {
    fn text(&self, label: &str) -> Option<&'a str> {
        self.0.get(label)?.as_str()
    }

    /// The record's own number plus the base's; `None` if the record has none.
    fn sum(&self, label: &str, own: Option<&Json>) -> Result<Option<Json>, String> {
        let Some(own) = own.filter(|own| !Scalar::from_json(own).is_absent()) else {
            return Ok(None);
        };
        let Some(base) = self.0.get(label) else {
            return Ok(Some(own.clone()));
        };
        let exact = own
            .as_i64()
            .zip(base.as_i64())
            .and_then(|(own, base)| own.checked_add(base));
        Ok(Some(match exact {
            Some(exact) => exact.into(),
            None => (number(own)? + number(base)?).into(),
        }))
    }

    fn resolve(
        &mut self,
        record: &'a Map<String, Json>,
        resolved: &mut Vec<Resolved>,
    ) -> Result<(), String> {
        let bases = record
            .iter()
            .filter(|(label, _)| CBOR_LABELS[..5].contains(&label.as_str()));
        self.0
            .extend(bases.map(|(label, value)| (label.as_str(), value)));
        let own_name = record.get("n").and_then(Json::as_str).unwrap_or_default();
        let base_name = self.text("bn").unwrap_or_default();
        let full_name = format!("{base_name}{own_name}");
        let name = if own_name.is_empty() || own_name.starts_with("urn:") {
            full_name
                .rsplit([':', '/'])
                .find(|part| !part.is_empty())
                .unwrap_or_default()
        } else {
            own_name
        };
        let unit = record.get("u").and_then(Json::as_str).or(self.text("bu"));
        let seconds = self
            .sum("bt", record.get("t").or(Some(&0.into())))?
            .as_ref()
            .map_or(Ok(0.0), number)?;
        let present = |label| record.get(label).filter(|value| !value.is_null()).cloned();
        for (value, kind, is_sum) in [
            (self.sum("bv", record.get("v"))?, Kind::Number, false),
            (self.sum("bs", record.get("s"))?, Kind::Number, true),
            (present("vb"), Kind::Bool, false),
            (present("vs").or_else(|| present("vd")), Kind::Text, false),
        ] {
            let Some(mut value) = value else { continue };
            let unit = unit.filter(|_| kind == Kind::Number);
            let factor = unit.map_or(1.0, |unit| unit_of(unit).2);
            if factor != 1.0 {
                // Rounded, so that 0.57 is 57 and not 56.99999999999999.
                value = ((number(&value)? * factor * 1e9).round() / 1e9).into();
            }
            let is_count = unit == Some("count")
                || value
                    .as_i64()
                    .is_some_and(|whole| whole.unsigned_abs() > 1 << 53);
            let kind = if is_count && kind == Kind::Number {
                Kind::Integer
            } else {
                kind
            };
            let series = Series {
                name: name.to_owned(),
                kind,
                unit: unit.map(str::to_owned),
                is_sum,
            };
            resolved.push(Resolved {
                key: series.key(&full_name),
                series,
                seconds,
                value,
            });
        }
        Ok(())
    }
}

fn number(value: &Json) -> Result<f64, String> {
    let scalar = Scalar::from_json(value);
    scalar
        .word()
        .parse()
        .map_err(|_| format!("{} is not a number", quote(scalar.word())))
}

fn from_cbor(bytes: &[u8]) -> Result<Json, String> {
    use base64::Engine;
    use ciborium::Value as Cbor;
    let pack: Vec<Cbor> =
        ciborium::from_reader(bytes).map_err(|error| format!("not a CBOR pack: {error}"))?;
    let member = |(label, value): (Cbor, Cbor)| {
        let label = match label {
            Cbor::Integer(number) => {
                (*CBOR_LABELS.get(usize::try_from(i128::from(number) + 6).ok()?)?).to_owned()
            }
            other => other.into_text().ok()?,
        };
        let value = match value {
            Cbor::Bytes(data) => base64::engine::general_purpose::URL_SAFE_NO_PAD
                .encode(data)
                .into(),
            other => serde_json::to_value(other).ok()?,
        };
        Some((label, value))
    };
    let record = |record: Cbor| {
        Json::Object(
            record
                .into_map()
                .unwrap_or_default()
                .into_iter()
                .filter_map(member)
                .collect(),
        )
    };
    Ok(pack.into_iter().map(record).collect())
}

fn parse(bytes: &[u8]) -> Result<Vec<Json>, String> {
    let is_cbor_array = matches!(bytes.first(), Some(0x80..=0x9f));
    let Json::Array(pack) = (if is_cbor_array {
        from_cbor(bytes)
    } else {
        payload::json(bytes)
    })?
    else {
        return Err("a SenML pack is an array of records".to_owned());
    };
    let mut labels = pack.iter().filter_map(Json::as_object).flat_map(Map::keys);
    if let Some(label) = labels.find(|label| label.ends_with('_')) {
        return Err(format!(
            "the label {} must be understood, and is not",
            quote(label)
        ));
    }
    if pack.len() > MAX_RECORDS {
        return Err(format!("the pack has more than {MAX_RECORDS} records"));
    }
    Ok(pack)
}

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
        let pack = parse(message.payload)?;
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
            let mut seen = std::collections::HashSet::new();
            records.reverse();
            records.retain(|record| {
                record.seconds >= ABSOLUTE_FROM || seen.insert(record.key.clone())
            });
            records.reverse();
        }
        for moment in records.chunk_by(|a, b| a.seconds == b.seconds) {
            let mut report = Report::default();
            for record in moment {
                let Some(point) = model.point(&record.key) else {
                    continue;
                };
                // One pack may give a series in two units.
                let unit = record
                    .series
                    .unit
                    .as_deref()
                    .filter(|_| model.learnt().series[&record.key].unit != record.series.unit);
                let converted = unit.and_then(|unit| {
                    Unit::lenient(unit_of(unit).0)
                        .convert(record.value.as_f64()?, point.spec.unit.as_ref()?)
                });
                match converted {
                    Some(converted) => report.add(
                        point,
                        Value::Quantity(converted),
                        Quality::AUTOMATIC_READOUT,
                    ),
                    None => report.read(
                        point,
                        &Scalar::from_json(&record.value),
                        &self.models.setup.timezone,
                    ),
                }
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
