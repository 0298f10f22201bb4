//! A SenML pack, from its JSON or CBOR to records that stand alone.

use std::collections::BTreeMap;

use serde_json::{Map, Value as Json};

use super::series::{Series, unit_of};
use crate::payload;
use crate::protocols::model::check_shared;
use crate::protocols::vocabulary::Kind;
use crate::scalar::{Scalar, quote};

/// The most records in one pack.
const MAX_RECORDS: usize = 10_000;
/// The labels, by their number in CBOR counted from -6.
const CBOR_LABELS: [&str; 15] = [
    "bs", "bv", "bu", "bt", "bn", "bver", "n", "u", "v", "vs", "vb", "s", "t", "ut", "vd",
];

/// A record with its base values applied.
pub(super) struct Resolved {
    pub key: String,
    pub series: Series,
    pub seconds: f64,
    pub value: Json,
}

/// The base values in force, by their labels.
#[derive(Default)]
pub(super) struct Base<'a>(BTreeMap<&'a str, &'a Json>);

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

    pub fn resolve(
        &mut self,
        record: &'a Map<String, Json>,
        resolved: &mut Vec<Resolved>,
    ) -> Result<(), String> {
        let bases = record.iter().filter(|(label, _)| is_base(label));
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

fn is_base(label: &str) -> bool {
    CBOR_LABELS[..5].contains(&label)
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

pub(super) fn parse(bytes: &[u8]) -> Result<Vec<Json>, String> {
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
    let members = pack.iter().filter_map(Json::as_object).flatten();
    for (label, value) in members.filter(|(label, _)| is_base(label)) {
        check_shared(
            label,
            Scalar::from_json(value)
                .into_text()
                .map_or(0, |text| text.len()),
        )?;
    }
    if pack.len() > MAX_RECORDS {
        return Err(format!("the pack has more than {MAX_RECORDS} records"));
    }
    Ok(pack)
}
